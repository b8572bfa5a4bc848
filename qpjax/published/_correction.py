"""The zeta correction of the paper's diagonal blocks, which hold differences of kernels between two layers.

The rule is that of `qpjax._bie.quadrature`, in the place of the paper's stencils: it takes the
density's derivatives from its Fourier series, where they take them from the nearest nodes. The
series are formed here, in closed form, where the main solver finds them from samples.
"""

from functools import partial
from math import factorial, pi

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax.published._series import half_powers, ray_directions, series_product, zeta_rule

_RAYS = 48


def _shifted(series: Array, places: int) -> Array:
    """Return a series times rho^places."""
    return jnp.pad(series, [(places, 0)] + [(0, 0)] * (series.ndim - 1))[: len(series)]


def _series(
    wavenumbers: Complex[Array, "2"], along: Float[Array, "3 terms+2 rays nodes"], squares: Float[Array, " rays"]
) -> Complex[Array, "2 2 terms rays nodes"]:
    """Return the series of rho times the odd part of [[D, S], [T, D*]], above the face less below it.

    `along` holds the series of g, dg/dx and dg/dy, and `squares` the squared length of a step along each ray.
    With d = target - source, F0 = G and F(j + 1) = Fj' / r, the kernels are
    S = F0, D = -F1 N'.d, D* = F1 N.d and T = -F1 N.N' - F2 N.d N'.d.
    """
    terms = along.shape[1] - 2
    rise, bend, slopes = along[0, 1:-1], along[0, 2:], along[1:, :terms]
    one, last = np.eye(terms, 1)[..., None], (terms + 1) // 2
    q_powers = half_powers(series_product(rise, rise) + one * squares[:, None], 0, last + 2)
    value = first = second = jnp.zeros(rise.shape, complex)  # rho F0, rho F1 and rho^3 F2
    for n in range(1, last + 1):  # the term n = 0 is the same in both layers
        weight = (-1) ** n * (wavenumbers[0] ** (2 * n) - wavenumbers[1] ** (2 * n)) / (4 * pi * factorial(2 * n))
        value += weight * _shifted(q_powers[:, n + 1], 2 * n)
        first += weight * (2 * n - 1) * _shifted(q_powers[:, n], 2 * n - 2)
        second += weight * (2 * n - 1) * (2 * n - 3) * _shifted(q_powers[:, n - 1], 2 * n - 2)
    at_target, at_source = -bend, bend * np.arange(1, terms + 1)[:, None, None]  # N.d and N'.d, over rho^2
    normals = (slopes[:, :1] * slopes).sum(axis=0) + one
    double, adjoint, cross = (
        _shifted(series_product(*pair), 2)
        for pair in ((-at_source, first), (at_target, first), (series_product(at_target, at_source), second))
    )
    return jnp.array([[double, value], [-series_product(normals, first) - cross, adjoint]])


def _derivatives(phase: Float[Array, ""], count: int, terms: int) -> Complex[Array, "terms count count"]:
    """Return the matrices of each derivative, by grid steps, of nodal values that gain `phase` in a period."""
    step = (2 * pi * (np.arange(count) - jnp.ceil(count / 2 + phase / (2 * pi) - 1)) + phase) / count
    waves = jnp.exp(1j * np.arange(count)[:, None] * step)
    return jnp.stack([(waves * (1j * step) ** j) @ waves.conj().T for j in range(terms)]) / count


@partial(jax.jit, static_argnames=("count", "order"))
def correction(
    wavenumbers: Complex[Array, "2"],
    face_terms: Complex[Array, "3 nodes harmonics"],
    waves: Float[Array, "harmonics 2"],
    periods: Float[Array, "2"],
    bloch: Float[Array, "2"],
    count: int,
    order: int,
) -> Complex[Array, "2*nodes 2*nodes"]:
    """Return what the punctured sum misses in a diagonal block, without the quadrature weight."""
    terms, steps = order - 2, ray_directions(_RAYS) * periods / count
    taylor = jnp.stack([(1j * steps @ waves.T) ** j / factorial(j) for j in range(terms + 2)])
    along = jnp.einsum("cxh,jrh->cjrx", face_terms, taylor).real
    exponents, rule = zeta_rule(terms, _RAYS)
    table = np.zeros((terms, terms, terms, _RAYS))
    table[tuple(exponents.T)] = rule
    weights = -jnp.einsum("abjr,tsjrx->abtsx", table, _series(wavenumbers, along, (steps**2).sum(axis=1)))
    # The even parts are smooth, and add their values at r = 0.
    (above, below), normal_square = wavenumbers, 1 + (along[1:, 0, 0] ** 2).sum(axis=0)
    weights = weights.at[0, 0, 0, 1].add(1j * (above - below) / (4 * pi))
    weights = weights.at[0, 0, 1, 0].add(1j * (above**3 - below**3) * normal_square / (12 * pi))
    by_x, by_y = (_derivatives(phase, count, terms) for phase in bloch * periods)
    half = jnp.einsum("abtsij,aip->jtispb", weights.reshape(terms, terms, 2, 2, count, count), by_x)
    return jnp.einsum("jtispb,bjq->tijspq", half, by_y).reshape(2 * count**2, -1)
