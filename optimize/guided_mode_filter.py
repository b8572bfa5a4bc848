"""A guided-mode filter of silicon nitride, whose resonance is placed at 1550 nm with a Q of 5,000."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, Q, POLAR_DEG = 1.55, 5000, 10.0  # lengths in micrometres
SLAB, INDICES = 0.3, [1.0, 2.0, 1.444]


def build(params, wavelength=WAVELENGTH):
    """The variables are scaled so that each moves its term of the objective by about 1."""
    period, depth = 0.84 * (1 + 0.01 * params["period"]), 0.02 * 1.6 ** params["depth"]
    ridges = qp.shapes.lamellar(depth, period=period, z=-depth / 2)
    stack = qp.Stack.optical(period, wavelength, INDICES, [ridges, qp.Surface.flat(-SLAB)])
    return stack, qp.PlaneWave(polar_deg=POLAR_DEG, polarization="s")


steps, tol = (1, 1e-2) if study.quick else (30, 1e-4)
objective = qp.design.match_resonance(build, frequency_ratio=1.0, q=Q)
start = {"period": 0.0, "depth": 0.0}
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=steps, tol=tol, target=1e-10)

stack, wave = build(result.params)
resolution = result.solution.resolution
pole = qp.follow_resonance(stack, wave, 1.0, resolution)
print(f"Period {1000 * stack.period:.4f} nm, depth {1000 * np.ptp(stack.interfaces[0].points[:, 1]):.4f} nm")
print(f"The pole misses its frequency by {abs(pole.frequency_ratio.real - 1):.1e}, and its Q is {pole.q:.2f}")
print(f"Error estimate of the pole: {pole.error_estimate:.0e}")

offsets = np.linspace(-1.5, 1.5, 3 if study.quick else 121)
solutions = [qp.solve(*build(result.params, WAVELENGTH + offset / 1000), resolution) for offset in offsets]
left, middle, right = study.panels(3)
qp.plot.section(stack, ax=left)
qp.plot.spectrum(offsets, solutions, xlabel="wavelength less 1550 nm (nm)", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
