"""A silicon metagrating that turns light of 1050 nm through 50°, designed pixel by pixel from noise.

Most starts end in a poor optimum, so many are tried. To make that quick, they share one compiled gradient at one
resolution, with no error estimate, and only the result is solved to a tolerance. At one wavelength the optimiser would
lean on a sharp resonance, which the least error of the solver or the etch detunes. So most stages take two wavelengths.
"""

import jax
import numpy as np
import optax
from common import Study
from scipy.optimize import Bounds, minimize

import qpjax as qp
from qpjax import design

study = Study(__file__, __doc__)
WAVELENGTH, THICKNESS, ORDER = 1.05, 0.325, (1, 0)  # micrometres
PERIOD = (WAVELENGTH / np.sin(np.radians(50)), 0.525)
SHAPE, SILICON, LEAST_PIXELS = ((30, 12), 1.8, 2) if study.quick else ((118, 45), 3.45, 5)
WIDTH = 1.25 * LEAST_PIXELS * PERIOD[0] / SHAPE[0]  # with room to spare, so that painting changes little
RADIUS = 1.1 * WIDTH

# Each stage has a sharpness, a weight on the length scale, and wavelengths. All starts take the first; the best go on.
BAND = 0.997 * WAVELENGTH, 1.003 * WAVELENGTH
FIRST, REST = [(8, 0, [WAVELENGTH])], [(16, 3, BAND), (32, 10, BAND), (np.inf, 100, BAND), (np.inf, 1000, BAND)]
STARTS, KEPT, STEPS, PAINTINGS, MODES = (1, 1, 2, 2, 0) if study.quick else (20, 3, 25, 20, 400)


def metagrating(fill, wavelength=WAVELENGTH):
    faces, pattern = qp.shapes.planes([THICKNESS]), qp.Pattern(1, SILICON, fill)
    stack = qp.Stack.optical(PERIOD, wavelength, [1.45, 1, 1], faces, inclusions=[pattern])
    return stack, qp.PlaneWave(polarization="p")


def noise(seed):
    """White noise would be filtered to a uniform layer, which deflects nothing and has no gradient."""
    waves = design.conic_filter(design.symmetrized(np.random.default_rng(seed).normal(size=SHAPE), "y"), 0.14, PERIOD)
    return np.clip(0.5 + 0.12 * (waves - waves.mean()) / waves.std(), 0, 1)


resolution = qp.choose_resolution(*metagrating(noise(0)), tol=0.3)
while resolution.modes < MODES:
    resolution = resolution.refined()


@jax.jit
@jax.value_and_grad
def shortfall(fill, wavelength):
    return 1 - qp.solve(*metagrating(fill, wavelength), resolution).transmitted.efficiency(ORDER)


def mean_shortfall(fill, wavelengths):
    return [np.mean(part, axis=0) for part in zip(*(shortfall(fill, one) for one in wavelengths))]


@jax.jit
def projected(params, sharpness):
    """Return the fill, and the penalty on its narrow parts."""
    filtered = design.conic_filter(design.symmetrized(params, "y"), RADIUS, PERIOD)
    penalty = design.length_scale_penalty(filtered, 64, PERIOD, RADIUS, WIDTH)
    return design.smoothed_projection(filtered, sharpness, PERIOD), penalty


def objective(params, sharpness, weight, wavelengths):
    (fill, penalty), pull_back = jax.vjp(lambda x: projected(x, float(sharpness)), params.reshape(SHAPE))
    value, gradient = mean_shortfall(fill, wavelengths)
    return float(value + weight * penalty), np.ravel(pull_back((gradient, np.float64(weight)))[0])


def run(schedule, params):
    for stage in schedule:
        options = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(0, 1), "options": {"maxfun": STEPS}}
        found = minimize(objective, np.ravel(params), stage, **options)
        params = found.x.reshape(SHAPE)
    print(f"The objective is {found.fun:.3f} at a sharpness of {stage[0]}")
    return found.fun, params


def paintings(params):
    """Painting moves some pixels. So these steps solve the painted pattern, and pass its gradient straight through."""
    adam = optax.adam(0.01)
    state = adam.init(params)
    for _ in range(PAINTINGS):
        grey, pull_back = jax.vjp(lambda x: projected(x, np.inf)[0], params)
        value, gradient = mean_shortfall(fill := design.with_length_scale(grey, LEAST_PIXELS), BAND)
        change, state = adam.update(pull_back(gradient)[0], state)
        params = np.clip(params + change, 0, 1)
        yield 1 - float(value), fill


kept = sorted((run(FIRST, noise(seed)) for seed in range(STARTS)), key=lambda pair: pair[0])[:KEPT]
runs = [list(paintings(run(REST, params)[1])) for _, params in kept]
efficiency, fill = max((pair for pairs in runs for pair in pairs), key=lambda pair: pair[0])

stack, wave = metagrating(fill)
qp.save_design(study.path(".json"), stack, wave)  # before the long solve
solution = qp.solve(stack, wave, tol=0.1)
print(f"The binary design deflects {solution.transmitted.efficiency(ORDER):.2%}; the loop saw {efficiency:.2%}")
print(f"Error estimate {solution.error_estimate:.0e}; least width and gap {design.length_scales(fill)} pixels")

left, middle, right = study.panels(3)
qp.plot.from_above(stack, ax=left)
qp.plot.orders(solution, ax=middle)
for pairs in runs:
    right.plot([100 * efficiency for efficiency, _ in pairs], ".-")
right.set(xlabel="step on the painted pattern", ylabel="efficiency (%)")
study.save(stack, wave)
