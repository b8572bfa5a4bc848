"""Ready objectives. Each takes a solution or a list of them, and the parameters."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from qpjax._bie.settings import Order
from qpjax._problem.arrays import Numbers, as_positive, as_real
from qpjax._problem.photocurrent import Spectrum, photon_weights
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Outgoing, as_order

Solutions = Any  # a Solution, or a list of them: the user knows which from `build`, and a type checker cannot
Objective = Callable[[Solutions, PyTree], Float[Array, ""]]
Side = Literal["reflected", "transmitted"]


def match(targets: Mapping[Order, float], side: Side = "reflected") -> Objective:
    """Return the sum of (efficiency - target)^2 over the orders in `targets`; over a list, its mean."""
    if not isinstance(targets, Mapping) or not targets:
        raise ValueError(f"`targets` must map orders to efficiencies, as in {{(1, 0): 0.4}}, but is {targets!r}.")
    shares = {as_order(order): float(as_real(share, "targets", 0)) for order, share in targets.items()}
    if not (all(share >= 0 for share in shares.values()) and sum(shares.values()) <= 1 + 1e-12):
        raise ValueError(f"`targets` are {shares}. Give shares of the power, from 0, that sum to at most 1.")
    waves = _side(side)
    return _mean(lambda s: jnp.sum(jnp.array([waves(s).efficiency(o) - share for o, share in shares.items()]) ** 2))


def maximize_order(order: Order, side: Side = "reflected") -> Objective:
    """Return minus an order's efficiency; over a list, its mean."""
    order, waves = as_order(order), _side(side)
    return _mean(lambda solution: -waves(solution).efficiency(order))


def maximize_absorption(layer: int | None = None) -> Objective:
    """Return minus the share of the power that a layer absorbs, or all of them; over a list, its mean.

    Layers count from 0 at the top, or from -1 at the bottom. A lossy half-space absorbs all that enters it.
    """

    return _mean(lambda solution: -_absorbed(solution, layer))


def maximize_photocurrent(wavelength_um: Numbers, layer: int | None = None, *, spectrum: Spectrum = None) -> Objective:
    """Return minus the `photocurrent` of a layer, or of all, for a list with a solution at each of these wavelengths.

    It is in mA/cm², and so far larger than the other objectives. Layers count as in `maximize_absorption`.
    """
    weights = photon_weights(wavelength_um, spectrum)

    def loss(solutions: Solutions, params: PyTree) -> Array:
        if len(listed := _listed(solutions)) != len(weights):
            raise ValueError(f"`build` gives {len(listed)} problems for {len(weights)} wavelengths. Give one for each.")
        return -jnp.array([_absorbed(solution, layer) for solution in listed]) @ weights

    return loss


def _absorbed(solution: Solution, layer: int | None) -> Array:
    far = -1 - solution.reflected._wave._source
    absorbed = solution.absorptance.at[far].add(solution.transmitted._is_lossy * solution.transmittance)
    if layer is not None and layer not in range(-len(absorbed), len(absorbed)):
        raise ValueError(f"There is no layer {layer!r} among {len(absorbed)}. Count them from 0 at the top.")
    return absorbed.sum() if layer is None else absorbed[int(layer)]


def worst_case(objective: Objective, *, softness: float = 0.01) -> Objective:
    """Return the largest value of an objective over a list of solutions, smoothed so that it has a gradient.

    The result is never below the largest, and at most `softness` times the logarithm of their number above it.
    """
    softness = as_positive(softness, "softness")

    def worst(solutions: Solutions, params: PyTree) -> Array:
        values = jnp.array([objective(solution, params) for solution in _listed(solutions)])
        return softness * jax.nn.logsumexp(values / softness)

    return worst


def _side(side: Side) -> Callable[[Solution], Outgoing]:
    if side not in ("reflected", "transmitted"):
        raise ValueError(f'`side` must be "reflected" or "transmitted", but is {side!r}.')
    return operator.attrgetter(side)


def _listed(solutions: Solutions) -> list[Solution]:
    return [solutions] if isinstance(solutions, Solution) else list(solutions)


def _mean(loss: Callable[[Solution], Array]) -> Objective:
    return lambda solutions, params: jnp.mean(jnp.array([loss(solution) for solution in _listed(solutions)]))
