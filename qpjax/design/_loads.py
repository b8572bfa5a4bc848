"""How near a stack comes to a limit. A *load* has an entry for each sample: 1 on the limit, and more past it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._numerics import fourier
from qpjax._problem.footprints import footprints_of, gaps_between
from qpjax._problem.outlines import Shapes, from_segment, nearest_images, segments_of
from qpjax._problem.pillar import Pillar
from qpjax._problem.polygons import neighbours_of, polygons_of
from qpjax._problem.stack import Stack

Load = Float[Array, " samples"]

_SAMPLES_PER_WAVE = 32  # so that a sample comes within about 0.5 % of each peak
_SIDES = 64  # of an ellipse beside a polygon


def _sampled(stack: Stack, derivatives: int) -> Float[Array, "faces components rows columns"]:
    """Return each surface's height over the cell, or the Cartesian components of its first or second derivative."""
    orders, mean, coefficients = stack._faces.harmonics
    waves = 2j * np.pi * (orders @ jnp.linalg.inv(stack.lattice).T).T
    factors = (jnp.ones((1, len(orders))), waves, (waves[:, None] * waves).reshape(4, len(orders)))[derivatives]
    counts = np.maximum(_SAMPLES_PER_WAVE * abs(orders).max(axis=0, initial=0), 1)
    relief = fourier.sample(orders, coefficients[:, None] * factors, *fourier.grid(counts))
    return relief if derivatives else relief + mean[:, None, None, None]


def _norm_load(stack: Stack, derivatives: int, limit: float) -> Float[Array, "faces rows columns"]:
    return (1 + (_sampled(stack, derivatives) ** 2).sum(axis=1) / limit**2) / 2  # smooth, unlike the norm itself


def _joined(*parts: Array) -> Load:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _polygons(shapes: Shapes) -> dict[int, Array]:
    return {j: corners * shapes.period for j in range(shapes.outlines) if (corners := shapes.corners(j)) is not None}


def _radii(stack: Stack) -> Float[Array, " circles"]:
    return jnp.array([rod.circle[2] for rod in stack._rods if rod.circle is not None], float)


def _distances(shapes: Shapes, pairs: list[tuple[int, int]]) -> Float[Array, " distances"]:
    """Return the distances from the corners of the first outline of each pair to the edges of the second."""
    if not (outlines := sorted({outline for pair in pairs for outline in pair})):
        return jnp.zeros(0)
    starts, chords, radii, owners, following, turns = segments_of(shapes, outlines, is_shrunk=False)
    is_paired: Bool[np.ndarray, "outlines outlines"] = np.array([[(i, j) in pairs for j in outlines] for i in outlines])
    corner, edge = np.nonzero(is_paired[owners][:, owners])
    offset = starts[corner] - starts[edge]
    images = nearest_images(offset - chords[edge] / 2)
    is_own = (corner == edge)[:, None] & (images == 0)
    is_own |= (corner == following[edge])[:, None] & (images == -turns[edge, None])
    apart = from_segment(jnp.where(is_own, 1j + 9, offset[:, None] - images), chords[edge, None])[0]
    return jnp.where(is_own, np.inf, (apart - (radii[corner] + radii[edge])[:, None]) * shapes.period).min(axis=1)


def slope_load(stack: Stack, limit: float) -> Load:
    loads = [_norm_load(stack, 1, limit)]
    for outline, corners in _polygons(stack._shapes).items():
        is_rod = stack._shapes.rod(outline) is not None
        edges = jnp.diff(corners, append=corners[:1] + stack._shapes.period * (not is_rod))
        angles = jnp.arctan2(edges.imag, abs(edges.real) if is_rod else edges.real)
        # Near the limit this grows as the load of a surface does, but it stays finite at an upright wall.
        loads.append(1 + (abs(angles) - np.arctan(limit)) * (limit + 1 / limit))
    return _joined(*loads)


def curvature_load(stack: Stack, limit: float) -> Load:
    return _joined(_norm_load(stack, 2, limit), 1 / (limit * _radii(stack)))


def depth_load(stack: Stack, limit: float) -> Load:
    depths = [jnp.ptp(corners.imag) for corners in _polygons(stack._shapes).values()]
    return _joined(jnp.ptp(_sampled(stack, 0), axis=(1, 2, 3)), *depths, 2 * _radii(stack)) / limit


def thickness_load(stack: Stack, limit: float) -> Load:
    has_profile = np.array(stack._faces.has_profile)
    has_profile = has_profile[:-1] | has_profile[1:]
    pairs = [pair for j in np.flatnonzero(has_profile).tolist() for pair in ((j, j + 1), (j + 1, j))]
    return 2 - _joined(-jnp.diff(_sampled(stack, 0), axis=0)[~has_profile], _distances(stack._shapes, pairs)) / limit


def feature_load(stack: Stack, limit: float) -> Load:
    faces, rods = len(stack._faces.orders), list(enumerate(stack._rods))
    pairs = [(j, j) for j in range(faces) if stack._faces.has_profile[j]]
    pairs += [(faces + i, faces + j) for i, first in rods for j, second in rods if first.layer == second.layer]
    return _joined(
        curvature_load(stack, 2 / limit),
        2 - _distances(stack._shapes, pairs) / limit,
        2 - _widths(stack) / limit,
        gap_load(stack, limit),
    )


def _to_edges(
    points: Complex[Array, "... points"], corners: Complex[Array, "... corners"]
) -> Float[Array, "... points edges"]:
    return from_segment(points[..., None] - corners[..., None, :-1] + 1e-150, jnp.diff(corners)[..., None, :])[0]


def _widths(stack: Stack) -> Float[Array, " widths"]:
    """Return the axes of each ellipse and rectangle, and the distances within each polygon, where they are least."""
    widths = [jnp.zeros(0)]
    for pillar in stack._pillars:
        if pillar.points is None:
            own = 2 * footprints_of([pillar]).halves
        else:
            corners, places = polygons_of([pillar], 4).corners[0], np.arange(len(pillar.points))
            own = _to_edges(corners[:-1], corners)[(places[:, None] - places) % len(places) > 1]
        widths.append(own * jnp.minimum(pillar.taper, 1))
    return _joined(*widths)


def _gaps(pillars: list[Pillar], lattice: Float[Array, "2 2"]) -> Float[Array, "..."]:
    if all(pillar._is_simple for pillar in pillars):
        return gaps_between(footprints_of(pillars), lattice)
    polygons = jax.tree.map(jnp.asarray, polygons_of(pillars, _SIDES))
    near, corners = neighbours_of(polygons, lattice, 1, 8), polygons.corners * jnp.maximum(polygons.tapers, 1)[:, None]
    return _to_edges(corners[:, None], corners[near.owners] + near.offsets[..., None]).min(axis=-1)


def gap_load(stack: Stack, limit: float) -> Load:
    layers = sorted({pillar.layer for pillar in stack._pillars})
    gaps = (_gaps([one for one in stack._pillars if one.layer == layer], stack.lattice) for layer in layers)
    return 2 - _joined(jnp.zeros(0), *gaps) / limit
