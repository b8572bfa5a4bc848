"""Cutting the edges into panels.

An amplitude's error is about that of Gauss's rule on the product of a value and a flux. Stand-ins take the place of
the unknown traces: the waves of each medium, and those that the nearest vertices send, r^nu exp(i q r). The worst
panels are cut until the sum of their errors is small enough.
"""

from math import ceil, e, log2, sqrt
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from qpjax._numerics.series import chebyshev_fit, chebyshev_nodes
from qpjax._numerics.trees import namespace, pick
from qpjax._problem.edges import NONE, WALL
from qpjax._problem.outlines import Shapes, from_segment
from qpjax._sections.ridges.cost import matrix_bytes
from qpjax._sections.ridges.geometry import Panels, curve_points, panels_of
from qpjax._sections.ridges.green import latest_time
from qpjax._sections.ridges.grouping import Grouping
from qpjax._sections.ridges.rules import FEWER
from qpjax._sections.ridges.settings import Panel
from qpjax._sections.ridges.survey import CornerSurvey
from qpjax._sections.survey import TooLarge

_POWERS = (1, 2, 3, 4, 6)
_NEAREST = 4  # vertices that each panel is judged by
_WIDEST = 0.5  # periods, so that a target is near one image of a panel at most
_MOST_ROUNDS = 40
_SPARE = 4  # on the error of a shared plan, since a second try would cost a compilation
_SHARES = np.arange(256) / 256


class Demand(NamedTuple):
    """What the panels must resolve."""

    survey: CornerSurvey
    grouping: Grouping
    digits: int
    modes: float  # the largest kappa of the orders that link the sections
    memory_limit: float


class _Vertices(NamedTuple):
    points: Complex[np.ndarray, " vertices"]
    exponents: Float[np.ndarray, " vertices"]
    kinks: Float[np.ndarray, " vertices"]  # the size of the term r^2 log r, which a jump of q^2 gives at a bend


def _media(survey: CornerSurvey, edges: np.ndarray) -> np.ndarray:
    sides = np.array([(edge.left, edge.right) for edge in survey.graph.edges])[edges]
    return np.where(sides == WALL, sides[:, ::-1], sides)


def _necks(shapes: Shapes) -> list[complex]:
    """Return the points inside circles, and their mirror images, at which a narrow gap makes the field singular."""
    points = []
    for outline in range(shapes.outlines):
        if not (circle := shapes.circle(outline)):
            continue
        centre, radius = complex(circle[0]), float(circle[1])
        for other in range(shapes.outlines):
            chain = shapes.corners(other)
            chain = curve_points(shapes, other, _SHARES) if chain is None else chain
            chords = namespace(chain).diff(chain, append=chain[0] + (shapes.rod(other) is None))
            starts = chain + np.round((centre - chain).real) + np.array([[-1], [0], [1]])
            starts = chain + np.array([[1]]) if other == outline else starts
            distances, shares = from_segment(centre - starts, chords)
            nearest = complex((starts + shares * chords).ravel()[distances.argmin()]) - centre
            depth = sqrt(max(abs(nearest) ** 2 - radius**2, 0)) * (0.7 if shapes.circle(other) else 1)
            if depth < radius:
                poles = [centre + nearest * (1 + sign * depth / abs(nearest)) for sign in (-1, 1)]
                points += poles + [2 * centre - pole for pole in poles] * (other == outline)
    return points


def _vertices(survey: CornerSurvey, shapes: Shapes) -> _Vertices:
    points = survey.graph.vertices(shapes)
    chords, kinks = survey.graph.chords(points), np.zeros(len(points))
    jumps = abs(np.diff(survey.wavenumbers[_media(survey, np.arange(len(chords)))] ** 2)[:, 0])
    for j, spokes in enumerate(survey.graph.spokes):
        bend = abs(complex(sum(sign * chords[edge] / abs(chords[edge]) for edge, sign in spokes)))
        kinks[j] = min(bend + (len(spokes) > 2), 1) * max((jumps[edge] for edge, _ in spokes), default=0) / (2 * np.pi)
    exponents, necks = np.where([bool(s) for s in survey.graph.spokes], survey.exponents, 1), _necks(shapes)
    return _Vertices(
        np.append(points, necks), np.append(exponents, [0.25] * len(necks)), np.pad(kinks, (0, len(necks)))
    )


class _Judge:
    """Guesses the error of panels on one set of shapes, with the nodes of the coarser solve."""

    def __init__(self, demand: Demand, shapes: Shapes, nodes: int) -> None:
        self.demand, self.shapes, self.nodes = demand, shapes, nodes - FEWER
        self.vertices = _vertices(demand.survey, shapes)
        self.t = (chebyshev_nodes(4 * nodes) + 1) / 2
        self.tail = chebyshev_fit(len(self.t))[2 * self.nodes : 2 * self.nodes + 2].T

    def _gauss_error(self, integrand: np.ndarray) -> np.ndarray:
        return abs(integrand @ self.tail).max(axis=-1)

    def _waves(self, offsets: np.ndarray, speed: np.ndarray, rate: Float[np.ndarray, " panels"]) -> np.ndarray:
        chord = offsets[:, :1] - offsets[:, -1:]
        along = offsets * (chord / abs(chord)).conj()
        waves = np.exp(2j * rate[:, None] * np.stack([along.real, along.imag]))
        return self._gauss_error(waves * speed).max(axis=0) * rate

    def _corners(self, panels: Panels, offsets: np.ndarray, speed: np.ndarray, q: np.ndarray) -> np.ndarray:
        if not len(self.vertices.points):
            return np.zeros(len(offsets))
        apart = panels.anchor[:, None] - self.vertices.points
        apart = apart - np.round((apart + offsets[:, [len(self.t) // 2]]).real)
        distances = from_segment(-apart - panels.base[:, None], panels.chord[:, None])[0]
        nearest = np.argsort(distances, axis=1)[:, :_NEAREST]
        r = abs(np.take_along_axis(np.asarray(apart), nearest, axis=1)[..., None] + offsets[:, None])
        (_, nu, kink), q, speed = pick(self.vertices, nearest[..., None]), q.T[..., None, None], speed[:, None]
        scale = 1 / np.maximum(r.max(axis=-1, keepdims=True), 1 / np.maximum(abs(q), 2 * np.pi))
        # For some exponents the crowded nodes are exact by luck, which would not last if the corner moved.
        nearby = nu - np.minimum(abs(1 - nu), 0.1) / 2
        products = [(scale * r) ** (2 * nu - 1), (scale * r) ** (2 * nearby - 1) / 2]
        products.append(np.minimum(kink, scale**2) * r**2 * np.log(scale * r))
        return self._gauss_error(np.stack(products) * np.exp(2j * q * r) * scale * speed).max(axis=(0, 1)).sum(axis=1)

    def errors(self, panels: list[Panel]) -> Float[np.ndarray, "2 panels"]:
        """Return the error from the waves and the shape, and that from the vertices."""
        survey, media = self.demand.survey, _media(self.demand.survey, np.array([panel.edge for panel in panels]))
        curves = panels_of(self.shapes, survey.graph, panels, self.nodes + 4)
        offsets, normals = map(np.asarray, pick(curves, np.s_[:, None]).at(self.t))
        speed, rate = abs(normals), np.maximum(survey.travelling[media].max(axis=1), survey.least_rate)
        errors = self._waves(offsets, speed, rate)
        if not survey.is_deep:  # Ewald's long times are then summed by the panel's own rule.
            smooth = np.sqrt(self.nodes / latest_time(rate**2, self.demand.digits + 1)) / 2
            errors += 0.1 * np.exp(-self.nodes) * self._waves(offsets, speed, np.hypot(smooth, rate / 2))
        if curves.bend:
            turned = normals / speed
            errors += self._gauss_error(turned**3 * speed) * rate
        heights = self.shapes.faces.harmonics.mean[list(self.demand.grouping.plain)] / self.shapes.period
        clear = abs((curves.anchor[:, None] + offsets).imag[..., None] - heights).min(axis=(1, 2), initial=np.inf)
        is_long = speed.mean(axis=1) > np.maximum(4 * self.nodes / self.demand.modes, 6 * clear)
        is_long |= (np.ptp(offsets.real, axis=1) > _WIDEST) | (abs(np.angle(normals[:, 0] / normals[:, -1])) > 1.7)
        corners = self._corners(curves, offsets, speed, survey.wavenumbers[media])
        scales = np.maximum(survey.travelling[0], [[survey.least_rate], [np.pi]])
        return np.stack([np.where(is_long, np.inf, errors), corners]) / scales


def halves(panel: Panel, share: float = 0.5) -> list[Panel]:
    """Return a panel in two pieces. That at its start keeps its crowded nodes."""
    cut = panel.start + share * (panel.stop - panel.start)
    return [panel._replace(stop=cut), panel._replace(start=cut, power=1)]


def _require_room(demand: Demand, nodes: float) -> None:
    """Raise if the matrix on so many nodes could not be held. Each has a value and a flux, unless it is on a wall."""
    if matrix_bytes(nodes) > demand.memory_limit:
        raise TooLarge(2 * nodes, matrix_bytes(2 * nodes))


def _first_panels(demand: Demand, nodes: int, is_dyadic: bool) -> list[Panel]:
    """Return about the longest panels that the waves allow. Those at the ends of an edge are shorter."""
    survey, used, panels = demand.survey, nodes - FEWER, []
    phase = 4 * used / e * 10 ** (-(demand.digits - 0.8) / (2 * used))
    lengths = np.max([abs(survey.graph.chords(survey.graph.vertices(one))) for one in survey.shapes], axis=0)
    counts = lengths * survey.travelling[_media(survey, np.arange(len(lengths)))].max(axis=1) / phase
    _require_room(demand, nodes * counts[np.array(demand.grouping.of_edges) != NONE].sum())
    for j, (edge, section, count) in enumerate(zip(survey.graph.edges, demand.grouping.of_edges, counts)):
        whole = Panel(j, 0.0, 1.0, False, 1, section)
        if section == NONE:
            continue
        if edge.start != NONE and count < 2:
            panels.append(whole)
            continue
        count = max(count + 1.2 * (edge.start != NONE), 4 if survey.shapes[0].circle(edge.outline) else 2)
        count = 2 ** ceil(log2(count)) if is_dyadic else ceil(count)
        if edge.start == NONE:
            panels += [whole._replace(start=i / count, stop=(i + 1) / count) for i in range(count)]
            continue
        cuts = [0.0, *((np.arange(count - 1) + 0.4) / (count - 1.2)).tolist()]
        panels += [whole._replace(start=a, stop=b) for a, b in zip(cuts, cuts[1:])]
        panels.append(whole._replace(stop=cuts[1], is_reversed=True))
    return panels


def graded_panels(demand: Demand, nodes: int, is_shared: bool) -> tuple[Panel, ...]:
    """Return panels of so many nodes that should give the digits. If `is_shared`, like shapes get the same."""
    judges = [_Judge(demand, shapes, nodes) for shapes in demand.survey.shapes]
    has_ends = lambda panel: demand.survey.graph.edges[panel.edge].start != NONE and panel.start == 0

    def judged(panels: list[Panel]) -> dict[Panel, np.ndarray]:
        """Return each panel with the power that suits it best, and its errors."""
        choices = [[p._replace(power=m) for m in _POWERS] if has_ends(p) and p.stop < 1 else [p] for p in panels]
        every = [panel for some in choices for panel in some]
        errors = dict(zip(every, np.max([judge.errors(every) for judge in judges], axis=0).T))
        return {(best := min(some, key=lambda panel: errors[panel].sum())): errors[best] for some in choices}

    def pieces(panel: Panel) -> list[Panel]:
        if has_ends(panel) and panel.stop == 1:
            return [panel._replace(stop=0.5), panel._replace(stop=0.5, is_reversed=True)]
        return halves(panel, 0.25 if has_ends(panel) and found[panel][1] > 10 * found[panel][0] else 0.5)

    found = judged(_first_panels(demand, nodes, is_shared))
    allowed = 10.0**-demand.digits / (_SPARE if is_shared else 1)
    for _ in range(_MOST_ROUNDS):
        errors = {panel: parts.sum() for panel, parts in found.items()}
        if sum(errors.values()) <= allowed:
            break
        least = max(max(errors.values()) / 30, allowed / len(found))
        worst = [panel for panel in found if errors[panel] >= least]
        _require_room(demand, nodes * (len(found) + len(worst)))
        new = judged([piece for panel in worst for piece in pieces(panel)])
        found = {panel: parts for panel, parts in found.items() if errors[panel] < least} | new
    return tuple(sorted(found))
