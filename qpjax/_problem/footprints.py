"""Ellipses and rectangles seen from above, and the gaps between them. All takes NumPy or JAX arrays.

Two convex shapes are as far apart as their shadows are, along the best direction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.spectra import square_of
from qpjax._numerics.trees import namespace, pick
from qpjax._problem.pillar import Pillar

_DIRECTIONS = np.exp(2j * np.pi * np.arange(192) / 192)
_NEIGHBOURS = 12  # for each shape, on average, whose gaps are measured; the rest are bounded by circles
_QUARTERS = 1j ** np.arange(4)


class Footprints(NamedTuple):
    """Points of the plane are complex numbers."""

    centres: Complex[Array, "*shapes"]
    halves: Float[Array, "*shapes 2"]
    turns: Complex[Array, "*shapes"]  # the direction of the first axis
    is_round: Bool[Array, "*shapes"]

    def shadows(self, directions: Complex[Array, "*shapes directions"]) -> Float[Array, "*shapes directions"]:
        """Return how far each shape reaches from its centre."""
        xp, own = namespace(self, directions), directions * self.turns.conj()[..., None]
        x, y = own.real * self.halves[..., :1], own.imag * self.halves[..., 1:]
        return xp.where(self.is_round[..., None], xp.sqrt(x**2 + y**2), abs(x) + abs(y))

    @property
    def radii(self) -> Float[Array, "*shapes"]:
        return namespace(self).where(self.is_round, self.halves.max(axis=-1), (self.halves**2).sum(axis=-1) ** 0.5)


def footprints_of(pillars: Sequence[Pillar]) -> Footprints:
    xp, kinds = namespace(pillars), np.array([pillar._kind for pillar in pillars])
    rows = xp.stack([pillar._numbers[np.array([0, 1, 2, -1])] for pillar in pillars])
    angles = xp.stack([pillar.angle_deg for pillar in pillars]) * (kinds != "circle")
    halves = rows[:, 2:] / (1 + (kinds == "rectangle"))[:, None]
    return Footprints(rows[:, 0] + 1j * rows[:, 1], halves, xp.exp(1j * np.pi / 180 * angles), kinds != "rectangle")


def reduced(lattice: Float[Array, "2 2"]) -> Complex[Array, "2"]:
    """Return the two shortest vectors of a lattice, by Lagrange's reduction."""
    xp, (first, second) = namespace(lattice), lattice[:, 0] + 1j * lattice[:, 1]
    for _ in range(4):
        first, second = second - xp.round((second / first).real) * first, first
    return xp.stack([first, second])


def nearest_copies(
    offsets: Complex[Array, "..."], vectors: Complex[Array, "2"], rings: int
) -> Complex[Array, "... copies"]:
    """Return some offsets, moved by lattice vectors into the cells round the origin. The middle one is in its own."""
    xp, (first, second) = namespace(offsets, vectors), vectors
    s, t = (offsets / second).imag / (first / second).imag, (offsets / first).imag / (second / first).imag
    return (offsets - xp.round(s) * first - xp.round(t) * second)[..., None] + square_of(rings) @ vectors


def _directions(
    first: Footprints, second: Footprints, offsets: Complex[Array, " pairs"]
) -> Complex[Array, "pairs directions"]:
    xp = namespace(first, offsets)
    line = xp.where(offsets == 0, 1, offsets)[:, None]
    return xp.concatenate(
        [line / abs(line) * _DIRECTIONS, *(one.turns[:, None] * _QUARTERS for one in (first, second))], axis=1
    )


def separations(first: Footprints, second: Footprints, offsets: Complex[Array, " pairs"]) -> Float[Array, " pairs"]:
    """Return the distance between shapes whose centres are so far apart. It is negative if they overlap."""
    directions = _directions(first, second, offsets)
    return ((offsets[:, None] * directions.conj()).real - first.shadows(directions) - second.shadows(directions)).max(
        axis=1
    )


def margins(first: Footprints, second: Footprints, offsets: Complex[Array, " pairs"]) -> Float[Array, "2 pairs"]:
    """Return the least and the most by which the first of two shapes reaches beyond the second."""
    directions = _directions(first, second, offsets)
    beyond = first.shadows(directions) - second.shadows(directions) - (offsets[:, None] * directions.conj()).real
    return namespace(beyond).stack([beyond.min(axis=1), beyond.max(axis=1)])


def gaps_between(shapes: Footprints, lattice: Float[Array, "2 2"]) -> Float[Array, " gaps"]:
    """Return the gaps between the nearest of some shapes and their copies, and then lower bounds on all other gaps."""
    xp, vectors, (first, second) = namespace(shapes, lattice), reduced(lattice), np.triu_indices(len(shapes.centres))
    shapes = shapes._replace(is_round=xp.asarray(shapes.is_round))
    offsets, radii = nearest_copies(shapes.centres[second] - shapes.centres[first], vectors, 2), shapes.radii
    is_itself = (first == second)[:, None] & ~square_of(2).any(axis=1)
    bounds = xp.where(is_itself, np.inf, abs(offsets + is_itself) - (radii[first] + radii[second])[:, None]).ravel()
    order = xp.argsort(bounds)[: _NEIGHBOURS * len(radii) + 1]
    one, other = (pick(shapes, xp.asarray(side)[order[:-1] // offsets.shape[1]]) for side in (first, second))
    far = 2.5 * abs((vectors[0].conj() * vectors[1]).imag) / abs(vectors).max() - 2 * radii.max()
    return xp.concatenate([separations(one, other, offsets.ravel()[order[:-1]]), bounds[order[-1:]], far[None]])


def mismatches(
    shapes: Footprints, first: Int[np.ndarray, " pairs"], second: Int[np.ndarray, " pairs"]
) -> Float[Array, " pairs"]:
    """Return how far two outlines differ in their numbers, over their size."""
    one, other = pick(shapes, first), pick(shapes, second)
    moved = abs(one.centres - other.centres) + abs(one.halves - other.halves).sum(axis=1)
    return moved / one.halves.min(axis=1) + abs(one.turns - other.turns) + (one.is_round != other.is_round)
