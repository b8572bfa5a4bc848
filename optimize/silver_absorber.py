"""A doubly periodic silver surface that absorbs both polarisations at one wavelength, by launching plasmons."""

import jax.numpy as jnp
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, SILVER = 495.9, 0.05 + 3.093j  # nanometres; Johnson and Christy, Phys. Rev. B 6, 4370 (1972)
PLASMON = WAVELENGTH / np.sqrt(SILVER**2 / (SILVER**2 + 1)).real  # its wavelength on a flat surface


def build(params, wavelength=WAVELENGTH):
    surface = qp.Surface(0.0, [(1, 0), (0, 1)], cos=params["amplitudes"])
    stack = qp.Stack.optical(params["period"], wavelength, [1.0, SILVER], [surface], unit="nm")
    return stack, qp.PlaneWave(polarization="unpolarized")


def absorbed(solution):
    return jnp.array([1 - solution.for_polarization(name).reflectance for name in "sp"])


start = {"period": PLASMON - 3, "amplitudes": np.array([7.0, 8.0])}
steps, tol = (1, 1e-2) if study.quick else (25, 1e-4)
objective = lambda solution, params: solution.reflectance  # the mean of the two polarisations
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=steps, tol=tol, target=1e-5)

s, p = absorbed(result.solution)
print(f"Period {result.params['period']:.2f} nm, amplitudes {np.round(result.params['amplitudes'], 2)} nm")
print(f"Absorbed: {s:.6f} of s and {p:.6f} of p (error estimate {result.error_estimate:.0e})")

stack, wave = build(result.params)
wavelengths = WAVELENGTH + np.linspace(-10, 10, 3 if study.quick else 41)
spectra = np.array([absorbed(qp.solve(*build(result.params, w), result.solution.resolution)) for w in wavelengths])
left, middle, right = study.panels(3)
qp.plot.surface(stack.interfaces[0], stack.period, ax=left)
curves = {"s absorbed": spectra[:, 0], "p absorbed": spectra[:, 1]}
qp.plot.spectrum(wavelengths, curves, xlabel="wavelength (nm), at a fixed index", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
