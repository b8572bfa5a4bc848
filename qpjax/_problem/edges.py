"""The edges of a cross-section, and the vertices at which they meet.

Which edges there are depends on where rods touch faces and each other. That is read from concrete values, and is then
static. The vertices follow the corners of the shapes, traced or not, for as long as the same things touch.

Media are numbered as the layers are, and then as the rods are.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from qpjax._numerics.trees import namespace
from qpjax._problem.outlines import Shapes, area, from_segment, nearest_images
from qpjax._problem.rules import Rule

WALL = NONE = -1

_CONTACT = 1e-10  # periods


class Edge(NamedTuple):
    """A straight edge between two vertices; or a whole circle, smooth ridge or flat face, which has none."""

    outline: int  # on which it lies
    left: int  # the medium on that side
    right: int
    face: int  # on which it lies, if any
    start: int = NONE
    end: int = NONE
    turns: int = 0  # periods by which the end is shifted
    segment: int = NONE  # of which it is a part, by its first corner
    wall: str = ""  # what a side that is `WALL` is made of, unless that is the backing

    @property
    def is_on_backing(self) -> bool:
        return WALL in (self.left, self.right) and not self.wall


class Contact(NamedTuple):
    """A corner that lies on a segment of a profile or a polygon, which is shifted by some periods."""

    corner: int
    segment: int
    turns: int


class _Corners(NamedTuple):
    """The corners of all profiles and polygons in turn. Each starts a segment."""

    points: Complex[Array, " corners"]
    chords: Complex[Array, " corners"]
    owners: Int[np.ndarray, " corners"]


def _corners_of(shapes: Shapes) -> _Corners:
    xp = namespace(shapes)
    chains = {j: chain for j in range(shapes.outlines) if (chain := shapes.corners(j)) is not None}
    chords = [shapes.chords(j, chain) for j, chain in chains.items()]
    points, chords = (xp.concatenate([np.zeros(0, complex), *parts]) for parts in (chains.values(), chords))
    return _Corners(points, chords, np.repeat(np.array(list(chains), int), [len(chain) for chain in chains.values()]))


@dataclass(frozen=True)
class Graph:
    edges: tuple[Edge, ...]
    merged: tuple[tuple[int, int], ...]  # for each corner, its vertex and the periods by which it lies beyond that
    floors: tuple[int, ...]  # for each vertex, the flat face on which it lies, if any
    contacts: tuple[Contact, ...]
    clockwise: tuple[tuple[int, bool], ...]  # for each polygon, its outline and its direction

    def vertices(self, shapes: Shapes) -> Complex[Array, " vertices"]:
        """Return the mean of the corners that meet at each vertex. On a flat face the height is the face's."""
        points, (vertex, turns) = _corners_of(shapes).points, np.array(self.merged, int).reshape(-1, 2).T
        shares, floors = np.arange(len(self.floors))[:, None] == vertex, np.array(self.floors, int)
        mean = (shares / shares.sum(axis=1, keepdims=True)) @ (points - turns)
        heights = shapes.faces.harmonics.mean[floors] / shapes.period
        return mean.real + 1j * namespace(shapes).where(floors == NONE, mean.imag, heights)

    def chords(self, vertices: Complex[Array, " vertices"]) -> Complex[Array, " edges"]:
        """Return each edge from its start to its end."""
        start, end, turns = np.array([(edge.start, edge.end, edge.turns) for edge in self.edges]).T
        padded = namespace(vertices).append(vertices, 0)
        return padded[end] - padded[start] + turns

    def turned_over(self, faces: int) -> "Graph":
        """Return the graph of the mirror image. Its outlines and floors keep their numbers."""
        medium = lambda j: faces - j if 0 <= j <= faces else j
        face = lambda j: NONE if j == NONE else faces - 1 - j
        edges = (e._replace(left=medium(e.right), right=medium(e.left), face=face(e.face)) for e in self.edges)
        return replace(self, edges=tuple(edges))

    @cached_property
    def spokes(self) -> list[list[tuple[int, int]]]:
        """For each vertex, the edges that leave it (with 1) and those that end at it (with -1)."""
        spokes: list[list[tuple[int, int]]] = [[] for _ in self.floors]
        for j, edge in enumerate(self.edges):
            if edge.start != NONE:
                spokes[edge.start].append((j, 1))
                spokes[edge.end].append((j, -1))
        return spokes


def _contacts(corners: _Corners) -> tuple[list[Contact], list[float]]:
    """Return every corner that lies on a segment, its own two included, and how far along that it is."""
    offset = corners.points[:, None] - corners.points
    images = nearest_images(offset - corners.chords / 2)
    distance, share = from_segment(offset[..., None] - images, corners.chords[:, None])
    found = np.nonzero(distance < _CONTACT)
    contacts = np.column_stack([found[0], found[1], images[found]]).astype(int).tolist()
    return list(map(Contact._make, contacts)), share[found].tolist()


def _merged(points: Complex[Array, " corners"]) -> list[tuple[int, int]]:
    offset = points[:, None] - points
    firsts = [int(row.argmax()) for row in abs(offset - offset.real.round()) < _CONTACT]
    vertices = np.unique(firsts, return_inverse=True)[1].tolist()
    return [(vertex, round(float(offset[j, first].real))) for j, (vertex, first) in enumerate(zip(vertices, firsts))]


def _floors(shapes: Shapes, corners: _Corners, merged: list[tuple[int, int]]) -> dict[int, int]:
    heights, is_curved, floors = shapes.faces.harmonics.mean / shapes.period, shapes.faces.is_curved, {}
    for (vertex, _), point, owner in zip(merged, corners.points, corners.owners):
        for face in (rod.layer - 1, rod.layer) if (rod := shapes.rod(owner)) else ():
            if 0 <= face < len(heights) and not is_curved[face] and abs(point.imag - heights[face]) < _CONTACT:
                floors[vertex] = face
    return floors


def _joined(pieces: list[Edge], layers: int) -> Iterator[Edge]:
    """Yield each edge once. Where a rod lies against a face or another rod, its medium takes the place of the layer."""
    found: dict[tuple[int, ...], Edge] = {}
    for piece in pieces:
        key, back = (piece.start, piece.end, piece.turns), (piece.end, piece.start, -piece.turns)
        if key not in found and back not in found:
            found[key] = piece
            continue
        key, sides = (key, piece[1:3]) if key in found else (back, piece[2:0:-1])
        left, right = (old if 0 <= new < layers else new for old, new in zip(found[key][1:3], sides))
        found[key] = found[key]._replace(left=left, right=right, wall=found[key].wall or piece.wall)
    return (edge for edge in found.values() if edge.left != edge.right)


def graph_of(shapes: Shapes, layers: int) -> Graph:
    """Return the graph of concrete shapes."""
    corners, faces = _corners_of(shapes), len(shapes.faces.orders)
    (contacts, shares), merged = _contacts(corners), _merged(corners.points)
    floors, x = _floors(shapes, corners, merged), {v: p.real - turns for (v, turns), p in zip(merged, corners.points)}
    along: dict[int, dict[tuple[int, int], float]] = {segment: {} for segment in range(len(merged))}
    for (corner, segment, turns), share in zip(contacts, shares):
        along[segment][merged[corner][0], merged[corner][1] - turns] = share
    polygons = {j: points for j in range(faces, shapes.outlines) if (points := shapes.corners(j)) is not None}
    pieces, loops, clockwise = [], [], {j: bool(area(points) < 0) for j, points in polygons.items()}
    for outline in range(shapes.outlines):
        if rod := shapes.rod(outline):
            edge = Edge(outline, WALL if rod._wall else layers + outline - faces, rod.layer, NONE, wall=rod._wall)
            if clockwise.get(outline):
                edge = edge._replace(left=edge.right, right=edge.left)
        else:
            edge = Edge(outline, outline, outline + 1 if outline + 1 < layers else WALL, outline)
        chains = {
            s: sorted(along[s], key=along[s].__getitem__) for s in np.flatnonzero(corners.owners == outline).tolist()
        }
        if resting := [vertex for vertex, face in floors.items() if face == outline]:
            first = resting[0]
            ordered = sorted(resting, key=lambda vertex: (x[vertex] - x[first]) % 1)
            chains[NONE] = [(vertex, -int((x[vertex] - x[first]) // 1)) for vertex in ordered] + [(first, 1)]
        for segment, chain in chains.items():
            steps = itertools.pairwise(chain)
            pieces += [edge._replace(start=a, end=b, turns=j - i, segment=segment) for (a, i), (b, j) in steps]
        loops += [] if chains else [edge._replace(turns=int(not rod))]
    return Graph(
        edges=(*_joined(pieces, layers), *loops),
        merged=tuple(merged),
        floors=tuple(floors.get(vertex, NONE) for vertex in range(len(x))),
        contacts=tuple(contacts),
        clockwise=tuple(clockwise.items()),
    )


def _faults(graph: Graph, shapes: Shapes) -> Bool[Array, " faults"]:
    """Return which contacts have come apart, which edges have turned back, and which polygons have."""
    xp, corners, vertices = namespace(shapes), _corners_of(shapes), graph.vertices(shapes)
    corner, segment, turns = np.array(graph.contacts, int).reshape(-1, 3).T
    parted = from_segment(corners.points[corner] - corners.points[segment] - turns, corners.chords[segment])[0]
    vertex, turns = np.array(graph.merged, int).reshape(-1, 2).T
    directions = xp.append(corners.chords, 1)[np.array([edge.segment for edge in graph.edges])]
    is_straight = np.array([edge.start != NONE for edge in graph.edges])
    return xp.concatenate(
        [
            xp.concatenate([parted, abs(corners.points - turns - vertices[vertex])]) > 2 * _CONTACT,
            is_straight & ((graph.chords(vertices) * directions.conj()).real <= 0),
            xp.array([(area(shapes.corners(j)) < 0) != is_clockwise for j, is_clockwise in graph.clockwise], bool),  # type: ignore[arg-type]
        ]
    )


OTHER_CONTACTS = (
    "The resolution was chosen for rods that touch the faces and each other in another way, or whose points go round "
    "in the other direction. Call choose_resolution on this stack."
)


def is_drawn_by(graph: Graph, shapes: Shapes) -> Rule:
    """Return the rule that the shapes still meet as the graph says."""
    return Rule(shapes, lambda shapes: ~_faults(graph, shapes), lambda *_: OTHER_CONTACTS)
