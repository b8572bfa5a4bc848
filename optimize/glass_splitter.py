"""Light: a doubly periodic glass surface that splits unpolarised light into five equal beams, and loses little."""

import jax.numpy as jnp
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, PERIOD, GLASS = 0.633, 0.74, 1.8  # micrometres; a dense flint needs less relief than a crown
BEAMS = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
# One amplitude for each family of orders keeps the square's symmetry, which makes the four outer beams equal.
FAMILIES = [[(1, 0), (0, 1)], [(1, 1), (1, -1)], [(2, 0), (0, 2)]]
FAMILIES = FAMILIES[:1] if study.quick else FAMILIES
SCALE = 0.005  # micrometres for a step of length 1


def build(params):
    cos = jnp.repeat(SCALE * params, np.array([len(family) for family in FAMILIES]))
    surface = qp.Surface(0.0, sum(FAMILIES, []), cos=cos)
    return qp.Stack.optical(PERIOD, WAVELENGTH, [1.0, GLASS], [surface]), qp.PlaneWave(polarization="unpolarized")


def beams(solution):
    return jnp.array([solution.transmitted.efficiency(order) for order in BEAMS])


def objective(solution, params):
    return -beams(solution).sum() + 6e4 * beams(solution).var()


start, steps, tol = ([3.0], 1, 1e-2) if study.quick else ([26.0, 8.0, 2.0], 9, 1e-3)
limits = [qp.design.max_slope(2.2)]
result = qp.design.run(build, objective, np.array(start), optimizer=optax.lbfgs(), steps=steps, tol=tol, limits=limits)

shares = np.asarray(beams(result.solution))
print("Shares:", *(f"{order} {share:.6f}" for order, share in zip(BEAMS, shares)), sep="  ")
print(f"Largest less smallest: {np.ptp(shares) / shares.mean():.4%} of their mean")
print(f"Power in the five beams: {shares.sum():.6f} (error estimate {result.error_estimate:.0e})")

stack, wave = build(result.params)
left, middle, right = study.panels(3)
qp.plot.surface(stack.interfaces[0], stack.period, ax=left)
qp.plot.orders(result.solution, "transmitted", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
