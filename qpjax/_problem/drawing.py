"""A stack's cross-section as lines through points (x, z), for pictures and for other programs."""

import numpy as np
from jaxtyping import Float

from qpjax._problem.faces import Interface
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.profile import Profile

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
