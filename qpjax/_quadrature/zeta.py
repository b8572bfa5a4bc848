"""The zeta correction: what the punctured trapezoid sum misses at the singularity.

Put the source at the target plus rho grid steps along a ray at angle theta. The part of a kernel
times exp(i kappa.t) that is odd in r is a series sum(c_s(theta) rho^s), from s = -1. With c_sl
the Fourier coefficients of c_s, the punctured sum exceeds the integral by the area of a grid
cell times sum(c_sl Z(s, l)). Only odd s and l divisible by 4 count, and terms up to
s = order - 4 leave an error of that order in the grid step.

Harmonic l stands for the integrand about l / 2 pi steps from the target. On a steep face that is
beyond where the series converges, so terms with both s and l high are left out. That can gain
more than two digits.

Series here hold their coefficients along the first axis.
"""

from functools import cache, partial
from math import factorial, pi

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._core.cell import Cell, combine
from qpjax._core.kernels import powers
from qpjax._core.linalg import real_part_of_product
from qpjax._quadrature.lattice_sums import lattice_sum


def ray_directions(rays: int) -> Float[np.ndarray, "rays 2"]:
    """Return unit vectors on half a circle. The opposite rays give the same terms."""
    theta = pi * np.arange(rays) / rays
    return np.stack([np.cos(theta), np.sin(theta)], axis=-1)


@cache
def zeta_rule(
    terms: int, rays: int, taper: float = np.inf
) -> tuple[Int[np.ndarray, "monomials 2"], Float[np.ndarray, "monomials terms rays"]]:
    """Return the exponents (a, b), and the weights that turn a kernel's series into the coefficient of u^a v^b.

    (u, v) is the phase that the density gains in a grid step along each axis. The factor i^(a + b) is left out.
    """
    harmonics = np.arange(0, rays + 1, 4)
    folded = np.where((harmonics == 0) | (harmonics == rays), 1, 2)[:, None] / rays
    cosines = folded * np.cos(harmonics[:, None] * pi * np.arange(rays) / rays)
    weights = np.zeros((2 * terms, rays))
    for j in range(0, terms, 2):
        sums = [lattice_sum(j - 1, harmonic) if j * harmonic <= taper else 0 for harmonic in harmonics.tolist()]
        weights[j] = np.array(sums) @ cosines
    x, y = ray_directions(rays).T
    exponents = [(a, b) for a in range(terms) for b in range(terms - a)]
    rule = [weights[a + b : a + b + terms] * x**a * y**b / (factorial(a) * factorial(b)) for a, b in exponents]
    return np.array(exponents), np.array(rule)


def series_product(a: Float[Array, "terms ..."], b: Float[Array, "terms ..."]) -> Float[Array, "terms ..."]:
    """Return the product of two series, cut to their length."""
    padded = jnp.pad(b, [(len(b) - 1, 0)] + [(0, 0)] * (b.ndim - 1))
    return sum((a[i] * padded[len(b) - 1 - i : 2 * len(b) - 1 - i] for i in range(1, len(a))), a[0] * b)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def half_powers(
    q: Float[Array, "terms rays targets"], first: int, count: int
) -> Float[Array, "terms count rays targets"]:
    """Return the series of q^(n - 3/2) for `count` n from `first`, by the recurrence that y' q = alpha q' y gives."""
    n = first + np.arange(count)[:, None, None]
    series = [powers(q[0], n - first) * q[0] ** (first - 1) / jnp.sqrt(q[0])]
    for j in range(1, len(q)):
        terms = [q[i] * series[j - i] * ((n - 0.5) * i / j - 1) for i in range(1, j + 1)]
        series.append(sum(terms[1:], terms[0]) / q[0])
    return jnp.stack(series)


@half_powers.defjvp
def _half_powers_jvp(first: int, count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # d(q^alpha) = alpha q^(alpha - 1) dq is one product, where the recurrence's own derivative is dozens.
    series = half_powers(primals[0], first - 1, count + 1)
    alpha = first + np.arange(count)[:, None, None] - 1.5
    return series[:, 1:], series_product(alpha * series[:, :-1], tangents[0][:, None])


def _radial_series(
    wavenumber: Complex[Array, ""], q: Float[Array, "terms rays targets"]
) -> Float[Array, "terms rays 2 2 targets"]:
    """Return the series of rho G and of rho^3 G'/r, odd parts only, each as real and imaginary part. q is (r/rho)^2."""
    terms = len(q)
    n = np.arange((terms + 1) // 2)
    even = powers(-wavenumber * wavenumber, n) / np.array([4 * pi * factorial(2 * j) for j in n])
    value, slope = jnp.pad(even, (1, 0)), jnp.pad((2 * n - 1) * even, (0, 1))  # on q^(n - 1/2) and q^(n - 3/2)
    shift = np.array([np.eye(terms, k=-2 * j) for j in range(-1, len(n) + 1)])  # times rho^(2j)
    parts = [(value.real, shift[:-1]), (value.imag, shift[:-1]), (slope.real, shift[1:]), (slope.imag, shift[1:])]
    matrix = jnp.stack([weights[:, None, None] * shifts for weights, shifts in parts])
    series = jnp.einsum("cnij,jnrx->ircx", matrix, half_powers(q, 0, len(n) + 1))
    return series.reshape(*q.shape[:2], 2, 2, -1)


def _kernel_series(
    cell: Cell, wavenumber: Complex[Array, ""], terms_at: Complex[Array, "3 targets harmonics"], terms: int
) -> Float[Array, "terms rays 10 targets"]:
    """Return the series of rho times each of the five kernels, as real and imaginary part."""
    mesh = cell.mesh
    steps = ray_directions(cell.settings.rays) / mesh.counts
    phases = np.asarray(cell.harmonic_phases(steps))
    taylor = np.concatenate([(1j * phases) ** j / factorial(j) for j in range(terms + 2)]).T
    along = real_part_of_product(terms_at, jnp.asarray(taylor.real), jnp.asarray(taylor.imag))
    height, slope_x, slope_y = along.reshape(3, -1, terms + 2, len(steps)).transpose(0, 2, 3, 1)
    rise, bend = height[1:-1], height[2:]
    q = series_product(rise, rise) + np.eye(terms, 1)[..., None] * jnp.sum(cell.position(steps) ** 2, axis=1)[:, None]
    radial = _radial_series(wavenumber, q)
    # (target - source).N is -rho^2 bend at the target; at the source, term j has -(j + 1) times that.
    factors = jnp.stack([slope_x[:terms], slope_y[:terms], -np.arange(1, terms + 1)[:, None, None] * bend, -bend], 2)
    products = series_product(factors.reshape(terms, len(steps), 2, 2, 1, -1), radial[:, :, :, None])
    return jnp.concatenate([radial[:, :, 0], products.reshape(terms, len(steps), 8, -1)], axis=2)


def zeta_symbols(
    cell: Cell, wavenumber: Complex[Array, ""], terms_at: Complex[Array, "3 targets harmonics"]
) -> Complex[Array, "5 targets modes"]:
    """Return the correction to the five kernels of `pair_kernels`, for the density exp(i kappa.t) of each mode.

    `terms_at` holds the face's Fourier terms at the targets.
    """
    mesh, terms = cell.mesh, cell.settings.order - 2
    exponents, rule = zeta_rule(terms, cell.settings.rays, cell.settings.taper)
    series = _kernel_series(cell, wavenumber, terms_at, terms)
    coefficients = rule.reshape(len(rule), -1) @ series.reshape(terms * cell.settings.rays, -1)
    coefficients = coefficients.reshape(len(rule), 5, 2, -1)
    # The even part of G is smooth, and adds its value at r = 0.
    slopes = terms_at[1:].real.sum(axis=-1)
    shares = jnp.concatenate([jnp.ones_like(slopes[:1]), slopes, jnp.zeros_like(slopes)])
    smooth = jnp.stack([-wavenumber.imag * shares, wavenumber.real * shares], axis=1) / (4 * pi)
    # Of i^(a + b), a factor i goes to the coefficient here, and the sign to the monomial.
    degree = exponents.sum(axis=1)
    turned = coefficients[:, :, ::-1] * np.array([-1, 1])[:, None]
    coefficients = jnp.where((degree == 0)[:, None, None, None], smooth, 0) - jnp.where(
        (degree % 2 == 1)[:, None, None, None], turned, coefficients
    )
    step = (2 * pi * mesh.modes + combine(cell.bloch, cell.lattice.T)) / np.array(mesh.counts)
    monomials = powers(step[:, 0], exponents[:, :1]) * powers(step[:, 1], exponents[:, 1:])
    scale = (-1.0) ** (degree // 2)[:, None] * (cell.area / len(mesh.offsets))
    symbols = jnp.tensordot(coefficients, monomials * scale, (0, 0))
    return jax.lax.complex(symbols[:, 0], symbols[:, 1])
