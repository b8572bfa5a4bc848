"""A stack's cross-section as lines through points (x, z), for pictures and for other programs."""

import numpy as np
from jaxtyping import Complex, Float

from qpjax._problem.faces import Interface
from qpjax._problem.footprints import nearest_copies, reduced
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.pillar import Pattern, Pillar
from qpjax._problem.polygons import contains, polygons_of, rings_for
from qpjax._problem.profile import Profile
from qpjax._problem.stack import Stack

Line = Float[np.ndarray, "points 2"]

LEAST_SAMPLES = 128  # along a period, or round a circle


def samples_for(face: Interface) -> int:
    """Return how many samples along a period show all of a face."""
    orders = () if isinstance(face, Profile) else face.orders
    return max([LEAST_SAMPLES, *(8 * abs(m) for order in orders for m in order)])


def line_of_face(face: Interface, length: float, t: float = 0.0) -> Line:
    """Return one period of a concrete face, with both ends. A surface is cut `t` periods along its second vector."""
    if isinstance(face, Profile):
        return np.vstack([face.points, face.points[0] + np.array([length, 0.0])])
    s = np.linspace(0, 1, (samples_for(face) if any(map(any, face.orders)) else 1) + 1)
    return np.column_stack([s * length, face.height(s, t)])


def line_of_rod(rod: Inclusion) -> Line:
    """Return the outline of a concrete rod, with its first point again at the end."""
    if rod.circle is None:
        points = np.asarray(rod.points)
    else:
        angles, (x, z, radius) = np.arange(LEAST_SAMPLES) * 2 * np.pi / LEAST_SAMPLES, np.asarray(rod.circle)
        points = np.column_stack([x + radius * np.cos(angles), z + radius * np.sin(angles)])
    return np.vstack([points, points[0]])


def wavenumbers_in(stack: Stack, layer: int, points: Float[np.ndarray, "... 3"]) -> Complex[np.ndarray, "..."]:
    """Return the wavenumber at some points of a concrete patterned layer."""
    own = [
        (part, k)
        for part, k in zip(stack._filled, stack._every_wavenumber[len(stack.densities) :])
        if part.layer == layer
    ]
    found, (top, bottom) = (
        np.full(points.shape[:-1], stack.wavenumbers[layer]),
        stack._faces.levels[layer - 1 : layer + 1],
    )
    for part, k in own:
        if isinstance(part, Pattern):
            pixels = (
                np.floor(points[..., :2] @ np.linalg.inv(stack.lattice) % 1 * part._numbers.shape).astype(int)
                % part._numbers.shape
            )
            found += part._numbers[pixels[..., 0], pixels[..., 1]] * (k - found)
        elif isinstance(part, Pillar):
            polygon = polygons_of([part], 96)
            offsets = nearest_copies(
                points[..., :2] @ [1, 1j] - polygon.centres[0],
                reduced(stack.lattice),
                rings_for(polygon, stack.lattice),
            )
            offsets = offsets / (1 + (part.taper - 1) * (points[..., 2:] - bottom) / (top - bottom) + 1e-12)
            is_inside = np.array(abs(offsets) <= abs(polygon.corners).max())
            is_inside[is_inside] = contains(polygon.corners[0], offsets[is_inside])
            found[is_inside.any(axis=-1)] = k
    return found
