"""Two ways to expand a function of height: Chebyshev polynomials, and cosines with a period longer than its range."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev

from qpjax._numerics.linalg import real_matmul, scaled
from qpjax._numerics.trigonometry import cis

_CUTOFF = 1e-14  # of the singular values of a fit


def chebyshev_nodes(count: int) -> Float[np.ndarray, " count"]:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_fit(count: int) -> Float[np.ndarray, "terms count"]:
    """Return the matrix from values at the nodes to coefficients."""
    return chebyshev.chebvander(chebyshev_nodes(count), count - 1).T * (2 - np.eye(count, 1)) / count


def chebyshev_basis(x: Float[Array, "..."], count: int) -> Float[Array, "2 count ..."]:
    """Return the first polynomials at x, and their derivatives."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, last = pair
        return (last, 2 * x * last - before + jnp.stack([jnp.zeros_like(x), 2 * last[0]])), last

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    return jax.lax.scan(step, (jnp.stack([x, one]), jnp.stack([one, zero])), length=count)[1].swapaxes(0, 1)


def legendre_values(x: Float[Array, "..."], count: int) -> Float[Array, "count ..."]:
    """Return Legendre's first polynomials at x."""

    def step(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before, last = pair
        return (last, ((2 * n + 1) * x * last - n * before) / (n + 1)), last

    return jax.lax.scan(step, (jnp.zeros_like(x), jnp.ones_like(x)), jnp.arange(count, dtype=float))[1]


class CosineFit(NamedTuple):
    """The least-squares fit of a sum of cos(rate x) to an even function on [-1, 1]: a Fourier extension.

    The fit is ill conditioned. Applied as one matrix it would lose digits, so it is kept as the factors of its SVD.
    """

    left: Float[Array | np.ndarray, "waves waves"]
    right: Float[Array | np.ndarray, "waves samples"]

    def __call__(self, values: Complex[Array, "samples ..."]) -> Complex[Array, "waves ..."]:
        return real_matmul(self.left, real_matmul(self.right, values))


def cosine_rates(waves: int) -> Float[np.ndarray, " waves"]:
    """Return the rates of the cosines. A long series needs less room to turn round in, and so has a shorter period."""
    return np.pi * np.arange(waves) / min(1.1 + 8 / waves, 1.5)


def cosine_samples(waves: int) -> Float[np.ndarray, " samples"]:
    """Return where a fit needs the function: Chebyshev nodes above zero."""
    count = 7 * waves // 4
    return chebyshev_nodes(2 * count)[:count]


def cosine_fit(waves: int, used: int) -> CosineFit:
    """Return the fit that uses only the first `used` of the cosines."""
    matrix = np.cos(cosine_samples(waves)[:, None] * cosine_rates(waves)) * (np.arange(waves) < used)
    u, sizes, v = np.linalg.svd(matrix, full_matrices=False)
    return CosineFit(v.T / np.where(sizes > _CUTOFF * sizes[0], sizes, np.inf), np.asarray(u.T))


def cosine_sums(coefficients: Complex[Array, "waves ..."], x: Float[Array, "..."]) -> tuple[Array, Array, Array]:
    """Return the sum of a `CosineFit`'s series at x, its derivative, and minus its second derivative."""
    rates = cosine_rates(len(coefficients))
    turn = cis(rates[1] * x)

    def step(carry: tuple, term: tuple[Array, Array]) -> tuple[tuple, None]:
        (wave, value, slope, bend), (c, rate) = carry, term
        even, odd = scaled(c, wave.real), scaled(c, wave.imag)
        return (wave * turn, value + even, slope - scaled(odd, rate), bend + scaled(even, rate**2)), None

    zero = jnp.zeros(jnp.broadcast_shapes(x.shape, coefficients.shape[1:]), complex)
    return jax.lax.scan(step, (jnp.ones_like(turn), zero, zero, zero), (coefficients, jnp.asarray(rates)), unroll=3)[0][
        1:
    ]
