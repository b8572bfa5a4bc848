"""The first plan for ridges with corners."""

import contextlib
from dataclasses import replace
from math import ceil, gcd, log10, pi

import numpy as np
from jaxtyping import Int

from qpjax._numerics.levels import level
from qpjax._numerics.trees import pick
from qpjax._problem.edges import NONE, WALL
from qpjax._problem.errors import AccuracyError
from qpjax._problem.outlines import area
from qpjax._problem.stack import Stack
from qpjax._sections.ridges.cost import matrix_bytes
from qpjax._sections.ridges.cross_section import LEAST_HALF
from qpjax._sections.ridges.geometry import ellipse, panels_of, unmapped
from qpjax._sections.ridges.grading import Demand, graded_panels
from qpjax._sections.ridges.green import decay_of, is_opaque
from qpjax._sections.ridges.grouping import Grouping, grouping_of
from qpjax._sections.ridges.mesh import boundaries_of
from qpjax._sections.ridges.near import offsets_from
from qpjax._sections.ridges.plan import PanelPlan, linking_rate, slices_up_to
from qpjax._sections.ridges.rules import FEWER, gauss
from qpjax._sections.ridges.settings import Panel
from qpjax._sections.ridges.survey import CornerSurvey, corner_survey
from qpjax._sections.survey import Brief, TooLarge

_WIDEST_MARGIN = 0.25
_MARGIN_PHASE = 10.0  # that the fastest wave gains over a narrower margin
_LEAST_RESONANT = 1.2  # q times the radius of a disc of the same area; a rod first resonates at 2.4
_COUPLED = 0.4
_SPARE = 1.15  # of near pairs and of heights, so that the corners may move
_MOST_SLICES = 1000
_MOST_GRADED = 11  # digits, unless more are asked for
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


def _near_zero(survey: CornerSurvey, grouping: Grouping, digits: int) -> tuple[float, int]:
    """Return the detuning that light needs, if any, and the digits that its equations lose.

    Ey and Hy give the rest of the field over q^2, so errors grow as that falls. Where it has passed zero on one side of
    an edge, the panels have weak false resonances too.
    """
    edges = [edge for edge, section in zip(survey.graph.edges, grouping.of_edges) if section != NONE]
    squares = abs(survey.squares[:, sorted({medium for edge in edges for medium in edge[1:3]} - {WALL})]).min(axis=1)
    radii = np.minimum(5 / max(grouping.depth, 1) ** 2, survey.along**2 / 2) * 10 ** (-(digits + 1) / 4)
    detuning = 1 / level(1 / radii[squares < radii].min(), 2**0.5, 1e-3) if (squares < radii).any() else 0.0
    magnified = (0.3 * survey.along**2 / np.maximum(squares, detuning)).max()
    return detuning, ceil(log10(max(magnified, 1))) + 2 * (survey.coupling > 1 and not detuning)


def _slices(brief: Brief, survey: CornerSurvey) -> tuple[int, ...]:
    """Return the orders along y that the rest of the stack sends."""
    if brief.modes.rank < 2:
        return (0,)
    step, gap = gcd(*(n for _, n in brief.modes.basis)), grouping_of(survey, brief.layout, _WIDEST_MARGIN).crossed
    period, breadth = np.diag(brief.problems[0][0].lattice) / brief.surveys[0].unit
    if (last := ceil(brief.linking_radius(gap * period) * breadth / step) + 1) > _MOST_SLICES // 2:
        raise AccuracyError(
            f"The ridges lie so near to what varies along y, or the cell is so long, that they would see {2 * last:,} "
            f"orders along y, and the limit is {_MOST_SLICES:,}. Move them further apart."
        )
    return slices_up_to(step * last, step)


def coupled_orders(stack: Stack) -> Int[np.ndarray, "orders 2"]:
    return np.array([(1, 0)] * stack._has_corners, int).reshape(-1, 2)


def panel_plan(brief: Brief) -> PanelPlan | None:
    """Return the plan. One that is shared has its numbers rounded up, so that like problems share a compilation."""
    if not brief.problems[0][0]._has_corners:
        return None
    survey, is_shared = corner_survey(brief.problems, brief.scope, (0,)), brief.is_shared
    if len(slices := _slices(brief, survey)) > 1:
        survey = corner_survey(brief.problems, brief.scope, slices)
    ratio = 2**0.5 if is_shared else 2 ** (1 / 16)
    survey = survey.rounded(ratio) if is_shared else survey
    wavenumber = level(float(np.sqrt(max(survey.squares.real.max(), 0))), ratio, pi)
    margin = min(_WIDEST_MARGIN, _MARGIN_PHASE / wavenumber)
    grouping = grouping_of(survey, brief.layout, margin)
    room = margin / level(margin / max(grouping.room, 1e-9), ratio, 1)
    detuning, lost = _near_zero(survey, grouping, brief.digits) if brief.work.parts > 1 else (0.0, 0)
    digits = max(min(brief.digits + lost, _MOST_GRADED), brief.digits)
    demand = Demand(survey, grouping, digits, linking_rate(wavenumber, room, digits), brief.memory_limit)
    counts = sorted({max(ceil(digits * share), least) for share, least in ((1, 5), (1.4, 7), (1.7, 9), (2, 12))})
    nodes, panels = _fewest_nodes(demand, [n for n in counts if n <= 18] or [18], is_shared)
    plan = PanelPlan(
        graph=survey.graph,
        groups=grouping.sections,
        panels=panels,
        digits=digits,
        slices=slices,
        nodes=nodes,
        near=0.0,
        margin=margin,
        probed=_probed(survey),
        is_coupled=survey.coupling > _COUPLED,
        is_shared=is_shared,
        is_s_only=survey.is_s_only,
        is_deep=survey.is_deep,
        detuning=detuning,
        room=room,
        bloch=level(survey.bloch, 2, wavenumber if is_shared else 1),
        wavenumber=wavenumber,
        depths=(),
    )
    return _measured(plan, survey, digits, ratio)


def _fewest_nodes(demand: Demand, counts: list[int], is_shared: bool) -> tuple[int, tuple[Panel, ...]]:
    """Return the nodes of a panel, and the panels. The most nodes need the fewest panels, so they are tried first."""
    choices = [(counts[-1], graded_panels(demand, counts[-1], is_shared))]
    for nodes in counts[-2::-1]:
        size = min(count * len(panels) for count, panels in choices)
        with contextlib.suppress(TooLarge):
            choices.append((nodes, graded_panels(demand._replace(memory_limit=matrix_bytes(size)), nodes, is_shared)))
    return min(choices[::-1], key=lambda choice: choice[0] * len(choice[1]))
