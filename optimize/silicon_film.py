"""A coated silicon film on a ridged mirror that absorbs more from 500 to 700 nm than any flat one of its volume."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
PERIOD, THICKNESS, COATING = 0.35, 0.2, 2.0  # lengths in micrometres; the coating's index is that of a nitride
SILICON = {  # Green, Sol. Energy Mater. Sol. Cells 92, 1305 (2008), at 300 K
    0.50: 4.294 + 0.044165j,
    0.52: 4.193 + 0.036415j,
    0.55: 4.077 + 0.027968j,
    0.60: 3.940 + 0.019934j,
    0.65: 3.844 + 0.014431j,
    0.70: 3.772 + 0.010528j,
}
ORDERS, SCALE = [(1, 0), (2, 0)], np.array([0.01, 0.005])
BAND, FINE_BAND = (np.linspace(0.5, 0.7, count) for count in ((2, 3) if study.quick else (21, 200)))


def film(wavelength, coating, back):
    """The back has the same mean height whatever its relief, so the volume of silicon is fixed."""
    silicon = jnp.interp(wavelength, np.array(list(SILICON)), np.array(list(SILICON.values())))
    interfaces = [qp.Surface.flat(coating), qp.Surface.flat(0.0), back.shifted(-THICKNESS)]
    stack = qp.Stack.optical(PERIOD, wavelength, [1.0, COATING, silicon], interfaces, backing="pec")
    return stack, qp.PlaneWave(polarization="unpolarized")


def build(params, band=BAND):
    back = qp.Surface(0.0, ORDERS, cos=SCALE * params["relief"].real, sin=SCALE * params["relief"].imag)
    return [film(wavelength, 0.02 * params["coating"], back) for wavelength in band]


start = {"coating": 3.5, "relief": np.array([3.0, 1.0 + 1.0j])}
steps, tol = (1, 1e-2) if study.quick else (15, 1e-3)
limits = [qp.design.max_slope(1.5), qp.design.min_thickness(0.02)]
objective = qp.design.maximize_absorption(layer=2)
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=steps, tol=tol, limits=limits)

# The optimiser may have favoured its few wavelengths, so the film is judged on many others.
solutions = [qp.solve(*problem, result.solution[0].resolution) for problem in build(result.params, FINE_BAND)]
textured = np.array([solution.absorptance[2] for solution in solutions])

# The flat film has one thing left to choose, the coating's thickness. Try them all.
coatings, flat = np.arange(1, 301) * 0.001, qp.choose_resolution(*film(0.6, 0.1, qp.Surface.flat()))
absorbed = lambda coating, wavelength: qp.solve(*film(wavelength, coating, qp.Surface.flat()), flat).absorptance[2]
flats = jax.lax.map(lambda coating: jax.vmap(absorbed, (None, 0))(coating, FINE_BAND), coatings)
best = int(flats.mean(axis=1).argmax())

error = max(solution.error_estimate for solution in solutions)
print(f"Best flat film: {flats[best].mean():.4f} absorbed, under {1000 * coatings[best]:.0f} nm of coating")
print(f"Textured film: {textured.mean():.4f} absorbed, over {len(FINE_BAND)} wavelengths (error estimate {error:.0e})")
print(f"Ratio: {textured.mean() / flats[best].mean():.3f}")

stack, wave = build(result.params, [0.6])[0]
left, middle, right = study.panels(3)
qp.plot.section(stack, ax=left)
qp.plot.spectrum(FINE_BAND, {"textured": textured, "best flat": flats[best]}, xlabel="wavelength (µm)", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
