"""Pairs of tilted silicon ellipses, whose nearly bound state is placed at 1550 nm with a Q of 10,000."""

import jax
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, Q = 1.55, 300 if study.quick else 10_000  # lengths in micrometres
BESIDE = 1.6  # the wavelength of the stacks, since on so sharp a resonance no amplitude could meet the tolerance
STEPS, TOL = (1, 1e-2) if study.quick else (10, 1e-3)


def metasurface(scale, tilt_deg, wavelength=BESIDE):
    pair = [
        qp.Pillar(1, 3.48, ellipse=scale * np.array([0.24 * s, 0, 0.13, 0.28]), angle_deg=tilt_deg * s) for s in (-1, 1)
    ]
    faces = [qp.Surface.flat(0.22), qp.Surface.flat(0.0)]
    stack = qp.Stack.optical(scale * np.array([0.96, 0.66]), wavelength, [1, 1, 1.45], faces, inclusions=pair)
    return stack, qp.PlaneWave(polarization="p")


# With no tilt the mode is bound, and its Q falls as the square of the tilt. One search finds it, and gives the start.
poles = qp.resonances(*metasurface(1.0, 8.0), (0.98, 1.14), least_q=50, tol=TOL)
pole = max(poles, key=lambda pole: pole.q)
SCALE, TILT = WAVELENGTH / float(pole.wavelength), 8 * float(pole.q / Q) ** 0.5


def build(params, wavelength=BESIDE):
    """The variables are scaled so that each moves its term of the objective by about 1."""
    return metasurface(SCALE * (1 + 0.014 * params["size"]), TILT * 1.6 ** params["tilt"], wavelength)


objective, start = qp.design.match_resonance(build, BESIDE / WAVELENGTH, Q), {"size": 0.0, "tilt": 0.0}
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=STEPS, tol=TOL, target=1e-5)

stack, wave = build(result.params)
resolution = result.solution.resolution
pole = qp.follow_resonance(stack, wave, BESIDE / WAVELENGTH, resolution if study.quick else resolution.refined())
print(f"Periods {np.round(1000 * np.asarray(stack.period), 2)} nm, tilt {stack.inclusions[1].angle_deg:.4f} degrees")
print(f"The pole is at {1000 * pole.wavelength:.3f} nm, and its Q is {pole.q:.0f}")
print(f"Error estimate of its frequency ratio: {pole.error_estimate:.0e}")

offsets = np.linspace(-4, 4, 3 if study.quick else 41) * 1550 / Q
# Under jit no estimate is checked. The line's shape is sure, and its place is as sure as the pole's.
reflectance = jax.jit(lambda wavelength: qp.solve(*build(result.params, wavelength), resolution).reflectance)
curves = {"reflectance": [reflectance(WAVELENGTH + offset / 1000) for offset in offsets]}
left, middle, right = study.panels(3)
qp.plot.from_above(stack, ax=left)
qp.plot.spectrum(offsets, curves, xlabel="wavelength less 1550 nm (nm)", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
