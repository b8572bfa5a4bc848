"""The block-tridiagonal LU sweep. It sees blocks and knows no physics.

A row tells its neighbours only a few combinations of its unknowns, so the blocks off the diagonal are products:

    block (i, i + 1) = from_below[i] @ to_above[i + 1],    block (i + 1, i) = from_above[i + 1] @ to_below[i].

Elimination runs upward. It carries the *response* of the rows below: what they send up, for each thing sent down.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from qpjax._numerics.factor import Factored, factored
from qpjax._numerics.linalg import matmul
from qpjax._numerics.trees import pick


class BlockRow(NamedTuple):
    """A lone row has only its diagonal. A row that sends its unknowns as they are has no `to_above` or `to_below`."""

    diagonal: Complex[Array, "size size"]
    from_above: Complex[Array, "size rank"] | None = None
    from_below: Complex[Array, "size rank"] | None = None
    to_above: Complex[Array, "rank size"] | None = None
    to_below: Complex[Array, "rank size"] | None = None


class Factor(NamedTuple):
    """A row after elimination."""

    pivot: Factored
    descent: Complex[Array, "size rank"] | None  # its unknowns, for each thing that the row above sends down
    from_below: Complex[Array, "size rank"] | None
    to_above: Complex[Array, "rank size"] | None
    to_below: Complex[Array, "rank size"] | None


def _product(left: Array | None, right: Array | None) -> Array:
    """Return left @ right, where one of them may be None for the identity."""
    factors = [factor for factor in (left, right) if factor is not None]
    return matmul(*factors) if len(factors) == 2 else factors[0]


def eliminate(row: BlockRow, response: Complex[Array, "rank rank"] | None) -> tuple[Factor, Array | None]:
    """Return a row's factor and the response from that row down, given the response of any rows below it."""
    pivot = row.diagonal
    if response is not None:
        pivot += _product(_product(row.from_below, response), row.to_below)
    factors = factored(pivot)
    descent = None if row.from_above is None else -factors.solve(row.from_above)
    factor = Factor(factors, descent, row.from_below, row.to_above, row.to_below)
    return factor, None if descent is None else _product(row.to_above, descent)


def factorize(row_of: Callable[[Int[Array, ""]], BlockRow], count: int) -> Factor:
    """Return the factors of all rows, stacked. Each row is formed only when the sweep reaches it."""
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], eliminate(BlockRow(row_of(jnp.zeros((), int))[0]), None)[0])
    row_of = jax.jit(row_of)  # so that it is traced once
    rank = row_of.eval_shape(jnp.zeros((), int)).from_above.shape[1]

    def step(below: Array, index: Int[Array, ""]) -> tuple:
        return eliminate(row_of(index), below)[::-1]

    return jax.lax.scan(step, jnp.zeros((rank, rank), complex), jnp.arange(count), reverse=True)[1]


def substitute(factors: Factor, rhs: Complex[Array, "rows size cols"]) -> Complex[Array, "rows size cols"]:
    """Return the solution, given the factors from `factorize`."""
    if factors.descent is None:
        return pick(factors.pivot, 0).solve(rhs[0])[None]

    def upward(sent: Array, row: tuple[Factor, Array]) -> tuple[Array, Array]:
        factor, b = row
        partial = factor.pivot.solve(b - _product(factor.from_below, sent))
        return _product(factor.to_above, partial), partial

    def downward(sent: Array, row: tuple[Factor, Array]) -> tuple[Array, Array]:
        factor, partial = row
        x = partial + _product(factor.descent, sent)
        return _product(factor.to_below, x), x

    nothing = jnp.zeros((factors.descent.shape[2], rhs.shape[2]), complex)
    partial = jax.lax.scan(upward, nothing, (factors, rhs), reverse=True)[1]
    return jax.lax.scan(downward, nothing, (factors, partial))[1]


def solve_ends(
    row_of: Callable[[Int[Array, ""]], BlockRow], count: int, sent: Complex[Array, "leading cols"]
) -> tuple[Complex[Array, "rank cols"], Complex[Array, "size cols"], Complex[Array, "rank cols"]]:
    """Return what the first row sends up, the last row's unknowns, and what that sends down. No factor is kept.

    `sent` holds the leading entries of what comes down to the first row.
    """
    row_of = jax.jit(row_of)
    size, rank = row_of.eval_shape(jnp.zeros((), int)).from_above.shape

    def step(carry: tuple[Array, Array], index: Int[Array, ""]) -> tuple[tuple, None]:
        factor, response = eliminate(row_of(index), carry[0])
        assert factor.descent is not None
        onward = _product(factor.to_below, factor.descent)
        last = jnp.where(index == count - 1, jnp.concatenate([factor.descent, onward]), matmul(carry[1], onward))
        return (response, last), None

    start = jnp.zeros((rank, rank), complex), jnp.zeros((size + rank, rank), complex)
    maps = jax.lax.scan(step, start, jnp.arange(count), reverse=True)[0]
    up, last = (matmul(part[:, : len(sent)], sent) for part in maps)
    return up, last[:size], last[size:]
