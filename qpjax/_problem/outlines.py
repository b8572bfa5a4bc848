"""The cross-section of ridges with corners, as chains of segments, and the rules that keep those apart.

A point is the complex number x + i z, in periods.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.trees import namespace
from qpjax._problem.faces import Faces
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.parts import part_gaps
from qpjax._problem.rules import Rule

_WIDEST = 2.5  # periods that one segment may span,
_IMAGES = np.arange(-2, 3)  # so that it can meet only these images of another, counted from the nearest
_SHRINK = 1e-11  # polygons are shrunk by this much, so that they may touch
_TOUCHING = 1e-13
_ASIDE = 2.718e-13  # by which a point is moved off the vertical through any corner
_SAMPLES_PER_WAVE = 64  # of a smooth ridge

Points = Complex[Array, "..."]


class Shapes(NamedTuple):
    """All that a stack's cross-section depends on. Its *outlines* are the faces, and then the rods."""

    period: Float[Array, ""]
    faces: Faces
    inclusions: tuple[Inclusion, ...]

    @property
    def outlines(self) -> int:
        return len(self.faces.orders) + len(self.inclusions)

    def rod(self, outline: int) -> Inclusion | None:
        rod = outline - len(self.faces.orders)
        return self.inclusions[rod] if rod >= 0 else None

    def name(self, outline: int) -> str:
        rod = outline - len(self.faces.orders)
        return f"inclusion {rod}" if rod >= 0 else f"interface {outline}"

    def place(self, point: Points) -> str:
        x, z = (round(float(part), 9) * float(self.period) + 0 for part in (point.real, point.imag))
        return f"(x, z) = ({x:.6g}, {z:.6g})"

    def corners(self, outline: int) -> Complex[Array, " corners"] | None:
        """Return the corners of a profile or a polygon."""
        shape = self.rod(outline) or self.faces.profile(outline)
        if shape is None or shape.points is None:
            return None
        return shape.points[:, 0] / self.period + 1j * (shape.points[:, 1] / self.period)

    def chords(self, outline: int, corners: Points) -> Points:
        """Return the edges from these corners of an outline. A profile closes a period on, and a polygon on itself."""
        return namespace(corners).diff(corners, append=corners[:1] + (self.rod(outline) is None))

    def circle(self, outline: int) -> tuple[Points, Float[Array, ""]] | None:
        """Return the centre and the radius of a circle."""
        if (rod := self.rod(outline)) is None or rod.circle is None:
            return None
        return (rod.circle[0] + 1j * rod.circle[1]) / self.period, rod.circle[2] / self.period

    def relief(self, face: int) -> Complex[Array, " samples"]:
        """Return samples of a flat face or of smooth ridges."""
        orders, mean, coefficients = self.faces.harmonics
        s, t = fourier.grid((max(_SAMPLES_PER_WAVE * abs(m) for m, _ in (*self.faces.orders[face], (0, 0))) or 1, 1))
        return s[:, 0] + 1j * (mean[face] + fourier.sample(orders, coefficients[face], s, t)[:, 0]) / self.period


def cross(a: Points, b: Points) -> Float[Array, "..."]:
    return a.real * b.imag - a.imag * b.real


def area(polygon: Complex[Array, " corners"]) -> Float[Array, ""]:
    """Return the area, which is negative if the corners go clockwise."""
    return cross(polygon[:-1] - polygon[0], polygon[1:] - polygon[0]).sum() / 2


def from_segment(offset: Points, chord: Points) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the distance of a point from a segment, and the share of the way along it at which it comes nearest.

    `offset` runs from the start of the segment to the point.
    """
    square = chord.real**2 + chord.imag**2
    share = namespace(offset, chord).clip((offset * chord.conj()).real / (square + (square == 0)), 0, 1)
    return abs(offset - share * chord), share


def nearest_images(offset: Points) -> Points:
    """Return the whole periods, on a new last axis, that may bring the middles of two segments together."""
    return namespace(offset).round(offset.real)[..., None] + _IMAGES


def crossings_above(points: Points, starts: Points, chords: Points) -> Int[Array, "... segments"]:
    """Return how many images of each segment pass over each point, with -1 for one that runs to the left."""
    offset = points[..., None] - starts
    offset = offset[..., None] - nearest_images(offset - chords / 2)
    direction = 1 * (offset.real < chords.real[:, None]) - 1 * (offset.real < 0)
    return (direction * (direction * cross(chords[:, None], offset) < 0)).sum(axis=-1)


class Segments(NamedTuple):
    starts: Complex[Array, " segments"]
    chords: Complex[Array, " segments"]
    radii: Float[Array, " segments"]  # a circle is one segment of no length, with a radius
    owners: Int[np.ndarray, " segments"]
    following: Int[np.ndarray, " segments"]
    turns: Int[np.ndarray, " segments"]  # 1 where a face closes on its first point


def _shrunk(polygon: Complex[Array, " corners"]) -> Complex[Array, " corners"]:
    xp = namespace(polygon)
    ahead = xp.roll(polygon, -1) - polygon
    ahead, behind = ahead / abs(ahead), xp.roll(ahead / abs(ahead), 1)
    return polygon + _SHRINK * xp.sign(area(polygon)) * 1j * (ahead + behind) / (
        1 + (ahead * behind.conj()).real + 1e-9
    )


def _checked(shapes: Shapes) -> tuple[list[int], Int[np.ndarray, "outlines outlines"]]:
    """Return the outlines that have a neighbour to keep clear of, and how: -1 not at all, 1 under it, 0 not under it.

    To lie under a rod is to lie inside it.
    """
    faces, rods = (
        len(shapes.faces.orders),
        [(len(shapes.faces.orders) + j, rod) for j, rod in enumerate(shapes.inclusions)],
    )
    pairs = {(i, j): 0 for i, first in rods for j, second in rods if first.layer == second.layer}
    ordered = [(face, face + 1) for face in range(faces - 1) if shapes.faces.has_profile[face : face + 2].count(True)]
    ordered += [(rod.layer - 1, i) for i, rod in rods if rod.layer] + [
        (i, rod.layer) for i, rod in rods if rod.layer < faces
    ]
    crossed = np.flatnonzero(shapes.faces.varies_along_y)  # a plane parts these from all the rest
    for upper, lower in (pair for pair in ordered if not np.isin(pair, crossed).any()):
        pairs |= {(upper, lower): 0, (lower, upper): int(upper < faces)}
    pairs |= {(face, face): 0 for face in range(faces) if shapes.faces.has_profile[face]}
    outlines = sorted({i for i, _ in pairs})
    return outlines, np.array([[pairs.get((i, j), -1) for j in outlines] for i in outlines])


def segments_of(shapes: Shapes, outlines: list[int], is_shrunk: bool = True) -> Segments:
    xp, chains, radii = namespace(shapes), [], []
    for outline in outlines:
        corners, circle = shapes.corners(outline), shapes.circle(outline)
        if corners is None:
            corners = shapes.relief(outline) if circle is None else xp.reshape(circle[0], 1)
        elif shapes.rod(outline) and is_shrunk:
            corners = _shrunk(corners)
        chains.append(corners)
        radii.append(0.0 if circle is None else circle[1])
    sizes = np.array([len(chain) for chain in chains])
    owners, lasts, starts = np.arange(len(sizes)).repeat(sizes), np.cumsum(sizes) - 1, xp.concatenate(chains)
    following, turns = np.arange(len(owners)) + 1, np.zeros(len(owners), int)
    following[lasts], turns[lasts] = lasts + 1 - sizes, [shapes.rod(outline) is None for outline in outlines]
    return Segments(starts, starts[following] + turns - starts, xp.asarray(radii)[owners], owners, following, turns)


def _clashes(shapes: Shapes) -> tuple[Bool[Array, "segments segments images"], Points]:
    """Return where a segment crosses another, or starts on it, and the point at which it does."""
    outlines, relations = _checked(shapes)
    starts, chords, radii, owners, following, turns = segments_of(shapes, outlines)
    xp, own, other = namespace(starts), chords[:, None, None], chords[:, None]
    images = nearest_images((starts + chords / 2)[:, None] - (starts + chords / 2))
    offset, index = (starts[:, None] - starts)[..., None] - images, np.arange(len(starts))
    is_same = (index[:, None] == index)[..., None] & (images == 0)
    is_next = (index[:, None] == following)[..., None] & (images == -turns[:, None])
    is_last = (following[:, None] == index)[..., None] & (images == turns[:, None, None])
    touches = ~(from_segment(offset, other)[0] > (radii[:, None] + radii)[..., None] + _TOUCHING) & ~is_same & ~is_next
    before, after = cross(other, offset), cross(other, offset + own)
    first, second, least = cross(own, offset), cross(own, offset - other), _TOUCHING / 100 * abs(own) * abs(other)
    crosses = (before * after < 0) & (first * second < 0) & (abs(before - after) > 100 * least)
    crosses &= ~is_same & ~is_next & ~is_last
    points = starts[:, None, None] + own * xp.where(crosses, before / xp.where(crosses, before - after, 1), 0)
    return (touches | crosses) & (relations[owners][:, owners] >= 0)[..., None], points


def _explain_clash(shapes: Shapes, entry: int) -> str:
    (clashes, points), outlines = _clashes(shapes), _checked(shapes)[0]
    index, segments = np.unravel_index(entry, clashes.shape), segments_of(shapes, outlines)
    first, second = sorted(outlines[segments.owners[i]] for i in index[:2])
    place = points[index]
    if segments.radii[index[0]] == 0 < segments.radii[index[1]]:
        place = segments.starts[index[1]]
    where, name = shapes.place(place), shapes.name(second).capitalize()
    if first == second:
        return f"{name} crosses or touches itself, or its copy in the next period, near {where}. Move its points apart."
    if not (rod := shapes.rod(second)):
        return (
            f"Interfaces {first} and {second} cross or touch at {where}. Move them apart. For ridges that stand on "
            "another medium, use an Inclusion that rests on the face."
        )
    cure = "Only a polygon may touch, so leave a gap round a circle." if segments.radii[list(index[:2])].any() else ""
    if shapes.rod(first):
        return f"{name} overlaps {shapes.name(first)} near {where}. Move them apart. {cure}".strip()
    return (
        f"{name} leaves layer {rod.layer}: it crosses interface {first} near {where}. Move or shrink it. {cure}".strip()
    )


def _are_in_order(shapes: Shapes) -> Bool[Array, "outlines outlines"]:
    """Return whether one point of each outline lies on the right side of each other, by the crossings above it."""
    outlines, relations = _checked(shapes)
    starts, chords, _, owners, _, _ = segments_of(shapes, outlines)
    points = starts[np.searchsorted(owners, np.arange(len(outlines)))] + _ASIDE
    crossings = crossings_above(points, starts, chords)
    windings = abs(crossings @ (owners[:, None] == np.arange(len(outlines))).astype(int))
    return (windings == relations) | (relations < 0) | np.eye(len(outlines), dtype=bool)


def _explain_order(shapes: Shapes, entry: int) -> str:
    outlines = _checked(shapes)[0]
    first, second = sorted(outlines[i] for i in divmod(entry, len(outlines)))
    if not (rod := shapes.rod(second)):
        return f"Interfaces {first} and {second} are in the wrong order. List interfaces from the top down."
    if shapes.rod(first):
        return f"Of {shapes.name(first)} and {shapes.name(second)}, one lies inside the other. Rods cannot be nested."
    return (
        f"{shapes.name(second).capitalize()} lies outside layer {rod.layer}, on the other side of interface {first}. "
        "Layer 0 is the top one, and layer j lies above interface j."
    )


def _have_fit_lengths(shapes: Shapes) -> Bool[Array, " segments"]:
    _, chords, radii, *_ = segments_of(shapes, _checked(shapes)[0], is_shrunk=False)
    return (abs(chords) + radii > 100 * _SHRINK) & (abs(chords.real) <= _WIDEST)


def _explain_length(shapes: Shapes, entry: int) -> str:
    outlines = _checked(shapes)[0]
    starts, chords, _, owners, *_ = segments_of(shapes, outlines, is_shrunk=False)
    name, where = shapes.name(outlines[owners[entry]]).capitalize(), shapes.place(starts[entry])
    if abs(chords[entry]) < 1:
        return f"{name} repeats its corner at {where}. List each once: the outline closes by itself."
    return (
        f"{name} has an edge from {where} that spans {abs(chords[entry].real):.3g} periods, and the limit is "
        f"{_WIDEST}. The points are lengths, in the unit of the period."
    )


def _are_parted(shapes: Shapes) -> Bool[Array, "faces parts"]:
    """Return whether a plane lies between each doubly periodic face and each profile or layer of rods."""
    is_ridge = np.isin(np.arange(2 * len(shapes.faces.orders) + 1), [2 * rod.layer for rod in shapes.inclusions])
    is_ridge[1::2] = shapes.faces.has_profile
    return (part_gaps(shapes.faces, shapes.inclusions)[1::2] > 0) | ~(shapes.faces.varies_along_y[:, None] & is_ridge)


def _explain_parting(shapes: Shapes, entry: int) -> str:
    face, part = divmod(entry, 2 * len(shapes.faces.orders) + 1)
    other = f"interface {part // 2}" if part % 2 else f"the rods of layer {part // 2}"
    return (
        f"Interface {face} varies along y, so a plane must lie between it and {other}, in the order in which they are "
        "listed. Move them apart, or keep only the orders (m, 0)."
    )


def outline_rules(shapes: Shapes) -> Iterator[Rule]:
    """Yield the rules that no profile or rod meets itself or a neighbour, and that each lies where it is listed."""
    yield Rule(shapes, _have_fit_lengths, _explain_length)
    yield Rule(shapes, lambda shapes: ~_clashes(shapes)[0], _explain_clash)
    yield Rule(shapes, _are_in_order, _explain_order)
    if shapes.faces.varies_along_y.any():
        yield Rule(shapes, _are_parted, _explain_parting)
