"""A zone of a metalens: a library of titania pillars, a deflector laid out from it, and its pillars refined."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, PITCH, TITANIA, GLASS, ORDER = 532.0, 250.0, 2.4, 1.46, (1, 0)  # nanometres
COUNT, HEIGHT, TOL = (3, 150.0, 1e-2) if study.quick else (4, 600.0, 1e-3)
LEAST = 40.0  # of a pillar's diameter, and of a gap
UNIT = 20.0  # of the variables


def pillars(diameters, places):
    parts = [qp.Pillar(1, TITANIA, circle=(x, 0, diameter / 2)) for diameter, x in zip(diameters, places)]
    faces, period = [qp.Surface.flat(HEIGHT), qp.Surface.flat(0.0)], (len(parts) * PITCH, PITCH)
    stack = qp.Stack.optical(period, WAVELENGTH, [1, 1, GLASS], faces, unit="nm", inclusions=parts)
    return stack, qp.PlaneWave(polarization="p", side="below")


diameters = np.linspace(LEAST + 10, PITCH - LEAST - 10, 3 if study.quick else 40)
library = qp.sweep(lambda diameter: pillars([diameter], [0]), {"diameter": diameters}, tol=TOL)
specular = library.sel(order_m=0, order_n=0, component="x")
phases = np.angle(specular.transmitted_amplitude_real + 1j * specular.transmitted_amplitude_imag)
factors = np.sqrt(library.transmittance.values) * np.exp(1j * phases)

# The look-up table takes each pillar to act as it does among its own copies, over its own share of the cell.
ramp = np.exp(2j * np.pi * np.arange(COUNT) / COUNT)
layouts = [(factors[:, None] * (ramp * shift).conj()).real.argmax(axis=0) for shift in np.exp(0.1j * np.arange(63))]
promise = lambda chosen: abs((factors[chosen] * ramp.conj()).mean() * np.sinc(1 / COUNT)) ** 2
chosen = max(layouts, key=promise)


def build(params):
    return pillars(UNIT * params["diameters"], PITCH * np.arange(COUNT) + UNIT * params["shifts"])


start = {"diameters": diameters[chosen] / UNIT, "shifts": np.zeros(COUNT)}
options = {"optimizer": optax.lbfgs(), "steps": 1 if study.quick else 30, "tol": 1e-2}
objective, limits = qp.design.maximize_order(ORDER, "transmitted"), [qp.design.min_feature(LEAST)]
result = qp.design.run(build, objective, start, limits=limits, checkpoint=study.checkpoint, **options)

stack, wave = build(result.params)
before, after = (qp.solve(*build(params), tol=TOL) for params in (start, result.params))
print(f"The table promises {promise(chosen):.1%}, and that cell gives {before.transmitted.efficiency(ORDER):.1%}")
print(f"Refined, it gives {after.transmitted.efficiency(ORDER):.1%} (error estimate {after.error_estimate:.0e})")
qp.save_gds(study.path(".gds"), stack, repeat=(50, 50 * COUNT))

left, middle, right = study.panels(3)
curves = {"transmittance": library.transmittance.values, "phase / 2π": np.unwrap(phases - phases[0]) / (2 * np.pi)}
qp.plot.spectrum(diameters, curves, xlabel="diameter (nm)", ax=left).set_ylabel("")
qp.plot.from_above(stack, ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
