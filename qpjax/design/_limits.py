"""Limits on a design's geometry, which a barrier keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax._problem.arrays import as_positive
from qpjax._problem.stack import Stack
from qpjax.design._derivatives import Leaves, Mask, Problem, select, substitute
from qpjax.design._loads import curvature_load, depth_load, feature_load, slope_load, thickness_load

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
    a layer, each corner or circle is at least `size` from every edge or circle that it is not part of.
    """
    return _limit("min_feature", feature_load, size, weight)


def _limit(name: str, load: Callable[[Stack, float], Array], value: float, weight: float) -> Limit:
    return Limit(name, load, as_positive(value, name), as_positive(weight, "weight"))


def _height(limit: Limit, stack: Stack) -> Float[Array, ""]:
    """Return the mean of t^3 / (1 - t), where t runs from 0 at the onset to 1 on the limit."""
    t = jnp.maximum((limit._load(stack, limit._value) - _ONSET) / (1 - _ONSET), 0)
    return limit._weight * jnp.where(t < 1, t**3 / jnp.where(t < 1, 1 - t, 1), np.inf).sum() / max(t.size, 1)


@partial(jax.jit, static_argnames=("mask", "limits"))
def barrier(problem: Problem, mask: Mask, limits: Sequence[Limit]) -> tuple[Leaves, Float[Array, " limits"]]:
    """Return the gradient of the barriers' sum by the moving leaves, and each barrier: infinite past its limit."""

    def total(moving: Leaves) -> tuple[Array, Array]:
        heights = jnp.array([_height(limit, substitute(problem, mask, moving)[0]) for limit in limits])
        return heights.sum(), heights

    return jax.grad(total, has_aux=True)(select(problem, mask))
