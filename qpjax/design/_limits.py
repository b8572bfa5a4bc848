"""Limits on a design's geometry, which a barrier keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qpjax._numerics.trees import Leaves, Mask, select, substitute
from qpjax._problem.arrays import as_positive
from qpjax._problem.stack import Stack
from qpjax._solution.assemble import Problem
from qpjax.design._loads import curvature_load, depth_load, feature_load, gap_load, slope_load, thickness_load

_ONSET = 0.9  # the share of a limit at which its barrier starts


@dataclass(frozen=True)
class Limit:
    """A limit on every stack of a design, from `max_slope` or a function like it.

    No point past it is solved or accepted. Within about a tenth of it a barrier, which grows without bound, is added
    to what the optimiser sees. Its `weight` suits objectives of order 1; with less, a design comes nearer the limit.
    """

    _name: str
    _load: Callable[[Stack, float], Float[Array, "..."]]  # at each sample; 1 on the limit, and more past it
    _value: float
    _weight: float

    def __repr__(self) -> str:
        return f"{self._name}({self._value:g})"


def max_slope(slope: float, *, weight: float = 0.01) -> Limit:
    """Limit the size of each interface's gradient, and the slope of each edge of a polygonal rod."""
    return _limit("max_slope", slope_load, slope, weight)


def max_curvature(curvature: float, *, weight: float = 0.01) -> Limit:
    """Limit the Frobenius norm of each interface's Hessian, so that no radius is below 1 / `curvature`.

    It holds for circular rods too, and passes over corners.
    """
    return _limit("max_curvature", curvature_load, curvature, weight)


def max_depth(depth: float, *, weight: float = 0.01) -> Limit:
    """Limit the height of each interface, and of each rod, from its lowest point to its highest."""
    return _limit("max_depth", depth_load, depth, weight)


def min_thickness(thickness: float, *, weight: float = 0.01) -> Limit:
    """Limit the vertical distance between neighbouring interfaces; where one is a profile, the shortest distance."""
    return _limit("min_thickness", thickness_load, thickness, weight)


def min_feature(size: float, *, weight: float = 0.01) -> Limit:
    """Limit the size of the smallest ridge, groove, rod or gap.

    On a surface, and on a circle, no radius of curvature is below half of `size`. On a profile, and among the rods of
    a layer, each corner or circle is at least `size` from every edge or circle that it is not part of. Each
    pillar is at least `size` wide, and as far from the others of its layer.
    """
    return _limit("min_feature", feature_load, size, weight)


def min_gap(gap: float, *, weight: float = 0.01) -> Limit:
    """Limit the distance between the pillars of a layer, and their copies in other cells."""
    return _limit("min_gap", gap_load, gap, weight)


def _limit(name: str, load: Callable[[Stack, float], Array], value: float, weight: float) -> Limit:
    return Limit(name, load, as_positive(value, name), as_positive(weight, "weight"))


def as_limits(limits: Sequence[Limit]) -> tuple[Limit, ...]:
    if not (isinstance(limits, list | tuple) and all(isinstance(limit, Limit) for limit in limits)):
        raise ValueError(f"`limits` must be a list such as [design.max_slope(1.0)], but is {limits!r}.")
    return tuple(limits)


def _excess(limit: Limit, stack: Stack) -> Float[Array, " samples"]:
    """Return t at each sample, which runs from 0 at the barrier's onset to 1 on the limit."""
    return jnp.maximum((limit._load(stack, limit._value) - _ONSET) / (1 - _ONSET), 0)


def is_within(limits: Sequence[Limit], stacks: Sequence[Stack]) -> Bool[Array, ""]:
    return jnp.array([(_excess(limit, stack) < 1).all() for limit in limits for stack in stacks], bool).all()


def penalty(limits: Sequence[Limit], stack: Stack) -> Float[Array, ""]:
    """Return what stands for the barriers where a point may be past a limit. It starts halfway from onset to limit."""
    beyond = [jnp.maximum(_excess(limit, stack) - 0.5, 0) for limit in limits]
    return jnp.sum(jnp.array([limit._weight * (t**2).sum() for limit, t in zip(limits, beyond)]))


def _height(limit: Limit, stack: Stack) -> Float[Array, ""]:
    """Return the mean of t^3 / (1 - t)."""
    t = _excess(limit, stack)
    return limit._weight * jnp.where(t < 1, t**3 / jnp.where(t < 1, 1 - t, 1), np.inf).sum() / max(t.size, 1)


@partial(jax.jit, static_argnames=("mask", "limits"))
def barrier(problem: Problem, mask: Mask, limits: Sequence[Limit]) -> tuple[Leaves, Float[Array, " limits"]]:
    """Return the gradient of the barriers' sum by the moving leaves, and each barrier: infinite past its limit."""

    def total(moving: Leaves) -> tuple[Array, Array]:
        heights = jnp.array([_height(limit, substitute(problem, mask, moving)[0]) for limit in limits])
        return heights.sum(), heights

    return jax.grad(total, has_aux=True)(select(problem, mask))
