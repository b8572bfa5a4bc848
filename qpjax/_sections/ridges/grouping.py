"""Which faces take panels, and which of them are solved together.

Parts of the stack that are well apart see each other through a few Rayleigh orders, and lie in different sections. A
flat face or smooth ridges take panels only if a rod rests there, or if they are so near to what has panels that many
orders would be needed.
"""

from typing import NamedTuple

import numpy as np

from qpjax._problem.edges import NONE
from qpjax._problem.outlines import Shapes
from qpjax._problem.parts import part_extents, part_gaps
from qpjax._sections.layout import Layout, Sections
from qpjax._sections.ridges.survey import CornerSurvey

_NEAREST_FLAT = 1 / 8  # in margins
_NEAREST_SECTION = 1 / 3
_NEAREST_SMOOTH = 1.0


class Grouping(NamedTuple):
    sections: Sections
    of_edges: tuple[int, ...]  # the section of each edge; NONE for a face that takes no panels
    room: float  # the least height over which the waves from anything curved fade before they meet a plane
    plain: tuple[int, ...]  # the flat faces that take no panels
    depth: float  # of the deepest section
    crossed: float  # the least height to anything that varies along y


def _part_of(shapes: Shapes, outline: int) -> int:
    return 2 * rod.layer if (rod := shapes.rod(outline)) else 2 * outline + 1


def grouping_of(survey: CornerSurvey, layout: Layout, margin: float) -> Grouping:
    gaps = np.min([part_gaps(one.faces, one.inclusions) / one.period for one in survey.shapes], axis=0)
    shapes, faces = survey.shapes[0], np.arange(layout.faces)
    has_panels = np.isin(np.arange(len(gaps)), [2 * rod.layer for rod in shapes.inclusions])
    has_panels[1::2] = np.array(shapes.faces.has_profile) | np.isin(faces, survey.graph.floors)
    is_smooth = np.array(shapes.faces.is_curved) & ~has_panels[1::2]
    for _ in faces[is_smooth]:
        is_near = gaps[1::2, has_panels].min(axis=1) < _NEAREST_SMOOTH * margin
        has_panels[1::2] |= is_smooth & ~shapes.faces.varies_along_y & is_near
    distances, is_left = gaps[1::2, has_panels].min(axis=1), is_smooth & ~has_panels[1::2]
    patterned = np.array(layout.inclusions[len(shapes.inclusions) :], int)
    is_lid = np.isin(faces, [patterned - 1, patterned])
    may_have_panels = ~is_smooth & ~is_lid & ~np.isin(faces, layout.coupled) & ~np.isin(faces + 1, layout.coupled)
    has_panels[1::2] |= may_have_panels & (distances < _NEAREST_FLAT * margin)
    plain = np.flatnonzero(~has_panels[1::2] & ~is_smooth)

    groups: list[list[int]] = []
    to_smooth = gaps[1::2][is_left][:, has_panels].min(axis=1)
    rooms = [margin, *distances[plain], *(to_smooth / 2)]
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
    high, low = part_extents(shapes.faces, shapes.inclusions) / shapes.period
    return Grouping(
        sections=tuple((group[0] // 2, (group[-1] + 1) // 2) for group in groups),
        of_edges=tuple(section.get(part, NONE) for part in owners),
        room=float(min(rooms)),
        plain=tuple(plain.tolist()),
        depth=float(max(high[group].max() - low[group].min() for group in groups)),
        crossed=float(
            np.append(to_smooth[shapes.faces.varies_along_y[is_left]], distances[is_lid]).min(initial=np.inf)
        ),
    )
