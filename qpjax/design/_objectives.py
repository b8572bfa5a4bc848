"""Ready objectives. Each takes a solution or a list of them, and the parameters."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from qpjax._numerics.trees import constant
from qpjax._orders.modes import Order
from qpjax._problem.arrays import Numbers, as_positive, as_real
from qpjax._problem.photocurrent import Spectrum, photon_weights
from qpjax._solution.assemble import Problem
from qpjax._solution.resonances import follow_resonance
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Outgoing, as_order, as_orders
from qpjax.design._problems import Build, Solutions

Objective = Callable[[Solutions, PyTree], Float[Array, ""]]
Side = Literal["reflected", "transmitted"]

_DARK = 1e-12  # an efficiency; beams that are all dark count as equal


@dataclass(frozen=True)
class Aimed:
    """An objective that says what it reads: only the wave's own polarisation, and the efficiencies of these orders."""

    function: Objective
    aims: frozenset[tuple[Side, Order]] = frozenset()

    def __call__(self, solutions: Solutions, params: PyTree) -> Float[Array, ""]:
        return self.function(solutions, params)


def checked_value(value: object) -> Float[Array, ""]:
    """Return what an objective gave, or raise unless that is one real number."""
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise ValueError(f"The objective must return one real number, but returned a {type(value).__name__}.")
    if jnp.shape(value) or jnp.iscomplexobj(value):
        raise ValueError(
            f"The objective must return one real number, but returned {jnp.result_type(value)} of shape "
            f"{jnp.shape(value)}. Sum it, or take the square of its size."
        )
    return jnp.asarray(value, float)


def match(targets: Mapping[Order, float], side: Side = "reflected") -> Objective:
    """Return the sum of (efficiency - target)^2 over the orders in `targets`; over a list, its mean."""
    if not isinstance(targets, Mapping) or not targets:
        raise ValueError(f"`targets` must map orders to efficiencies, as in {{(1, 0): 0.4}}, but is {targets!r}.")
    shares = {as_order(order): float(as_real(share, "targets", 0)) for order, share in targets.items()}
    if not (all(share >= 0 for share in shares.values()) and sum(shares.values()) <= 1 + 1e-12):
        raise ValueError(f"`targets` are {shares}. Give shares of the power, from 0, that sum to at most 1.")
    waves = _side(side)
    return _mean(
        lambda s: ((waves(s).efficiencies(list(shares)) - np.array(list(shares.values()))) ** 2).sum(), side, shares
    )


def beam_array(
    orders: Numbers, side: Side = "reflected", *, ratios: Numbers | None = None, uniformity: float = 10.0
) -> Objective:
    """Return minus the power in an array of beams, plus `uniformity` times how unequal they are; over a list, its mean.

    `orders` has (m, n) on its last axis, and `ratios` may give each a positive weight in the wanted pattern. The
    inequality is the variance of the efficiencies over their ratios, divided by the square of their mean.
    """
    pairs, waves, uniformity = as_orders(orders), _side(side), as_positive(uniformity, "uniformity")
    if not 0 < len(np.unique(pairs.reshape(-1, 2), axis=0)) == pairs.size // 2:
        raise ValueError("`orders` must hold at least one order, and none twice.")
    wanted = np.ones(pairs.shape[:-1]) if ratios is None else np.asarray(as_real(ratios, "ratios"))
    if wanted.shape != pairs.shape[:-1] or not ((wanted > 0) & (wanted < np.inf)).all():
        raise ValueError(f"`ratios` must hold a positive number for each order, in the shape {pairs.shape[:-1]}.")

    def loss(solution: Solution) -> Array:
        beams = waves(solution).efficiencies(pairs)
        return uniformity * (beams / wanted).var() / ((beams / wanted).mean() ** 2 + _DARK**2) - beams.sum()

    return _mean(loss, side, map(as_order, pairs.reshape(-1, 2).tolist()))


def match_resonance(build: Build, frequency_ratio: float = 1.0, q: float | None = None) -> Objective:
    """Return how far the pole nearest to `frequency_ratio` is from having that real part, and the quality factor `q`.

    It is (100 times the relative miss in frequency)^2 + ln(Q / q)^2, so a value of 1e-6 places the pole to 1e-5 and Q
    to 0.1 %. `build` is the design's own, and over a list the result is the mean. The pole comes from
    `follow_resonance`, so at the start it must be the nearest one. A design refines until the pole meets `tol`, and
    with a `q` until Q is known to 1 %. Where not one digit of Q is known, the value is NaN. With pillars or a
    pattern, give the stack a wavelength beside a sharp resonance, since its amplitudes cannot meet `tol` on one.
    """
    wanted, wanted_q = as_positive(frequency_ratio, "frequency_ratio"), None if q is None else as_positive(q, "q")

    def miss(problem: Problem, solution: Solution) -> Array:
        pole = follow_resonance(*problem, wanted, solution.resolution)
        in_frequency = (100 * (pole.frequency_ratio.real / wanted - 1)) ** 2
        if wanted_q is None:
            return jnp.asarray(in_frequency)
        solution.resolution._note(constant(pole._width_error), pole._enough_for_q)
        is_resolved = pole._width_error < -pole.frequency_ratio.imag
        return in_frequency + jnp.log(pole.q / wanted_q) ** 2 * jnp.where(is_resolved, 1, np.nan)

    def loss(solutions: Solutions, params: PyTree) -> Array:
        problems: PyTree = build(params) if isinstance(solutions, Sequence) else [build(params)]
        return jnp.mean(jnp.array([miss(*pair) for pair in zip(problems, _listed(solutions), strict=True)]))

    return loss


def maximize_order(order: Order, side: Side = "reflected") -> Objective:
    """Return minus an order's efficiency; over a list, its mean."""
    order, waves = as_order(order), _side(side)
    return _mean(lambda solution: -waves(solution).efficiency(order), side, [order])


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

    return Aimed(loss)


def _absorbed(solution: Solution, layer: int | None) -> Array:
    far = -1 - solution.reflected._wave._source
    absorbed = solution.absorptance.at[far].add(solution.transmitted._is_lossy * solution.transmittance)
    if layer is not None and layer not in range(-len(absorbed), len(absorbed)):
        raise ValueError(f"There is no layer {layer!r} among {len(absorbed)}. Count them from 0 at the top.")
    return absorbed.sum() if layer is None else absorbed[int(layer)]


def minimize_peak_field(
    layer: int | None = None, *, inclusion: int | None = None, clearance: float = 0.0, samples: int | None = None
) -> Objective:
    """Return the square of `Solution.peak_field`, which sets a grating's damage threshold; over a list, its mean."""
    return _mean(lambda s: s.peak_field(layer, inclusion=inclusion, clearance=clearance, samples=samples) ** 2)


def worst_case(objective: Objective, *, softness: float = 0.01) -> Objective:
    """Return the largest value of an objective over a list of solutions, smoothed so that it has a gradient.

    The result is never below the largest, and at most `softness` times the logarithm of their number above it.
    """
    softness = as_positive(softness, "softness")

    def worst(solutions: Solutions, params: PyTree) -> Array:
        values = jnp.array([objective(solution, params) for solution in _listed(solutions)])
        return softness * jax.nn.logsumexp(values / softness)

    return replace(objective, function=worst) if isinstance(objective, Aimed) else worst


def _side(side: Side) -> Callable[[Solution], Outgoing]:
    if side not in ("reflected", "transmitted"):
        raise ValueError(f'`side` must be "reflected" or "transmitted", but is {side!r}.')
    return operator.attrgetter(side)


def _listed(solutions: Solutions) -> list[Solution]:
    return [solutions] if hasattr(solutions, "reflected") else list(solutions)


def _mean(loss: Callable[[Solution], Array], side: Side = "reflected", orders: Iterable[Order] = ()) -> Objective:
    mean = lambda solutions, params: jnp.mean(jnp.array([loss(solution) for solution in _listed(solutions)]))
    return Aimed(mean, frozenset((side, order) for order in orders))
