"""The block-tridiagonal LU sweep. It sees blocks and knows no physics.

Elimination runs upward, from the last block row to the first, since only the first has a
right-hand side in a forward solve. Each function here is one step, for a `lax.scan` to drive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from qpjax._core.factor import Factored, factored
from qpjax._core.linalg import matmul
from qpjax._core.trees import zeros_like


class Product(NamedTuple):
    """The block left @ right. Without `right` it is `left` itself."""

    left: Complex[Array, "size rank"]
    right: Complex[Array, "rank size"] | None

    def compress(self, x: Complex[Array, "size cols"]) -> Complex[Array, "rank cols"]:
        return x if self.right is None else matmul(self.right, x)

    def expand(self, x: Complex[Array, "rows rank"]) -> Complex[Array, "rows size"]:
        return x if self.right is None else matmul(x, self.right)

    def times(self, x: Complex[Array, "size cols"]) -> Complex[Array, "size cols"]:
        return matmul(self.left, self.compress(x))


class BlockRow(NamedTuple):
    """Blocks (i, i), (i, i + 1) and (i + 1, i). A system of one row has only the first."""

    diagonal: Complex[Array, "size size"]
    up: Product | None
    down: Product | None


class Factor(NamedTuple):
    """Row i after elimination: the LU of its pivot, block (i, i + 1), and the map from x[i] to x[i + 1]."""

    pivot: Factored
    up: Product | None
    descent: Product | None

    def solve(self, rhs: Complex[Array, "size cols"]) -> Complex[Array, "size cols"]:
        return self.pivot.solve(rhs)


def placeholder(row: BlockRow) -> Factor:
    """Return zeros in the shape of a row's factor, for the sweep to start from."""
    return zeros_like(Factor(jax.eval_shape(factored, row.diagonal), row.up, row.down))


def eliminate(row: BlockRow, below: Factor, is_last: Bool[Array, ""]) -> Factor:
    """Return the factor of a row, given that of the row below it. The last row ignores `below`."""
    pivot, descent = row.diagonal, None
    if row.up is not None and row.down is not None:
        up, down = row.up, row.down

        def update() -> tuple[Array, Array]:
            step = -below.solve(down.left)
            return row.diagonal + down.expand(up.times(step)), step

        pivot, step = jax.lax.cond(is_last, lambda: (row.diagonal, jnp.zeros_like(down.left)), update)
        descent = Product(step, down.right)
    return Factor(factored(pivot), row.up, descent)


def extend_descent(total: Product, factor: Factor, is_first_step: Bool[Array, ""]) -> Product:
    """Return the map from x[i] to the last unknown, given the one from x[i + 1] and row i's factor."""
    assert factor.descent is not None
    step = factor.descent.left
    return Product(jax.lax.cond(is_first_step, lambda: step, lambda: total.times(step)), factor.descent.right)


def substitute(
    factor_of: Callable[[Int[Array, ""]], Factor], rhs: Complex[Array, "rows size cols"]
) -> Complex[Array, "rows size cols"]:
    """Return the solution, given each row's factor on demand. Transposing this copies no factor."""

    @jax.checkpoint
    def upward(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, b = factor_of(row[0]), row[1]
        partial = factor.solve(b if factor.up is None else b - factor.up.times(below))
        return partial, partial

    @jax.checkpoint
    def downward(inherited: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        descent, x = factor_of(row[0]).descent, row[1] + inherited
        return inherited if descent is None else descent.times(x), x

    zero, indices = jnp.zeros_like(rhs[0]), jnp.arange(len(rhs))
    _, partial = jax.lax.scan(upward, zero, (indices, rhs), reverse=True)
    return jax.lax.scan(downward, zero, (indices, partial))[1]
