"""A few numbers that describe ridges with corners, and the settings that serve them."""

from dataclasses import dataclass, replace
from math import ceil, hypot, pi, sqrt

import numpy as np

from qpjax._accuracy.panels.grading import halves
from qpjax._bie.panels.green import decay_of, latest_time
from qpjax._bie.panels.settings import Panel, PanelSettings
from qpjax._bie.settings import Settings
from qpjax._problem.edges import Graph

_MOST_NODES = 20
_SPLIT_FROM = 14  # nodes; with more, two further ones gain little at a corner, and its panel is cut too


@dataclass(frozen=True)
class PanelPlan:
    """Lengths are in periods. The fields without a comment are those of `PanelSettings`."""

    graph: Graph
    sections: tuple[tuple[int, int], ...]
    panels: tuple[Panel, ...]
    nodes: int
    near: float
    margin: float
    probed: tuple[int, ...]
    is_coupled: bool
    room: float  # as in `Sections`
    wavenumber: float  # the largest root of Re q^2
    depths: tuple[tuple[float, float], ...]  # that root, and half the range of heights, of the regions that are hardest

    def refined(self) -> "PanelPlan":
        if self.nodes + 2 > _MOST_NODES:
            panels = [piece for panel in self.panels for piece in halves(panel)]
            return replace(self, panels=tuple(panels), nodes=_SPLIT_FROM + 2)
        return replace(self.cut_at_corners() if self.nodes >= _SPLIT_FROM else self, nodes=self.nodes + 2)

    def cut_at_corners(self) -> "PanelPlan":
        pieces = (halves(panel, 0.25) if panel.power > 1 else [panel] for panel in self.panels)
        return replace(self, panels=tuple(piece for some in pieces for piece in some))


def linking_rate(wavenumber: float, room: float, digits: int) -> float:
    """Return the largest kappa that still matters after fading over this much room."""
    return hypot(wavenumber, 0.8 * decay_of(digits + 1) / room)


def _smooth_rate(wavenumber: float, digits: int) -> float:
    """Return the largest wavenumber in Ewald's long times."""
    return sqrt(wavenumber**2 + decay_of(digits) / float(latest_time(np.array(wavenumber**2), digits)))


def with_panels(bare: Settings, plan: PanelPlan, bloch: float, digits: int) -> Settings:
    degree = lambda margin: max(ceil((half + margin) * _smooth_rate(q, digits + 1)) for q, half in plan.depths) + digits
    modes = (linking_rate(plan.wavenumber, plan.room, digits) + bloch) / (2 * pi)
    ring = max(0.15 * (modes - (plan.wavenumber + bloch) / (2 * pi)), 1.01)
    panels = PanelSettings(
        graph=plan.graph,
        sections=plan.sections,
        panels=plan.panels,
        nodes=plan.nodes,
        near=plan.near,
        rule=plan.nodes + digits + 3,
        orders=ceil(_smooth_rate(plan.wavenumber, digits + 1) / (2 * pi)),
        degree=degree(0) + 4,
        field_degree=degree(plan.margin) + 6,
        margin=plan.margin,
        probed=plan.probed,
        is_coupled=plan.is_coupled,
    )
    residual = max(0.005 * 10.0**-digits, 2e-14)
    return replace(
        bare, digits=digits + 1, modes=ceil(modes + ring), ring=ring, vectors=48, residual=residual, panels=panels
    )
