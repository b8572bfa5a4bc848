"""Dense products and the least-squares solve."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

_LARGE = 32  # from this size on, the extra sums of three real products are repaid


def matmul(a: Complex[Array, "... rows inner"], b: Complex[Array, "inner cols"]) -> Complex[Array, "... rows cols"]:
    """Return a @ b. Large products take three real ones, which XLA runs twice as fast as one complex."""
    if min(a.size // a.shape[-1], *b.shape) < _LARGE:
        return a @ b
    both = (a.real + a.imag) @ b.real
    return jax.lax.complex(both - a.imag @ (b.real + b.imag), both + a.real @ (b.imag - b.real))


def real_part_of_product(
    a: Complex[Array, "... inner"], cos: Float[Array, "inner cols"], sin: Float[Array, "inner cols"]
) -> Float[Array, "... cols"]:
    """Return Re(a @ (cos + i sin)), as one real product."""
    return jnp.concatenate([a.real, -a.imag], axis=-1) @ jnp.concatenate([cos, sin])


def least_squares(matrix: Complex[Array, "rows cols"], rhs: Complex[Array, " rows"]) -> Complex[Array, " cols"]:
    """Return a solution of a consistent, ill-conditioned system, by damped QR.

    Differentiating the QR gives wrong derivatives beside right values. So, with A the frozen
    pseudo-inverse, write x = A y, where matrix A y = rhs. On consistent right-hand sides
    matrix A is the identity, so dy = d(rhs) - d(matrix) x, and likewise at every order.
    """
    frozen = stop_gradient(matrix)
    damping = 1e-15 * jnp.linalg.norm(frozen) + 1e-150
    basis, upper = jnp.linalg.qr(jnp.concatenate([frozen, damping * jnp.eye(matrix.shape[1])]))

    def pseudo_inverse(y: Complex[Array, " rows"]) -> Complex[Array, " cols"]:
        return solve_triangular(upper, (y.conj() @ basis[: len(matrix)]).conj())

    def identity(_: object, y: Complex[Array, " rows"]) -> Complex[Array, " rows"]:
        return y

    return pseudo_inverse(jax.lax.custom_linear_solve(lambda y: matrix @ pseudo_inverse(y), rhs, identity, identity))
