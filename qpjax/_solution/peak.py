"""The largest field in one medium.

It lies inside the medium or on one of its faces. So the *inside* and each *face* are searched by themselves, in
coordinates that move with the shapes. At a largest value those may be held fixed, and the derivative is still exact.
"""

from collections.abc import Callable
from math import ceil
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qpjax._numerics import fourier
from qpjax._numerics.trees import constant, is_traced, namespace, to_numpy
from qpjax._problem.arrays import as_count, as_real
from qpjax._problem.corners import has_only_ey
from qpjax._problem.outlines import Points, area, crossings_above
from qpjax._problem.parts import face_extents
from qpjax._problem.rules import checked, each, enforce
from qpjax._problem.stack import Stack

if TYPE_CHECKING:
    from qpjax._solution.solution import Solution

_INSET = 1e-7  # periods, by which a point on a face is moved into the medium
_STARTS = 6  # the best samples of each part, from which the search goes on
_ROUNDS = 9  # in each of which the step is halved
_TRACED_SAMPLES = 32
_MOST_SAMPLES = 2e6

Shares = Float[Array, "... 3"]  # of a period along each lattice vector, and of the height; on an outline, of its way


class _Part(NamedTuple):
    points: Callable[[Stack, Shares], Float[Array, "... 3"]]
    lengths: Float[Array, "3"]  # that each share spans; zero if it is not used
    is_used: tuple[bool, bool, bool]


def _height(stack: Stack, face: int, points: Float[Array, "... 3"]) -> Float[Array, "..."]:
    orders, mean, coefficients = stack._faces.harmonics
    shares = points[..., :2] @ namespace(stack).linalg.inv(stack.lattice)
    return mean[face] + fourier.sample(orders, coefficients[face], shares[..., 0], shares[..., 1])


def _is_under(stack: Stack, outline: int, points: Float[Array, "... 3"]) -> Bool[Array, "..."]:
    """Return whether points lie under a face, or inside a rod."""
    shapes = stack._shapes
    if not shapes.rod(outline) and not shapes.faces.has_profile[outline]:
        return points[..., 2] < _height(stack, outline, points)
    places = (points[..., 0] + 1j * points[..., 2]) / shapes.period + 1e-13
    if circle := shapes.circle(outline):
        return abs((offsets := places - circle[0]) - offsets.real.round()) < circle[1]
    corners = cast(Points, shapes.corners(outline))
    return crossings_above(places, corners, shapes.chords(outline, corners)).sum(axis=-1) != 0


def _face_part(stack: Stack, outline: int, is_under: bool) -> _Part:
    """Return the side of a face or of a rod's outline that lies under it, or within it; or the other."""
    shapes, inward, (is_wide, is_long) = stack._shapes, 1 if is_under else -1, _varies(stack)
    sizes = namespace(stack).linalg.norm(stack.lattice, axis=1)

    def on_surface(stack: Stack, shares: Shares) -> Array:
        xp = namespace(stack, shares)
        points = xp.pad(shares[..., :2] @ stack.lattice, [(0, 0)] * (shares.ndim - 1) + [(0, 1)])
        return points + np.array([0, 0, 1]) * (_height(stack, outline, points) - inward * _INSET * sizes[0])[..., None]

    def on_outline(stack: Stack, shares: Shares) -> Array:
        shapes, xp = stack._shapes, namespace(stack, shares)
        if circle := shapes.circle(outline):
            places = circle[0] + (circle[1] - inward * _INSET) * xp.exp(2j * np.pi * shares[..., 0])
        else:
            corners = cast(Points, shapes.corners(outline))
            way, chords = shares[..., 0] % 1 * len(corners), shapes.chords(outline, corners)
            edge = xp.minimum(way.astype(int), len(corners) - 1)
            left = xp.sign(area(corners)) if shapes.rod(outline) else -1
            starts, chords = xp.asarray(corners)[edge], xp.asarray(chords)[edge]
            places = starts + chords * (xp.clip(way - edge, 1e-5, 1 - 1e-5) + 1j * left * inward * _INSET / abs(chords))
        y = shares[..., 1] * stack.lattice[1, 1]
        return xp.stack([places.real * shapes.period, y, places.imag * shapes.period], axis=-1)

    circle, corners = shapes.circle(outline), shapes.corners(outline)
    if circle is None and corners is None:
        return _Part(on_surface, namespace(sizes).append(sizes, 0), (is_wide, is_long, False))
    way = 2 * np.pi * circle[1] if circle else len(corners) * abs(shapes.chords(outline, corners)).max()  # type: ignore[arg-type]
    return _Part(on_outline, namespace(way, sizes).array([way * shapes.period, sizes[1], 0]), (True, is_long, False))


def _varies(stack: Stack) -> tuple[bool, bool]:
    """Return whether the size of the field may vary along each lattice vector."""
    return bool(any(stack._faces.is_curved) or stack.inclusions), stack._varies_along_y


def _inside_part(stack: Stack, layer: int, rod: int | None) -> _Part:
    def extent(stack: Stack) -> tuple[Array, Array]:
        if rod is not None:
            return stack._rods[rod]._extent
        xp, (high, low), depth = namespace(stack), face_extents(stack._faces), 2 * np.pi / abs(stack.wavenumbers[layer])
        rods = xp.array([one._extent for one in stack._rods if one.layer == layer]).ravel()
        top = high[layer - 1] if layer else xp.append(rods, high[0]).max() + depth
        return top, low[layer] if layer < len(low) else xp.append(rods, low[-1]).min() - depth

    def points(stack: Stack, shares: Shares) -> Array:
        xp, (top, bottom) = namespace(stack, shares), extent(stack)
        heights = bottom + xp.clip(shares[..., 2:], 0, 1) * (top - bottom)
        return xp.concatenate([shares[..., :2] @ stack.lattice, heights], axis=-1)

    xp, (top, bottom) = namespace(stack), extent(stack)
    return _Part(points, xp.append(xp.linalg.norm(stack.lattice, axis=1), top - bottom), (*_varies(stack), True))


def _bounds(stack: Stack, layer: int | None, inclusion: int | None) -> tuple[int, int | None, dict[int, bool]]:
    """Return the layer, the rod's number among the rods, and whether the medium is under each of its outlines."""
    faces, layers, rods = len(stack._faces.orders), len(stack.densities), stack._rods
    if (layer is None) == (inclusion is None):
        raise ValueError("Name one medium: either a `layer` or an `inclusion`, each by its number.")
    if inclusion is not None:
        if inclusion not in range(len(stack.inclusions)):
            raise ValueError(f"There is no inclusion {inclusion!r} among {len(stack.inclusions)}. Count them from 0.")
        layer = stack.inclusions[inclusion].layer
    if layer is None or layer not in range(-layers, layers):
        raise ValueError(f"There is no layer {layer!r} among {layers}. Count them from 0 at the top.")
    layer %= layers
    if any(abs(part.layer - layer) <= 1 for part in stack._patterning):
        raise ValueError(
            "At the rims of pillars and patterns E is infinite. Take `field` at points that keep clear of them."
        )
    if inclusion is not None:
        rod = sum(one in rods for one in stack.inclusions[:inclusion])
        return layer, rod, {faces + rod: True}
    sides = {face: face < layer for face in (layer - 1, layer) if 0 <= face < faces}
    return layer, None, sides | {faces + j: False for j, one in enumerate(rods) if one.layer == layer}


def _grid(counts: list[int]) -> Float[np.ndarray, "points 3"]:
    return np.indices(counts).reshape(3, -1).T


def peak_field(
    solution: "Solution", layer: int | None, inclusion: int | None, clearance: float, samples: int | None
) -> Array:
    if np.ndim(solution.valid):
        raise ValueError("`peak_field` takes one solution. Map over a batch with jax.lax.map.")
    stack, fixed, clearance = solution._stack, to_numpy(constant(solution)), float(as_real(clearance, "clearance", 0))
    (layer, rod, sides), shapes, xp = (
        _bounds(stack, layer, inclusion),
        fixed._stack._shapes,
        jnp if is_traced(fixed) else np,
    )
    near = [j for j in range(shapes.outlines) if j in sides or ((one := shapes.rod(j)) and abs(one.layer - layer) <= 1)]
    corners = xp.concatenate([np.zeros(0, complex), *(c for j in near if (c := shapes.corners(j)) is not None)])
    rules = []
    if len(corners) and stack.is_optical and clearance <= 0:
        fault = "At a sharp corner E is infinite, unless it points along the ridges. Give a `clearance` from them."
        rules.append(
            each(has_only_ey(fixed.reflected._wave) & (not stack._varies_along_y), lambda is_bounded: is_bounded, fault)
        )

    parts = [_inside_part(fixed._stack, layer, rod), *(_face_part(fixed._stack, *side) for side in sides.items())]
    waves = (
        xp.stack([part.lengths * np.array(part.is_used) for part in parts])
        * fixed._stack._every_wavenumber.real.max()
        / (2 * np.pi)
    )
    if samples is None and not is_traced(waves):
        counts = [[max(ceil(8 * count), _TRACED_SAMPLES) for count in row] for row in waves.tolist()]
    else:
        counts = [[as_count(samples or _TRACED_SAMPLES, "samples", 2)] * 3] * len(parts)
    counts = [
        [count if is_used else 1 for count, is_used in zip(row, part.is_used)] for row, part in zip(counts, parts)
    ]
    if (total := np.prod(counts, axis=1).sum()) > _MOST_SAMPLES:
        raise ValueError(
            f"The medium is so large that it needs {total:,} samples, and the limit is {_MOST_SAMPLES:,.0f}."
        )
    fault = "`samples` leaves {value} wavelengths between two points. Give at least four to a wavelength."
    rules.append(each(waves / np.array(counts), lambda step: step <= 0.25, fault))
    enforce(rules)

    def squares(solution: "Solution", shares: list[Shares]) -> list[Array]:
        """Return the squared size of the field at some shares of each part, and -1 outside the medium."""
        points = [part.points(solution._stack, own).reshape(-1, 3) for part, own in zip(parts, shares)]
        every = namespace(points).concatenate(points)
        places, values = constant(every), solution.field(every).reshape(len(every), -1)
        values = to_numpy(values)
        offsets = (places[:, :1] + 1j * places[:, 2:]) / shapes.period - corners
        is_within = (abs(offsets - offsets.real.round()) * shapes.period >= clearance).all(axis=1)
        for outline, is_under in sides.items():
            is_within &= _is_under(fixed._stack, outline, places) == is_under
        found = namespace(values, is_within).where(is_within, (values.real**2 + values.imag**2).sum(axis=1), -1)
        ends = np.cumsum([0, *map(len, points)])
        return [found[a:b].reshape(own.shape[:-1]) for a, b, own in zip(ends, ends[1:], shares)]

    def closer(best: list[Shares], scale: Array) -> tuple[list[Shares], None]:
        steps = [(_grid([5 if count > 1 else 1 for count in row]) - 2 * (np.array(row) > 1)) / row for row in counts]
        tried = [own[:, None] + scale * step for own, step in zip(best, steps)]
        return [
            own[np.arange(len(own)), found.argmax(axis=1)] for own, found in zip(tried, squares(fixed, tried))
        ], None

    grids = [(_grid(row) + 0.5) / row for row in counts]
    best = [xp.asarray(grid)[xp.argsort(found)[-_STARTS:]] for grid, found in zip(grids, squares(fixed, grids))]
    scales = 0.5 ** np.arange(1, _ROUNDS + 1)
    if xp is jnp:
        best = jax.lax.scan(closer, best, jnp.asarray(scales))[0]
    for scale in scales if xp is np else ():
        best = closer(best, scale)[0]
    found = squares(to_numpy(solution), best)
    return checked(jnp.sqrt(namespace(found).concatenate(found).max()), *rules)
