"""Which faces take panels, and which of them are solved together.

From the top down the *parts* of a stack are the rods of layer 0, face 0, the rods of layer 1, and so on. Parts that are
well apart see each other through a few Rayleigh orders, and lie in different sections. A flat face takes panels only if
a rod rests on it, or if something curved is so near that many orders would be needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qpjax._accuracy.panels.survey import CornerSurvey
from qpjax._bie.panels.geometry import curve_points
from qpjax._problem.edges import NONE
from qpjax._problem.outlines import Shapes
from qpjax._solver.layout import Layout

_NEAREST_FLAT = 1 / 8  # in margins
_NEAREST_SECTION = 1 / 3
_SHARES = np.arange(1024) / 1024


class Sections(NamedTuple):
    layers: tuple[tuple[int, int], ...]  # above and below each
    of_edges: tuple[int, ...]  # the section of each edge; NONE for a flat face that takes no panels
    room: float  # the least height over which the waves from anything curved fade before they meet a plane
    plain: tuple[int, ...]  # the flat faces that take no panels


def _part_of(shapes: Shapes, outline: int) -> int:
    return 2 * rod.layer if (rod := shapes.rod(outline)) else 2 * outline + 1


def _extents(shapes: Shapes) -> Float[np.ndarray, "2 parts"]:
    """Return the highest and the lowest point of each part."""
    high, low = np.full((2, 2 * len(shapes.faces.orders) + 1), [[-np.inf], [np.inf]])
    for outline in range(shapes.outlines):
        corners, part = shapes.corners(outline), _part_of(shapes, outline)
        heights = (curve_points(shapes, outline, _SHARES) if corners is None else corners).imag
        high[part], low[part] = max(high[part], heights.max()), min(low[part], heights.min())
    return np.stack([high, low])


def sections_of(survey: CornerSurvey, layout: Layout, margin: float) -> Sections:
    high, low = np.array([_extents(shapes) for shapes in survey.shapes]).swapaxes(0, 1)
    parts, faces = np.arange(high.shape[1]), np.arange(layout.faces)
    gaps = (low[:, :, None] - high[:, None]).min(axis=0)  # from each part down to each other
    gaps = np.where(parts[:, None] < parts, gaps, gaps.T)
    is_curved = np.isin(parts, 2 * np.array(layout.rods, int))
    is_curved[1::2] = layout.is_curved | np.isin(faces, survey.graph.floors)
    distances, has_panels = gaps[:, is_curved].min(axis=1), is_curved.copy()
    may_have_panels = ~np.isin(faces, layout.coupled) & ~np.isin(faces + 1, layout.coupled)
    has_panels[1::2] |= may_have_panels & (distances[1::2] < _NEAREST_FLAT * margin)
    plain = np.flatnonzero(~has_panels[1::2])

    groups: list[list[int]] = []
    rooms = [margin, *distances[2 * plain + 1]]
    for part in np.flatnonzero(has_panels).tolist():
        last = groups[-1][-1] if groups else -3
        gap = gaps[:part, part:][has_panels[:part]][:, has_panels[part:]].min(initial=np.inf)
        is_next = (last + 1) // 2 == part // 2 and part // 2 not in layout.incoherent  # in one coherent layer
        if is_next and gap < _NEAREST_SECTION * margin:
            groups[-1].append(part)
        else:
            groups.append([part])
            rooms += [gap / 2] * is_next
    section = {part: j for j, group in enumerate(groups) for part in group}
    owners = (_part_of(survey.shapes[0], edge.outline) for edge in survey.graph.edges)
    return Sections(
        layers=tuple((group[0] // 2, (group[-1] + 1) // 2) for group in groups),
        of_edges=tuple(section.get(part, NONE) for part in owners),
        room=float(min(rooms)),
        plain=tuple(plain.tolist()),
    )
