"""Dense factorisations that are safe under `vmap`.

On the CPU, jaxlib spreads a batch of LAPACK calls over XLA's own threads and waits for them. If
every thread does so at once, the program hangs. So no call here is ever batched: large matrices
go one at a time, which is also faster, and tiny ones, which come in thousands, avoid LAPACK.
The matrices must carry no derivative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Int

from qpjax._numerics.linalg import TINY, inverse


def _triangular_solve(
    matrix: Complex[Array, "size size"], rhs: Complex[Array, "size ..."], lower: bool = False
) -> Array:
    """Solve with a matrix's upper triangle, or with its `lower` one and ones on the diagonal."""

    def solver(transposed: bool) -> object:
        solve = sequential_vmap(partial(solve_triangular, trans=int(transposed), lower=lower, unit_diagonal=lower))
        return lambda _, b: solve(matrix, b)

    def product(x: Array) -> Array:
        return jnp.tril(matrix, -1) @ x + x if lower else jnp.triu(matrix) @ x

    return jax.lax.custom_linear_solve(product, rhs, solver(False), solver(True))  # type: ignore[arg-type]


def invert(matrix: Complex[Array, "size size"]) -> Complex[Array, "size size"]:
    """Return the inverse by Gauss-Jordan elimination with partial pivoting."""
    index = np.arange(len(matrix))

    def step(j: Int[Array, ""], rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= j, rows[:, j].real ** 2 + rows[:, j].imag ** 2, -1))
        pivot = (rows * (index == best)[:, None]).sum(axis=0)
        pivot = pivot / pivot[j]
        rows = jnp.where((index == best)[:, None], rows[j], rows)
        return jnp.where((index == j)[:, None], pivot, rows - rows[:, j, None] * pivot)

    return jax.lax.fori_loop(0, len(matrix), step, jnp.hstack([matrix, jnp.eye(len(matrix))]))[:, len(matrix) :]


def inverted(matrices: Complex[Array, "... size size"]) -> Complex[Array, "... size size"]:
    """Return the inverse of each matrix."""
    size = matrices.shape[-1]
    if size <= 2:
        return inverse(matrices)
    flat, identity = matrices.reshape(-1, size, size), jnp.eye(size, dtype=matrices.dtype)
    found = jax.vmap(invert)(flat) if size <= 4 * TINY else jax.lax.map(lambda one: factored(one).solve(identity), flat)
    return found.reshape(matrices.shape)


class Factored(NamedTuple):
    """A square matrix, ready for solves: its LU, or its inverse if it is tiny."""

    entries: Complex[Array, "size size"]  # The LU is transposed, as LAPACK reads it, or each solve would copy it.
    permutation: Int[Array, " size"] | None

    def solve(self, rhs: Complex[Array, "size cols"]) -> Complex[Array, "size cols"]:
        if self.permutation is None:
            return (self.entries[:, :, None] * rhs).sum(axis=1)
        permuted = rhs.at[self.permutation].get(unique_indices=True, mode="promise_in_bounds")
        return _triangular_solve(self.entries.T, _triangular_solve(self.entries.T, permuted, lower=True))


def factored(matrix: Complex[Array, "size size"]) -> Factored:
    if len(matrix) <= TINY:
        return Factored(invert(matrix), None)
    entries, permutation = sequential_vmap(lambda a: jax.lax.linalg.lu(a)[::2])(matrix)
    return Factored(entries.T, permutation)


def solve(matrix: Complex[Array, "size size"], rhs: Complex[Array, "size cols"]) -> Complex[Array, "size cols"]:
    """Return the solution of a dense system. Here the matrix may carry derivatives."""
    factors = factored(jax.lax.stop_gradient(matrix))
    transposed = lambda _, b: jax.linear_transpose(factors.solve, b)(b)[0]
    return jax.lax.custom_linear_solve(partial(jnp.matmul, matrix), rhs, lambda _, b: factors.solve(b), transposed)
