"""A silicon metagrating that turns light of 1050 nm through 50°, designed pixel by pixel from noise."""

import jax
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

# Each stage has a sharpness and a weight on the length scale. A little loss steers them away from sharp resonances,
# which are slow to solve and would not survive the last pixel's move.
SCHEDULE, LOSS = [(8, 0), (16, 3), (32, 30), (np.inf, 300), (np.inf, 2000)], 0.015j
STEPS, PAINTINGS, TOL = 25, 60, 0.3
if study.quick:
    SCHEDULE, STEPS, PAINTINGS, TOL = [(8, 1)], 2, 1, 1e-2


def metagrating(fill, loss=0):
    faces, pattern = [qp.Surface.flat(THICKNESS), qp.Surface.flat(0.0)], qp.Pattern(1, SILICON + loss, fill)
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [1.45, 1, 1], faces, inclusions=[pattern])
    return stack, qp.PlaneWave(polarization="p")


def filtered(params):
    return design.conic_filter(design.symmetrized(params, "y"), RADIUS, PERIOD)


def stage(setting):
    sharpness, weight = setting

    def objective(solution, params):
        penalty = design.length_scale_penalty(filtered(params), 64, PERIOD, RADIUS, WIDTH)
        return 1 - solution.transmitted.efficiency(ORDER) + weight * penalty

    return lambda params: metagrating(design.smoothed_projection(filtered(params), sharpness, PERIOD), LOSS), objective


# White noise would be filtered to a uniform layer, which deflects nothing and has no gradient.
noise = design.conic_filter(design.symmetrized(np.random.default_rng(2).normal(size=SHAPE), "y"), 0.14, PERIOD)
start = np.clip(0.5 + 0.12 * (noise - noise.mean()) / noise.std(), 0, 1)
options = {"optimizer": optax.lbfgs(), "bounds": (0, 1), "polarizations": "own", "steps": STEPS, "tol": TOL}
result = design.run_schedule(stage, SCHEDULE, start, checkpoint=study.checkpoint and study.path(""), **options)

# Painting moves some pixels, and that costs several per cent. So the last steps solve the painted pattern itself, and
# pass its gradient straight through the painting.
resolution, params, adam = result.solution.resolution.refined(), result.params, optax.adam(0.01)
solved = jax.jit(
    jax.value_and_grad(lambda fill: qp.solve(*metagrating(fill), resolution).transmitted.efficiency(ORDER))
)
projected = jax.jit(lambda params: design.smoothed_projection(filtered(params), np.inf, PERIOD))
state, painted = adam.init(params), []
for _ in range(PAINTINGS):
    grey, pull_back = jax.vjp(projected, params)
    efficiency, gradient = solved(fill := design.with_length_scale(grey, LEAST_PIXELS))
    painted.append((float(efficiency), fill))
    change, state = adam.update(pull_back(-gradient)[0], state)
    params = np.clip(params + change, 0, 1)
print("Painted:", *(f"{efficiency:.3f}" for efficiency, _ in painted))

fill = max(painted, key=lambda pair: pair[0])[1]
stack, wave = metagrating(fill)
solution = qp.solve(stack, wave, tol=0.1)
print(f"The binary design sends {solution.transmitted.efficiency(ORDER):.2%} into order {ORDER}")
print(f"Error estimate {solution.error_estimate:.0e}; least width and gap {design.length_scales(fill)} pixels")

left, middle, right = study.panels(3)
qp.plot.from_above(stack, ax=left)
qp.plot.orders(solution, ax=middle)
right.plot([100 * efficiency for efficiency, _ in painted], ".-")
right.set(xlabel="step on the painted pattern", ylabel="efficiency (%)")
study.save(stack, wave)
