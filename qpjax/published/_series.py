"""Power series along rays, and the zeta rule for them. A series holds its coefficients along the first axis."""

from functools import cache
from math import factorial, pi

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qpjax._numerics.lattice_sums import lattice_sum


def ray_directions(rays: int) -> Float[np.ndarray, "rays 2"]:
    """Return unit vectors on half a circle. The opposite rays give the same terms."""
    theta = pi * np.arange(rays) / rays
    return np.stack([np.cos(theta), np.sin(theta)], axis=-1)


@cache
def zeta_rule(
    terms: int, rays: int
) -> tuple[Int[np.ndarray, "monomials 2"], Float[np.ndarray, "monomials terms rays"]]:
    """Return the exponents (a, b), and the weights that turn a kernel's series into the coefficient of u^a v^b.

    (u, v) is the phase that the density gains in a grid step along each axis. The factor i^(a + b) is left out.
    """
    harmonics = np.arange(0, rays + 1, 4)
    folded = np.where((harmonics == 0) | (harmonics == rays), 1, 2)[:, None] / rays
    cosines = folded * np.cos(harmonics[:, None] * pi * np.arange(rays) / rays)
    weights = np.zeros((2 * terms, rays))
    for j in range(0, terms, 2):
        sums = [lattice_sum(j - 1, harmonic) for harmonic in harmonics.tolist()]
        weights[j] = np.array(sums) @ cosines
    x, y = ray_directions(rays).T
    exponents = [(a, b) for a in range(terms) for b in range(terms - a)]
    rule = [weights[a + b : a + b + terms] * x**a * y**b / (factorial(a) * factorial(b)) for a, b in exponents]
    return np.array(exponents), np.array(rule)


def series_product(a: Float[Array, "terms ..."], b: Float[Array, "terms ..."]) -> Float[Array, "terms ..."]:
    """Return the product of two series, cut to their length."""
    padded = jnp.pad(b, [(len(b) - 1, 0)] + [(0, 0)] * (b.ndim - 1))
    return sum((a[i] * padded[len(b) - 1 - i : 2 * len(b) - 1 - i] for i in range(1, len(a))), a[0] * b)


def half_powers(
    q: Float[Array, "terms rays targets"], first: int, count: int
) -> Float[Array, "terms count rays targets"]:
    """Return the series of q^(n - 3/2) for `count` n from `first`, by the recurrence that y' q = alpha q' y gives."""
    n = first + np.arange(count)[:, None, None]
    series = [q[0] ** (n - 1.5)]
    for j in range(1, len(q)):
        terms = [q[i] * series[j - i] * ((n - 0.5) * i / j - 1) for i in range(1, j + 1)]
        series.append(sum(terms[1:], terms[0]) / q[0])
    return jnp.stack(series)
