"""Polynomials with *skins*, and the rules that integrate a layer's Green's function against them.

The field is singular at an edge, so polynomials alone converge slowly. A skin is one more function that hugs the
boundary: a sum of high degrees whose values there all add up. Each is about five times thinner than the last.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre

_WIDENING = 2.3  # of the degrees, from one skin to the next


class Family(NamedTuple):
    """Every polynomial up to a degree, and so many skins of each parity."""

    degree: int
    skins: int


def columns_of(
    family: Family, starts: tuple[int, ...] = (0, 1), shift: float = 0.5
) -> Float[np.ndarray, "degrees functions"]:
    """Return orthonormal combinations of orthonormal polynomials, whose square at the boundary goes as n + `shift`.

    Only the degrees start, start + 2, ... are used. The functions are in the order of `ranks_of`.
    """
    widths = (family.degree + 1) * _WIDENING ** np.arange(family.skins)
    n = np.arange(max(family.degree + 1, int(3.2 * widths.max(initial=0))))[:, None]
    (degrees, skins), start = (ranks := ranks_of(family, starts)), np.tile(starts, family.skins)
    columns = 1.0 * (n == degrees)
    columns[:, skins > 0] = (
        ((n >= start) & (n % 2 == start % 2)) * np.sqrt(n + shift) * np.exp(-((n / widths.repeat(len(starts))) ** 2))
    )
    order = np.argsort(~is_in_coarser(family, ranks), kind="stable")  # so that the coarser functions are a family too
    return np.linalg.qr(columns[:, order])[0][:, np.argsort(order)]


def ranks_of(family: Family, starts: tuple[int, ...] = (0, 1)) -> Int[np.ndarray, "2 functions"]:
    """Return each function's degree, which is -1 for a skin; and which skin it is, from 1, or else 0."""
    plain = sorted(degree for start in starts for degree in range(start, family.degree + 1, 2))
    skins = np.arange(1, family.skins + 1).repeat(len(starts))
    return np.array([[*plain, *[-1] * len(skins)], [*[0] * len(plain), *skins]], int)


def is_in_coarser(family: Family, ranks: Int[np.ndarray, "2 functions"]) -> Bool[np.ndarray, " functions"]:
    """Return the functions of the coarser solve. A degree adds only one parity, so it lacks two, and the last skin."""
    return (ranks[0] <= family.degree - 2) & (ranks[1] < max(family.skins, 1))


def parities_of(columns: Float[np.ndarray, "degrees functions"]) -> Int[np.ndarray, " functions"]:
    return abs(columns).argmax(axis=0) % 2


def gauss_panels(edges: Sequence[float] | np.ndarray, count: int) -> tuple[Float[np.ndarray, " nodes"], np.ndarray]:
    """Return Gauss's nodes and weights on each interval between some edges."""
    (x, w), starts, lengths = legendre.leggauss(count), np.array(edges[:-1])[:, None], np.diff(edges)[:, None]
    return (starts + lengths * (x + 1) / 2).ravel(), (lengths * w / 2).ravel()


def values_at(family: Family, z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "... functions"]:
    """Return the functions, which are orthonormal on [0, 1]."""
    columns = columns_of(family)
    return legendre.legvander(2 * z - 1, len(columns) - 1) @ (
        columns * np.sqrt(2 * np.arange(len(columns)) + 1)[:, None]
    )


class VerticalRule(NamedTuple):
    """Integrals over a layer of unit thickness. The field is tested with one family, and the current is of another."""

    offsets: Float[np.ndarray, " nodes"]
    tests: Float[np.ndarray, "nodes tests"]  # weights that integrate f(z), given at the offsets, against each function
    sources: Float[np.ndarray, "nodes sources"]
    pairs: Float[np.ndarray, "nodes tests sources"]  # and f(z - z') over z > z' against two
    overlaps: Float[np.ndarray, "tests sources"]
    test_signs: Float[np.ndarray, " tests"]  # by which each changes as the layer is turned over
    source_signs: Float[np.ndarray, " sources"]


@lru_cache(maxsize=16)
def vertical_rule(sources: Family, tests: Family | None = None) -> VerticalRule:
    tests = tests or sources
    sizes, graded = [len(columns_of(family)) for family in (tests, sources)], 4.0 ** np.arange(-12, 0)
    offsets, weights = gauss_panels([0, *graded, 0.5, *(1 - graded[:-7:-1]), 1], max(10, tests.degree + 3))
    x, inner = gauss_panels([0, 1], sum(sizes) // 2 + 1)
    lower = (1 - offsets)[:, None] * x
    targets = values_at(tests, lower + offsets[:, None]) * (np.outer(weights * (1 - offsets), inner))[..., None]
    return VerticalRule(
        offsets,
        tests=weights[:, None] * values_at(tests, offsets),
        sources=weights[:, None] * values_at(sources, offsets),
        pairs=targets.swapaxes(1, 2) @ values_at(sources, lower),
        overlaps=(values_at(tests, x).T * inner) @ values_at(sources, x),
        test_signs=1.0 - 2 * parities_of(columns_of(tests)),
        source_signs=1.0 - 2 * parities_of(columns_of(sources)),
    )


def folded(
    rule: VerticalRule, kernel: Complex[Array, "... nodes"]
) -> tuple[Complex[Array, "... tests sources"], Array]:
    """Return the matrices of kernel(|z - z'|), and of that times the sign of z - z'."""
    half = jax.lax.complex(*(jnp.tensordot(part, rule.pairs, 1) for part in (kernel.real, kernel.imag)))
    signs = rule.test_signs[:, None] * rule.source_signs
    return half * (1 + signs), half * (1 - signs)
