"""Dense products and tiny inverses, each in the form that XLA runs fastest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

TINY = 6  # matrices up to this size come in thousands, and are worked on elementwise

_LARGE = 4e7  # multiplications; from here on, the extra sums of three real products are repaid


def matmul(a: Complex[Array, "... rows inner"], b: Complex[Array, "... inner cols"]) -> Complex[Array, "... rows cols"]:
    """Return a @ b. Large products take three real ones, which XLA runs twice as fast as one complex."""
    if a.shape[-1] <= TINY:
        return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)
    if a.size * b.shape[-1] < _LARGE or b.shape[-1] < 32:
        return a @ b
    both = (a.real + a.imag) @ b.real
    return jax.lax.complex(both - a.imag @ (b.real + b.imag), both + a.real @ (b.imag - b.real))


def scaled(z: Complex[Array, "..."], factor: Float[Array | np.ndarray, "..."]) -> Complex[Array, "..."]:
    """Return a complex array times a real one. JAX itself would make both complex first."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def real_matmul(
    matrix: Float[Array | np.ndarray, "rows inner"], values: Complex[Array, "inner ..."]
) -> Complex[Array, "rows ..."]:
    """Return a real matrix applied along the first axis of a complex array."""
    return jax.lax.complex(jnp.tensordot(matrix, values.real, 1), jnp.tensordot(matrix, values.imag, 1))


def inverse(matrix: Complex[Array, "... size size"]) -> Complex[Array, "... size size"]:
    """Return the inverse of matrices of size 1 to 3, by cofactors. That is exact for a diagonal of any scales."""
    if matrix.shape[-1] == 1:
        return 1 / matrix
    if matrix.shape[-1] == 2:
        adjugate = matrix[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
        return adjugate / (matrix[..., :1, :] * adjugate.swapaxes(-1, -2)[..., :1, :]).sum(axis=-1, keepdims=True)
    (a, b), (c, d) = ([jnp.roll(matrix, (-i, -j), (-2, -1)) for j in (1, 2)] for i in (1, 2))
    cofactors = a * d - b * c
    return cofactors.swapaxes(-1, -2) / (matrix * cofactors)[..., :1, :].sum(axis=-1, keepdims=True)


def unpacking(size: int) -> Int[np.ndarray, "size size"]:
    """Return the place of each entry of a symmetric matrix in its upper triangle."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)
