"""The first plan for ridges with corners."""

from dataclasses import replace
from math import ceil, pi

import numpy as np

from qpjax._accuracy.levels import level
from qpjax._accuracy.panels.grading import Demand, graded_panels
from qpjax._accuracy.panels.plan import PanelPlan, linking_rate
from qpjax._accuracy.panels.sections import sections_of
from qpjax._accuracy.panels.survey import CornerSurvey
from qpjax._bie.panels.geometry import ellipse, panels_of, unmapped
from qpjax._bie.panels.green import decay_of, is_opaque
from qpjax._bie.panels.mesh import boundaries_of
from qpjax._bie.panels.near import offsets_from
from qpjax._bie.panels.rules import FEWER, gauss
from qpjax._numerics.trees import pick
from qpjax._problem.edges import NONE
from qpjax._problem.outlines import area
from qpjax._solver.layout import Layout
from qpjax._solver.regions import LEAST_HALF

_WIDEST_MARGIN = 0.25
_MARGIN_PHASE = 10.0  # that the fastest wave gains over a narrower margin
_LEAST_RESONANT = 1.2  # q times the radius of a disc of the same area; a rod first resonates at 2.4
_COUPLED = 0.4
_SPARE = 1.15  # of near pairs and of heights, so that the corners may move
_MOST_COUNTED = 400  # targets whose near panels are counted


def _probed(survey: CornerSurvey) -> tuple[int, ...]:
    """Return the edges of the rods that may enclose a false resonance. A layer's rods count as one body."""
    shapes, edges, areas = survey.shapes[0], survey.graph.edges, np.zeros((len(survey.shapes), len(survey.travelling)))
    rods = {outline: rod for outline in range(shapes.outlines) if (rod := shapes.rod(outline))}
    for row, one in zip(areas, survey.shapes):
        for outline, rod in rods.items():
            circle, corners = one.circle(outline), one.corners(outline)
            row[rod.layer] += pi * circle[1] ** 2 if circle else abs(area(corners)) if corners is not None else 0
    is_large = survey.travelling * np.sqrt(areas.max(axis=0) / pi) > _LEAST_RESONANT
    resting = {medium for edge in edges if edge.face != NONE for medium in (edge.left, edge.right)}
    first = len(survey.travelling) - shapes.outlines  # from a rod's outline to its medium
    free = [outline for outline, rod in rods.items() if is_large[rod.layer] and outline + first not in resting]
    return tuple(j for j, edge in enumerate(edges) if edge.outline in free)


def _measured(plan: PanelPlan, survey: CornerSurvey, digits: int, ratio: float) -> PanelPlan:
    """Return the plan with its count of near pairs, and the depths of its regions."""
    near, depths, used = 0.0, set(), plan.nodes - FEWER
    q, least = np.sqrt(np.maximum(survey.squares.real, 0)).max(axis=0), decay_of(digits) / (2 * used - 1)
    for shapes in survey.shapes:
        every = panels_of(shapes, plan.graph, plan.panels, plan.nodes + 2)
        for boundary in boundaries_of(plan.graph, plan.panels):
            panels = pick(every, boundary.panels)
            offsets = pick(panels, np.s_[:, None]).at(gauss(plan.nodes)[0])[0]
            chosen = np.linspace(0, offsets.size - 1, min(offsets.size, _MOST_COUNTED)).astype(int)
            apart = offsets_from(panels, panels.anchor.repeat(plan.nodes)[chosen], offsets.ravel()[chosen])[0]
            roots = unmapped(panels.root(apart), panels.power)
            peaked = 1 + 0.5 * np.log1p(survey.wavenumbers[boundary.medium].imag * abs(panels.chord) / used)
            halves = (ellipse(roots) < least * peaked) * (1 * (roots.real > 0) + (roots.real < 1))
            near = max(near, halves.sum() / len(chosen))
            if not is_opaque(survey.squares[:, boundary.medium], digits + 1).all():
                ends = panels.anchor + panels.base + panels.chord * np.array([[0], [1]])
                half = np.ptp(np.append(ends, panels.anchor[:, None] + offsets).imag) / 2
                depths.add(
                    (level(q[boundary.medium], ratio, pi), level(_SPARE * half, ratio, LEAST_HALF * plan.margin))
                )
    hardest = [one for one in depths if not any(a >= one[0] and b >= one[1] for a, b in depths - {one})]
    return replace(plan, near=level(_SPARE * near, ratio, 3), depths=tuple(sorted(hardest)) or ((pi, plan.margin),))


def panel_plan(survey: CornerSurvey, layout: Layout, digits: int, is_shared: bool) -> PanelPlan:
    """Return the plan. One that `is_shared` has its numbers rounded up, so that like problems share a compilation."""
    ratio = 2**0.5 if is_shared else 2 ** (1 / 16)
    survey = survey.rounded(ratio) if is_shared else survey
    wavenumber = level(float(np.sqrt(max(survey.squares.real.max(), 0))), ratio, pi)
    margin = min(_WIDEST_MARGIN, _MARGIN_PHASE / wavenumber)
    sections = sections_of(survey, layout, margin)
    room = margin / level(margin / max(sections.room, 1e-9), ratio, 1)
    demand = Demand(survey, sections, digits, linking_rate(wavenumber, room, digits))
    counts = sorted({max(ceil(digits * share), least) for share, least in ((1, 5), (1.4, 7), (1.7, 9), (2, 12))})
    counts = [count for count in counts[:: 2 if is_shared else 1] if count <= 18] or [18]
    nodes, panels = min(
        ((nodes, graded_panels(demand, nodes, is_shared)) for nodes in counts), key=lambda one: one[0] * len(one[1])
    )
    plan = PanelPlan(
        graph=survey.graph,
        sections=sections.layers,
        panels=panels,
        nodes=nodes,
        near=0.0,
        margin=margin,
        probed=_probed(survey),
        is_coupled=survey.coupling > _COUPLED,
        room=room,
        wavenumber=wavenumber,
        depths=(),
    )
    return _measured(plan, survey, digits, ratio)
