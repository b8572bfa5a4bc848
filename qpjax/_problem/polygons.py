"""Any pillars as polygons, seen from above at some height. All takes NumPy or JAX arrays."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._numerics.spectra import square_of
from qpjax._numerics.trees import namespace
from qpjax._problem.footprints import footprints_of, nearest_copies, reduced
from qpjax._problem.pillar import Pillar

_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


class Polygons(NamedTuple):
    """Points of the plane are complex numbers. A row of corners is padded with its first, and ends with that too."""

    centres: Complex[Array, " pillars"]
    corners: Complex[Array, "pillars corners"]  # from the centre, at the foot
    tapers: Float[Array, " pillars"]

    def at(self, height: Float[ArrayLike, ""]) -> Complex[Array, "pillars corners"]:
        """Return the corners at a share of the way up."""
        return self.corners * (1 + (self.tapers - 1) * height)[:, None]

    @property
    def radii(self) -> Float[Array, " pillars"]:
        return abs(self.corners).max(axis=1) * namespace(self).maximum(self.tapers, 1)


def corner_counts(pillars: Sequence[Pillar], sides: int) -> Int[np.ndarray, " pillars"]:
    return np.array(
        [len(one.points) if one.points is not None else sides if one.rectangle is None else 4 for one in pillars]
    )


def polygons_of(pillars: Sequence[Pillar], sides: int) -> Polygons:
    """Return the polygons. An ellipse has so many `sides`, and keeps its area."""
    xp, counts = namespace(pillars), corner_counts(pillars, sides)
    places = np.where(np.arange(counts.max() + 1) < counts[:, None], np.arange(counts.max() + 1), 0)
    is_listed = np.array([pillar.points is not None for pillar in pillars])
    centres, corners = [], []
    if len(simple := np.flatnonzero(~is_listed)):
        shapes, step = footprints_of([pillars[j] for j in simple.tolist()]), 2 * np.pi / sides
        circle = np.exp(1j * step * places[simple]) * np.sqrt(step / np.sin(step))
        unit = np.where(np.asarray(shapes.is_round)[:, None], circle, _SQUARE[places[simple] % 4])
        centres.append(shapes.centres)
        corners.append(
            (unit.real * shapes.halves[:, :1] + 1j * unit.imag * shapes.halves[:, 1:]) * shapes.turns[:, None]
        )
    for j in np.flatnonzero(is_listed).tolist():
        points = pillars[j]._numbers @ np.array([1, 1j])
        centres.append(points.mean()[None])
        corners.append(((points[places[j]] - points.mean()) * xp.exp(1j * np.pi / 180 * pillars[j].angle_deg))[None])
    order = np.argsort(np.argsort(is_listed, kind="stable"))
    return Polygons(
        xp.concatenate(centres)[order], xp.concatenate(corners)[order], xp.stack([one.taper for one in pillars])
    )


def contains(corners: Complex[Array, "... corners"], points: Complex[Array, "..."]) -> Bool[Array, "..."]:
    """Return whether each point is inside its polygon, by the edges that a ray along x crosses."""
    starts, ends = corners[..., :-1] - points[..., None], corners[..., 1:] - points[..., None]
    is_crossed = ((starts.imag > 0) != (ends.imag > 0)) & (((starts.conj() * ends).imag > 0) == (ends.imag > 0))
    return is_crossed.sum(axis=-1) % 2 == 1


class Neighbours(NamedTuple):
    """The pillars and copies whose bounding circles come nearest to each pillar's."""

    owners: Int[Array, "pillars neighbours"]
    offsets: Complex[Array, "pillars neighbours"]  # from centre to centre
    gaps: Float[Array, "pillars neighbours"]  # between the circles, in rising order


def rings_for(polygons: Polygons, lattice: Float[Array, "2 2"]) -> int:
    """Return how many cells away a copy may lie that reaches a concrete polygon, with room to grow."""
    first, second = reduced(lattice)
    return (
        ceil(2.5 * polygons.radii.max() * max(abs(first), abs(second)) / abs((first.conj() * second).imag) - 0.5) or 1
    )


def neighbours_of(polygons: Polygons, lattice: Float[Array, "2 2"], rings: int, count: int) -> Neighbours:
    xp, (centres, radii) = namespace(polygons, lattice), (polygons.centres, polygons.radii)
    offsets = nearest_copies(centres - centres[:, None], reduced(lattice), rings)
    is_itself = np.eye(len(centres), dtype=bool)[..., None] & ~square_of(rings).any(axis=1)
    gaps = xp.where(is_itself, np.inf, abs(offsets + is_itself + 1e-150) - (radii + radii[:, None])[..., None]).reshape(
        len(centres), -1
    )
    order, rows = xp.argsort(gaps, axis=1)[:, :count], np.arange(len(centres))[:, None]
    return Neighbours(order // offsets.shape[-1], offsets.reshape(gaps.shape)[rows, order], gaps[rows, order])


def topmost(
    polygons: Polygons,
    lattice: Float[Array, "2 2"],
    rings: int,
    points: Complex[Array, " points"],
    heights: Float[Array, " points"],
) -> Int[Array, " points"]:
    """Return the last pillar that holds each point, or -1."""
    offsets = nearest_copies(points[:, None] - polygons.centres, reduced(lattice), rings)
    scales = 1 + (polygons.tapers - 1) * heights[:, None] + 1e-12
    is_inside = contains(polygons.corners[:, None], offsets / scales[..., None]).any(axis=-1)
    return (is_inside * (1 + np.arange(len(polygons.centres)))).max(axis=1) - 1
