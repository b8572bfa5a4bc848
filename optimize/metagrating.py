"""A silicon metagrating that turns light of 1050 nm through 50°, designed pixel by pixel from noise."""

import numpy as np
import optax
from common import Study

import qpjax as qp
from qpjax import design

study = Study(__file__, __doc__)
WAVELENGTH, THICKNESS, ORDER = 1.05, 0.325, (1, 0)  # micrometres
PERIOD = (WAVELENGTH / np.sin(np.radians(50)), 0.525)
SHAPE, SILICON, LEAST_PIXELS = ((30, 12), 1.8, 2) if study.quick else ((118, 45), 3.45, 5)
WIDTH = 1.25 * LEAST_PIXELS * PERIOD[0] / SHAPE[0]  # with room to spare, so that the last step changes little
RADIUS = 1.1 * WIDTH

# Each stage has a sharpness and a weight on the length scale.
SCHEDULE = [(8, 0), (16, 0), (32, 0), (np.inf, 0), (np.inf, 3e2), (np.inf, 1e4)]
STEPS, TOLERANCES = [20, 20, 20, 20, 25, 25], [0.1, 0.1, 0.1, 0.1, 0.1, 0.05]
if study.quick:
    SCHEDULE, STEPS, TOLERANCES = [(8, 1)], 2, 1e-2


def metagrating(fill):
    faces, pattern = [qp.Surface.flat(THICKNESS), qp.Surface.flat(0.0)], qp.Pattern(1, SILICON, fill)
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [1.45, 1, 1], faces, inclusions=[pattern])
    return stack, qp.PlaneWave(polarization="p")


def filtered(params):
    return design.conic_filter(design.symmetrized(params, "y"), RADIUS, PERIOD)


def stage(setting):
    sharpness, weight = setting

    def objective(solution, params):
        penalty = design.length_scale_penalty(filtered(params), 64, PERIOD, RADIUS, WIDTH)
        return 1 - solution.transmitted.efficiency(ORDER) + weight * penalty

    return lambda params: metagrating(design.smoothed_projection(filtered(params), sharpness, PERIOD)), objective


start = np.random.default_rng(0).uniform(0, 1, SHAPE)
options = {"optimizer": optax.lbfgs(), "bounds": (0, 1), "polarizations": "own"}
folder = study.checkpoint and study.path("")
result = design.run_schedule(stage, SCHEDULE, start, steps=STEPS, tol=TOLERANCES, checkpoint=folder, **options)

fill = design.with_length_scale(design.smoothed_projection(filtered(result.params), np.inf, PERIOD), LEAST_PIXELS)
stack, wave = metagrating(fill)
solution = qp.solve(stack, wave, tol=1e-2)
print(f"The binary design sends {solution.transmitted.efficiency(ORDER):.2%} into order {ORDER}")
print(f"Error estimate {solution.error_estimate:.0e}; least width and gap {design.length_scales(fill)} pixels")

left, middle, right = study.panels(3)
qp.plot.from_above(stack, ax=left)
qp.plot.orders(solution, ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
