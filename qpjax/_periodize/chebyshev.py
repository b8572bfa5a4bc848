"""Chebyshev interpolation on [-1, 1]."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev


def nodes(count: int) -> Float[np.ndarray, " count"]:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def fit(count: int) -> Float[np.ndarray, "terms count"]:
    """Return the matrix from values at the nodes to coefficients."""
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


@cache
def derivative(count: int) -> Float[np.ndarray, "terms terms"]:
    """Return the matrix from the coefficients of a series to those of its derivative."""
    return np.pad(chebyshev.chebder(np.eye(count)), [(0, 1), (0, 0)])


def interpolation(count: int, points: Float[np.ndarray, " points"]) -> Float[np.ndarray, "2 points count"]:
    """Return the matrices from values at the nodes to values, and to derivatives, at `points`."""
    basis = chebyshev.chebvander(points, count - 1)
    return np.stack([basis @ fit(count), basis @ derivative(count) @ fit(count)])


def _clenshaw(coefficients: Array, u: Array) -> Array:
    twice, last, before = 2 * u, coefficients[-1], jnp.zeros(())
    for j in range(len(coefficients) - 2, 0, -1):
        last, before = coefficients[j] - before + twice * last, last
    return coefficients[0] - before + u * last


@jax.custom_jvp
def evaluate(coefficients: Float[Array, "terms ..."], u: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the sum of coefficients[j] T_j(u), with broadcasting."""
    return _clenshaw(coefficients, u)


def _evaluate_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # The derivative is another series. Taping the recurrence would store an array for every term.
    (coefficients, u), (d_coefficients, du) = primals, tangents
    value = evaluate(coefficients, u)
    change = jnp.zeros_like(value)
    if not isinstance(du, SymbolicZero):
        change += evaluate(jnp.tensordot(derivative(len(coefficients)), coefficients, 1), u) * du
    if not isinstance(d_coefficients, SymbolicZero):
        change += _clenshaw(d_coefficients, u)
    return value, change


evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
