"""Dense products and the least-squares solve."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from qpjax._core.derivatives import differentiated_as
from qpjax._core.factor import qr, qr_triangle, triangular_solve

_LARGE = 4e7  # multiplications; from here on, the extra sums of three real products are repaid


def matmul(a: Complex[Array, "... rows inner"], b: Complex[Array, "inner cols"]) -> Complex[Array, "... rows cols"]:
    """Return a @ b. Large products take three real ones, which XLA runs twice as fast as one complex."""
    if a.size * b.shape[1] < _LARGE or b.shape[1] < 32:
        return a @ b
    both = (a.real + a.imag) @ b.real
    return jax.lax.complex(both - a.imag @ (b.real + b.imag), both + a.real @ (b.imag - b.real))


def real_part_of_product(
    a: Complex[Array, "... inner"], cos: Float[Array, "inner cols"], sin: Float[Array, "inner cols"]
) -> Float[Array, "... cols"]:
    """Return Re(a @ (cos + i sin)), as one real product."""
    return jnp.concatenate([a.real, -a.imag], axis=-1) @ jnp.concatenate([cos, sin])


def with_damping(matrix: Complex[Array, "rows cols"]) -> Complex[Array, "rows+cols cols"]:
    size = jnp.sqrt(jnp.sum(matrix.real**2 + matrix.imag**2))
    return jnp.concatenate([matrix, (1e-15 * size + 1e-150) * jnp.eye(matrix.shape[1])])


def _least_squares_implicitly(
    matrix: Complex[Array, "rows cols"], rhs: Complex[Array, " rows"]
) -> Complex[Array, " cols"]:
    # Differentiating the QR gives wrong derivatives beside right values. So, with A the frozen
    # pseudo-inverse, write x = A y, where matrix A y = rhs. On consistent right-hand sides
    # matrix A is the identity, so dy = d(rhs) - d(matrix) x, and likewise at every order.
    basis, upper = qr(with_damping(stop_gradient(matrix)))

    def pseudo_inverse(y: Complex[Array, " rows"]) -> Complex[Array, " cols"]:
        return triangular_solve(upper, (y.conj() @ basis[: len(matrix)]).conj())

    def identity(_: object, y: Complex[Array, " rows"]) -> Complex[Array, " rows"]:
        return y

    return pseudo_inverse(jax.lax.custom_linear_solve(lambda y: matrix @ pseudo_inverse(y), rhs, identity, identity))


@differentiated_as(_least_squares_implicitly)
def least_squares(matrix: Complex[Array, "rows cols"], rhs: Complex[Array, " rows"]) -> Complex[Array, " cols"]:
    """Return a solution of a consistent, ill-conditioned system, by damped QR without pivoting."""
    cols = matrix.shape[1]
    upper = qr_triangle(jnp.column_stack([with_damping(matrix), jnp.pad(rhs, (0, cols))]))
    return triangular_solve(upper[:cols, :cols], upper[:cols, cols])
