"""Limits on a design's geometry, which a barrier keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics import fourier
from qpjax._problem.arrays import as_positive
from qpjax._problem.stack import Stack
from qpjax.design._derivatives import Leaves, Mask, Problem, select, substitute

_SAMPLES_PER_WAVE = 32  # so that a sample comes within about 0.5 % of each peak
_ONSET = 0.9  # the share of a limit at which its barrier starts


@dataclass(frozen=True)
class Limit:
    """A limit on every stack of a design, from `max_slope`, `max_curvature`, `max_depth` or `min_thickness`.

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
    """Limit the size of each interface's gradient."""
    return _limit("max_slope", _slope_load, slope, weight)


def max_curvature(curvature: float, *, weight: float = 0.01) -> Limit:
    """Limit the Frobenius norm of each interface's Hessian, so that no radius is below 1 / `curvature`."""
    return _limit("max_curvature", _curvature_load, curvature, weight)


def max_depth(depth: float, *, weight: float = 0.01) -> Limit:
    """Limit each interface's height from trough to crest."""
    return _limit("max_depth", _depth_load, depth, weight)


def min_thickness(thickness: float, *, weight: float = 0.01) -> Limit:
    """Limit the vertical distance between neighbouring interfaces, everywhere."""
    return _limit("min_thickness", _thickness_load, thickness, weight)


def _limit(name: str, load: Callable[[Stack, float], Array], value: float, weight: float) -> Limit:
    return Limit(name, load, as_positive(value, name), as_positive(weight, "weight"))


def _sampled(stack: Stack, derivatives: int) -> Float[Array, "faces components rows columns"]:
    """Return each face's height over the cell, or the Cartesian components of its first or second derivative."""
    orders, mean, coefficients = stack._faces.harmonics
    waves = 2j * np.pi * (orders @ jnp.linalg.inv(stack.lattice).T).T
    factors = (jnp.ones((1, len(orders))), waves, (waves[:, None] * waves).reshape(4, len(orders)))[derivatives]
    counts = np.maximum(_SAMPLES_PER_WAVE * abs(orders).max(axis=0, initial=0), 1)
    relief = fourier.sample(orders, coefficients[:, None] * factors, *fourier.grid(counts))
    return relief if derivatives else relief + mean[:, None, None, None]


def _norm_load(derivatives: int, stack: Stack, limit: float) -> Float[Array, "faces rows columns"]:
    return (1 + (_sampled(stack, derivatives) ** 2).sum(axis=1) / limit**2) / 2  # smooth, unlike the norm itself


_slope_load, _curvature_load = partial(_norm_load, 1), partial(_norm_load, 2)


def _depth_load(stack: Stack, limit: float) -> Float[Array, " faces"]:
    return jnp.ptp(_sampled(stack, 0), axis=(1, 2, 3)) / limit


def _thickness_load(stack: Stack, limit: float) -> Float[Array, "gaps 1 rows columns"]:
    return 2 + jnp.diff(_sampled(stack, 0), axis=0) / limit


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
