"""The sum over the highest orders, which converges slowly because a current jumps at its shape's wall.

A smooth *window* in |kappa| splits the sum. The part above it, the *tail*, is short-ranged in space. If its range is
under the gap to the next shape, its sum over the lattice equals its integral over the plane of kappa, and that is a
property of one shape. Beyond the guided modes the Green's function is smooth in |kappa|, so a few *nodes* serve all
orders. What remains in the plane are five angular factors, for each node and each pair of functions.
"""

from functools import lru_cache
from math import ceil, log2
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Complex, Float
from numpy.polynomial import chebyshev, legendre

from qpjax._numerics.linalg import real_matmul
from qpjax._numerics.series import chebyshev_basis, chebyshev_fit, chebyshev_nodes
from qpjax._sections.volume.polynomial.families import gauss_panels
from qpjax._sections.volume.polynomial.layered import Blocks
from qpjax._sections.volume.polynomial.outlines import Basis, harmonics_at

Factors = Float[Array, "5 nodes functions functions"]  # with cos^2, cos sin, sin^2, cos and sin of the direction

_FARTHEST = 1e-3  # the root of low / |kappa| beyond which the Green's function is taken as constant
_RAMP_TERMS = 22


class Window(NamedTuple):
    """It falls from `low` to `high`. The interpolation is in the root of low / |kappa|."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    ramp: Float[ArrayLike, " terms"]
    fit: Float[ArrayLike, "nodes nodes"]  # from values at the nodes to Chebyshev's coefficients

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        return self.low / (_FARTHEST + (1 - _FARTHEST) * (chebyshev_nodes(len(self.fit)) + 1) / 2) ** 2  # type: ignore[arg-type]

    def left_out(self, kappa: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the share of an order that the tail holds."""
        x = jnp.clip(2 * (kappa - self.low) / (self.high - self.low) - 1, -1, 1)
        return jnp.polyval(jnp.asarray(self.ramp), x, unroll=_RAMP_TERMS)

    def interpolation(self, kappa: Float[Array, "..."]) -> Float[Array, "nodes ..."]:
        """Return the weight of each node."""
        root = jnp.sqrt(self.low / jnp.maximum(kappa, self.low))
        x = 2 * (jnp.maximum(root, _FARTHEST) - _FARTHEST) / (1 - _FARTHEST) - 1
        return jnp.tensordot(jnp.asarray(self.fit).T, chebyshev_basis(x, len(self.fit))[0], 1)  # type: ignore[arg-type]


@lru_cache(maxsize=16)
def window_shape(
    reach: float, nodes: int, used: int
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "nodes nodes"]]:
    """Return the `ramp`, an integrated Kaiser window that leaves about exp(-reach) beyond its range; and the `fit`."""
    kaiser = chebyshev.Chebyshev.interpolate(lambda x: np.i0(reach * np.sqrt(1 - x * x)) - 1, _RAMP_TERMS - 2)
    ramp = kaiser.integ(lbnd=-1)
    return chebyshev.cheb2poly(np.asarray(ramp.coef, float) / float(ramp(1)))[::-1], chebyshev_fit(nodes) * (
        np.arange(nodes) < used
    )[:, None]


def angular(cos: Float[Array, "..."], sin: Float[Array, "..."]) -> Float[Array, "5 ..."]:
    return jnp.stack([cos * cos, cos * sin, sin * sin, cos, sin])


class TailRule(NamedTuple):
    """Weights that integrate a slow function of u > 0 against the transforms of two lines."""

    arguments: Float[np.ndarray, " arguments"]
    weights: Float[np.ndarray, "arguments lines lines"]


def _bessels(
    basis: Basis, u: Float[np.ndarray, " arguments"], is_regular: bool
) -> Float[np.ndarray, "arguments lines"]:
    """Return the transforms of the lines, or their partners of the second kind. On the disc they are times sqrt(u)."""
    n = np.arange(len(basis.lines))
    order, scale = (n + 1, 2 * np.sqrt(np.pi * (n + 1))) if basis.is_round else (n + 0.5, np.sqrt(np.pi * (2 * n + 1)))
    values = (scipy.special.jv if is_regular else scipy.special.yv)(order, u[:, None]) / np.sqrt(u)[:, None]
    return values * scale * (-1.0) ** (n // 2) @ basis.lines


@lru_cache(maxsize=16)
def tail_rule(basis: Basis, least: float, most: float, count: int) -> TailRule:
    """Return the rule for a window that lies between two arguments, with `count` nodes in each octave.

    Far out, a product of two Bessel functions is a slow half, (JJ + YY) / 2, and a half that oscillates. That
    integrates to nothing, so it is faded away.
    """
    edge = 44 + 1.2 * len(basis.lines)
    octaves = np.append(0, np.geomspace(least, edge, max(ceil(log2(edge / least)), 1) + 1))
    fine, fine_weights = gauss_panels(np.union1d(octaves, np.linspace(0, edge, ceil(edge / 5))), 10)
    top = max(edge, most)
    middle = gauss_panels(np.geomspace(edge, top, ceil(log2(top / edge)) + 1), count)
    t, far_weights = gauss_panels([0, 0.06, 0.25, 0.55, 1], count)
    u, weights = (
        np.concatenate(parts) for parts in zip((fine, fine_weights), middle, (top / t**2, 2 * top * far_weights / t**3))
    )

    is_far = u > edge - 34
    regular, other = _bessels(basis, u, True), _bessels(basis, u[is_far], False)
    fade = (is_far * scipy.special.erfc((edge - 17 - u) / 4.5) / 4)[:, None, None]
    products = (1 - fade) * regular[:, :, None] * regular[:, None]
    products[is_far] += fade[is_far] * other[:, :, None] * other[:, None]
    products *= weights[:, None, None]

    # Up to the edge the slow function is interpolated, octave by octave.
    nodes, octave = gauss_panels(octaves, count)[0], np.searchsorted(octaves, fine) - 1
    local = 2 * (fine - octaves[octave]) / np.diff(octaves)[octave] - 1
    spread = legendre.legvander(local, count - 1) @ np.linalg.inv(
        legendre.legvander(legendre.leggauss(count)[0], count - 1)
    )
    spread = (spread[:, None] * (octave[:, None] == np.arange(len(octaves) - 1))[..., None]).reshape(len(fine), -1)
    return TailRule(
        np.append(nodes, u[len(fine) :]),
        np.concatenate([np.tensordot(spread.T, products[: len(fine)], 1), products[len(fine) :]]),
    )


def tail_factors(basis: Basis, rule: TailRule, window: Window, halves: Float[Array, "2"], angles: int) -> Factors:
    """Return a shape's tail, along its own axes. An ellipse takes so many `angles` in a quadrant, and a circle none."""
    x, y = basis.parities[:, :, None] ^ basis.parities[:, None]
    is_even = 2 * x + y == np.array([0, 3, 0, 2, 1])[:, None, None, None]
    return _over_quadrant(basis, rule, window, halves, angles) * is_even


def _over_quadrant(basis: Basis, rule: TailRule, window: Window, halves: Float[Array, "2"], angles: int) -> Factors:
    (first, second), (u, weights), (a, b) = basis.factors, rule, halves
    radial = lambda kappa: window.left_out(kappa) * window.interpolation(kappa)
    if basis.is_round:
        count = angles or basis.degrees[0] + 2
        angle = np.pi / 2 * (np.arange(count) + 0.5) / count
        x, y = np.cos(angle) / a, np.sin(angle) / b
        size, waves = jnp.sqrt(x**2 + y**2), harmonics_at(second, angle)
        sums = jnp.tensordot(radial(size[: count if angles else 1, None] * u), weights, 1)[:, :, first[:, None], first]
        around = (
            angular(x / size, y / size)[..., None, None] * (waves[:, :, None] * waves[:, None]) / (2 * np.pi * count)
        )
        return (around[:, None] * sums).sum(axis=2) if angles else around.sum(axis=1)[:, None] * sums[:, 0]
    x, y, cut = u[:, None] / a, u / b, second.min()
    size = jnp.sqrt(x**2 + y**2)
    slow = angular(x / size, y / size)[:, None] * radial(size) / np.pi**2
    sums = jnp.einsum("fnuv,uab,vcd->fnabcd", slow, weights[:, :cut, :cut], weights[:, cut:, cut:])
    return sums[:, :, first[:, None], first, second[:, None] - cut, second - cut]


class Moments(NamedTuple):
    """A shape's currents, times the angular factors that go with each of the `Blocks`."""

    along: Complex[Array, "2 functions nodes heights"]  # the part along kappa, as a vector in the plane
    across: Complex[Array, "2 functions nodes heights"]
    tilted: Complex[Array, "2 functions nodes heights"]  # the upward part, times the direction of kappa
    radial: Complex[Array, "functions nodes heights"]  # the part along kappa
    upward: Complex[Array, "functions nodes heights"]


def moments_of(
    factors: Float[Array, "5 functions nodes functions"], currents: Complex[Array, "functions 3 heights"]
) -> Moments:
    cc, cs, ss, c, s = real_matmul(factors, currents).transpose(0, 3, 1, 2, 4)
    along = jnp.stack([cc[0] + cs[1], cs[0] + ss[1]])
    return Moments(along, (cc + ss)[:2] - along, jnp.stack([c[2], s[2]]), c[0] + s[1], cc[2] + ss[2])


def tail_field(blocks: Blocks, moments: Moments) -> Complex[Array, "functions 3 heights"]:
    """Return the field of a tail, given the Green's function at the nodes."""
    times = lambda parts, matrices: jnp.tensordot(
        jnp.concatenate(parts, -2), jnp.concatenate(matrices), ((-2, -1), (0, 2))
    )
    level, upward = times(moments[:3], blocks[:3]), times(moments[3:], blocks[3:])
    return jnp.concatenate([level, upward[None]]).swapaxes(0, 1)


def tail_crossings(
    values: Complex[Array, "nodes faces 2 2 heights"],
    fluxes: Array,
    currents: Complex[Array, "functions 3 heights"],
    moments: Moments,
) -> Complex[Array, "faces 2 terms"]:
    """Return values and fluxes whose products sum to the power that a tail takes through each face."""
    parts, axes = np.array([[0, 0, 1, 1, 0], [0, 0, 0, 0, 1]]), np.array([0, 1, 0, 1, 2])
    value = jnp.einsum("nftl,itl->ftin", values[:, :, *parts], currents[:, axes])
    first = jnp.concatenate([moments.along, moments.across, moments.radial[None]])
    second = jnp.concatenate([moments.tilted, 0 * moments.across, moments.upward[None]])
    flux = jnp.einsum("nftkl,ktinl->ftin", fluxes[:, :, parts[0]], jnp.stack([first, second]))
    return jnp.stack([value, flux], axis=1).reshape(len(value), 2, -1)
