"""Polynomials on an ellipse or a rectangle, and their Fourier transforms.

They are Zernike's on the unit disc, or products of Legendre's on the square of side 2, with skins. Each is even or odd
about both axes, and is multiplied by i for each axis about which it is odd, so that its transform is real. A function
is built from one-dimensional *lines*: two of them on a rectangle, and one with an angular harmonic on an ellipse.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int
from numpy.polynomial import legendre

from qpjax._numerics.series import chebyshev_basis, chebyshev_fit, chebyshev_nodes, legendre_values
from qpjax._numerics.trees import namespace
from qpjax._numerics.trigonometry import cos_sin
from qpjax._sections.volume.polynomial.families import Family, columns_of, is_in_coarser, parities_of, ranks_of

_SMALL = 1e-5  # an argument below which a transform on the disc is its Taylor series


@dataclass(frozen=True)
class Basis:
    is_round: bool
    degrees: tuple[int, int]  # along the two axes; the same for an ellipse
    skins: int

    @cached_property
    def _families(self) -> list[tuple[Family, tuple[int, ...]]]:
        if not self.is_round:
            return [(Family(degree, self.skins), (0, 1)) for degree in self.degrees]
        degree = self.degrees[0]  # the high harmonics are weak, and need no skin
        return [(Family(degree, self.skins * (m <= max(2, degree - 3))), (m,)) for m in range(degree + 1)]

    @cached_property
    def lines(self) -> Float[np.ndarray, "degrees lines"]:
        """Each line's combination of polynomials."""
        parts = [columns_of(family, starts, 1 if self.is_round else 0.5) for family, starts in self._families]
        return np.hstack([np.pad(part, [(0, max(map(len, parts)) - len(part)), (0, 0)]) for part in parts])

    @cached_property
    def _ranks(self) -> list[Int[np.ndarray, "2 lines"]]:
        return [ranks_of(*pair) for pair in self._families]

    @cached_property
    def factors(self) -> Int[np.ndarray, "2 functions"]:
        """Each function's two lines; or its line and its harmonic, which is negative for a sine."""
        counts = [ranks.shape[1] for ranks in self._ranks]
        if self.is_round:
            harmonics = np.arange(len(counts)).repeat(counts).tolist()
            return np.array([(line, signed) for line, m in enumerate(harmonics) for signed in sorted({m, -m})]).T
        # Every pair: a basis that is cut at a total degree lacks some gradients, and converges far more slowly.
        return np.indices(counts).reshape(2, -1) + np.array([[0], [counts[0]]])

    @cached_property
    def is_in_coarser(self) -> Bool[np.ndarray, " functions"]:
        lines = np.concatenate(
            [is_in_coarser(family, ranks) for (family, _), ranks in zip(self._families, self._ranks)]
        )
        first, second = self.factors
        if self.is_round:
            return lines[first] & (abs(second) <= self.degrees[0] - 2)
        return lines[first] & lines[second]

    @cached_property
    def parities(self) -> Int[np.ndarray, "2 functions"]:
        """1 where a function is odd about the first axis, and the second."""
        if not self.is_round:
            return parities_of(self.lines)[self.factors]
        return np.array([(self.factors[1] + (self.factors[1] < 0)) % 2, self.factors[1] < 0])

    @cached_property
    def is_last(self) -> Bool[np.ndarray, " functions"]:
        """The functions that have one of the last two plain degrees."""
        lines = np.concatenate(
            [ranks[0] > family.degree - 2 for (family, _), ranks in zip(self._families, self._ranks)]
        )
        return lines[self.factors[0]] if self.is_round else lines[self.factors].any(axis=0)

    def __len__(self) -> int:
        return self.factors.shape[1]


def rough_size(is_round: bool, degrees: tuple[int, ...], skins: int) -> float:
    """Return about how many functions a basis has, without making it."""
    if not is_round:
        return (degrees[0] + 1 + 2 * skins) * (degrees[1] + 1 + 2 * skins)
    return (degrees[0] + 1) * (degrees[1] + 2) / 2 + skins * (sum(degrees) - 2)


@lru_cache(maxsize=32)
def basis_of(is_round: bool, degrees: tuple[int, int], skins: int) -> Basis:
    """Return the one basis of these numbers, so that its tables are made once."""
    return Basis(is_round, degrees, skins)


def harmonics_at(
    orders: Int[np.ndarray, " functions"], angles: Float[ArrayLike, " angles"]
) -> Float[Array, "angles functions"]:
    """Return cos(m angle), or sin(-m angle) for a negative m, with a mean square of 1."""
    xp, every = namespace(angles), np.arange(orders.min(), orders.max() + 1)
    waves = xp.cos(abs(every) * xp.asarray(angles)[:, None] - np.pi / 2 * (every < 0)) * np.where(every, 2**0.5, 1)
    return waves[:, orders - orders.min()]


def _projections(basis: Basis, x: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes lines"]:
    """Return the functions whose one-dimensional transforms are those of the lines. On the disc, they are shadows."""
    n = np.arange(len(basis.lines))
    if basis.is_round:
        return 2 / np.sqrt(np.pi * (n + 1)) * np.sin((n + 1) * np.arccos(x)[:, None]) @ basis.lines
    return legendre.legvander(x, n[-1]) * np.sqrt(n + 0.5) @ basis.lines


class LineRule(NamedTuple):
    """The transform of each line at u is cos(u nodes) @ even + sin(u nodes) @ odd."""

    nodes: Float[np.ndarray, " nodes"]
    even: Float[np.ndarray, "nodes lines"]
    odd: Float[np.ndarray, "nodes lines"]

    def __call__(self, u: Float[Array, " orders"]) -> Float[Array, "orders lines"]:
        cos, sin = cos_sin(u[:, None] * self.nodes)
        return cos @ self.even + sin @ self.odd


@lru_cache(maxsize=32)
def line_rule(basis: Basis, largest: float) -> LineRule:
    """Return a rule for arguments up to `largest`."""
    count = ceil((largest + len(basis.lines)) / 4 + largest ** (1 / 3) + 3)
    if basis.is_round:
        angles = np.pi * np.arange(1, count + 1) / (2 * count + 1)
        nodes, weights = np.cos(angles), np.pi / (2 * count + 1) * np.sin(angles)
    else:
        nodes, weights = (part[count:] for part in legendre.leggauss(2 * count))
    summed, is_odd = 2 * weights[:, None] * _projections(basis, nodes), parities_of(basis.lines)
    return LineRule(nodes, summed * (1 - is_odd), summed * is_odd)


def transforms(
    basis: Basis, rule: LineRule, u: Float[Array, " orders"], v: Float[Array, " orders"]
) -> Float[Array, "orders functions"]:
    """Return the integral of each function times exp(-i (u x + v y)) over the unit shape."""
    first, second = basis.factors
    if not basis.is_round:
        return rule(u)[:, first] * rule(v)[:, second]
    is_small = u**2 + v**2 < _SMALL**2
    x = jnp.where(is_small, 1, u)
    polar = rule(jnp.sqrt(x**2 + v**2))[:, first] * harmonics_at(second, jnp.arctan2(v, x))
    # Near zero a line of harmonic m goes as the radius to the power m, and nothing needs the angle.
    zeroth, linear, square = (rule.nodes**n @ (rule.odd if n % 2 else rule.even)[:, first] for n in range(3))
    monomials = jnp.stack([-2 * u * v, 2 * v, -(u**2 + v**2) / 2**0.5, 2 * u, v**2 - u**2], axis=1) / 2**0.5
    series = monomials[:, np.clip(second, -2, 2) + 2] * jnp.where(second % 2, linear, square) * (abs(second) <= 2)
    return jnp.where(is_small[:, None], series + zeroth * (second == 0), polar)


def values_in(
    basis: Basis, x: Float[Array, " points"], y: Float[Array, " points"]
) -> Complex[Array, "points functions"]:
    """Return the functions at points within the unit shape, or on its outline."""
    (first, second), count = basis.factors, len(basis.lines)
    if not basis.is_round:
        lines = lambda t: legendre_values(t, count).T @ (basis.lines * np.sqrt(np.arange(count) + 0.5)[:, None])
        return lines(x)[:, first] * lines(y)[:, second] * 1j ** basis.parities.sum(axis=0)
    x = jnp.where(x**2 + y**2 < _SMALL**4, _SMALL**2, x)
    radial = chebyshev_basis(jnp.sqrt(x**2 + y**2), count)[0].T @ _zernike_series(basis)
    return radial[:, first] * harmonics_at(second, jnp.arctan2(y, x)) * 1j ** (second % 2)


@lru_cache(maxsize=8)
def _zernike_series(basis: Basis) -> Float[np.ndarray, "terms lines"]:
    """Return the Chebyshev series in the radius of each line on the disc."""
    count, (lines, harmonics) = len(basis.lines), basis.factors
    r, n, values = chebyshev_nodes(count)[:, None], np.arange(count), np.zeros(basis.lines.shape)
    for line, m in zip(lines, abs(harmonics)):
        polynomials = r**m * scipy.special.eval_jacobi(np.maximum(n - m, 0) // 2, 0, m, 2 * r**2 - 1)
        values[:, line] = polynomials * np.sqrt((n + 1) / np.pi) @ basis.lines[:, line]
    return chebyshev_fit(count) @ values
