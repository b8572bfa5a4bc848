"""A few numbers that describe ridges with corners, and the settings that serve them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, hypot, pi, sqrt
from operator import attrgetter
from typing import Self

import numpy as np

from qpjax._orders.modes import Modes
from qpjax._problem.corners import ONLY_S, graph_rules
from qpjax._problem.edges import Graph
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.interface import MOST_DIGITS, Cost, RunPlan, Work
from qpjax._sections.layout import Run, Sections
from qpjax._sections.model import Model
from qpjax._sections.points import Shortfall
from qpjax._sections.ridges.cost import cost_of
from qpjax._sections.ridges.cross_section import cross_section_of
from qpjax._sections.ridges.grading import halves
from qpjax._sections.ridges.green import decay_of, latest_time
from qpjax._sections.ridges.section import Ridges
from qpjax._sections.ridges.settings import Panel, PanelSettings

_SLACK = 0.7  # of what another plan asks for; the estimate shows whether so much is enough
_MOST_NODES = 20
_SPLIT_FROM = 14  # nodes; with more, two further ones gain little at a corner, and its panel is cut too


@dataclass(frozen=True)
class PanelPlan(RunPlan):
    """Lengths are in periods. The fields without a comment are those of `PanelSettings`."""

    graph: Graph
    groups: Sections  # the layers above and below each section
    panels: tuple[Panel, ...]
    digits: int  # that the panels should give
    slices: tuple[int, ...]
    nodes: int
    near: float
    margin: float
    probed: tuple[int, ...]
    is_coupled: bool
    is_shared: bool
    is_s_only: bool
    is_deep: bool
    detuning: float
    room: float  # as in `Grouping`
    bloch: float  # the size of kx
    wavenumber: float  # the largest root of Re q^2
    depths: tuple[tuple[float, float], ...]  # that root, and half the range of heights, of the regions that are hardest

    @property
    def sections(self) -> Sections:
        return self.groups

    @property
    def orders(self) -> Modes:
        return Modes(box=(settings_of(self).modes, max(self.slices)))

    @property
    def residual(self) -> float:
        return max(0.005 * 10.0**-self.digits, 2e-14)

    @property
    def lacks_polarization(self) -> str:
        return ONLY_S * self.is_s_only

    def cost(self, work: Work) -> Cost:
        return cost_of(settings_of(self), work)

    def refined(self) -> Self:
        step, more = min((n for n in self.slices if n > 0), default=0), ceil(len(self.slices) / 12)
        slices = slices_up_to(max(self.slices) + more * step, step)
        plan = replace(self, digits=min(self.digits + 1, MOST_DIGITS), slices=slices, detuning=self.detuning / 10**0.25)
        if self.nodes + 2 > _MOST_NODES:
            panels = [piece for panel in self.panels for piece in halves(panel)]
            return replace(plan, panels=tuple(panels), nodes=_SPLIT_FROM + 2)
        return replace(plan._cut_at_corners() if self.nodes >= _SPLIT_FROM else plan, nodes=self.nodes + 2)

    def refined_for_field(self, shortfall: Shortfall) -> Self:
        """The last terms of a panel that ends at a corner fall slowly, so it is cut far shorter."""
        return self.refined()._cut_at_corners()._cut_at_corners()

    def _cut_at_corners(self) -> Self:
        pieces = (halves(panel, 0.25) if panel.power > 1 else [panel] for panel in self.panels)
        return replace(self, panels=tuple(piece for some in pieces for piece in some))

    def serves(self, other: Self) -> bool:
        kind, own, wanted = attrgetter("graph", "groups", "is_s_only", "is_deep"), settings_of(self), settings_of(other)
        sizes = lambda settings: (len(settings.panels) * settings.nodes, settings.modes, settings.degree, settings.near)
        return (
            kind(self) == kind(other)
            and self.digits >= other.digits
            and set(self.slices) >= set(other.slices)
            and set(self.probed) >= set(other.probed)
            and self.is_coupled >= other.is_coupled
            and bool(self.detuning) == bool(other.detuning)
            and all(has >= _SLACK * needs for has, needs in zip(sizes(own), sizes(wanted)))
        )

    def rules(self, stack: Stack, wave: PlaneWave) -> Iterator[Rule]:
        return graph_rules(stack, self.graph, wave if self.is_s_only else None)

    def build(self, run: Run, model: Model, stack: Stack) -> Ridges:
        return Ridges(**vars(cross_section_of(run, settings_of(self), model, stack)))

    def describe(self) -> str:
        return f"panels={len(self.panels)}, nodes={len(self.panels) * self.nodes}"


def slices_up_to(last: int, step: int) -> tuple[int, ...]:
    return (0, *(sign * n for n in range(step, last + 1, step or 1) if n for sign in (-1, 1)))


def linking_rate(wavenumber: float, room: float, digits: int) -> float:
    """Return the largest kappa that still matters after fading over this much room."""
    return hypot(wavenumber, 0.8 * decay_of(digits + 1) / room)


def _smooth_rate(wavenumber: float, digits: int) -> float:
    """Return the largest wavenumber in Ewald's long times."""
    return sqrt(wavenumber**2 + decay_of(digits) / float(latest_time(np.array(wavenumber**2), digits)))


@lru_cache(maxsize=256)
def settings_of(plan: PanelPlan) -> PanelSettings:
    digits = plan.digits
    depths = [(plan.wavenumber, 0.25)] if plan.is_deep else plan.depths
    degree = lambda margin: max(ceil((half + margin) * _smooth_rate(q, digits + 1)) for q, half in depths) + digits
    modes = (linking_rate(plan.wavenumber, plan.room, digits) + plan.bloch) / (2 * pi)
    ring = max(0.15 * (modes - (plan.wavenumber + plan.bloch) / (2 * pi)), 1.01)
    return PanelSettings(
        graph=plan.graph,
        sections=plan.sections,
        panels=plan.panels,
        digits=digits + 1,
        modes=ceil(modes + ring),
        ring=ring,
        slices=plan.slices,
        nodes=plan.nodes,
        near=plan.near,
        rule=plan.nodes + digits + 3,
        orders=ceil(_smooth_rate(plan.wavenumber, digits + 1) / (2 * pi)),
        degree=degree(0) + 4,
        field_degree=degree(plan.margin) + 6,
        is_deep=plan.is_deep,
        margin=plan.margin,
        probed=plan.probed,
        is_coupled=plan.is_coupled,
        is_shared=plan.is_shared,
        is_s_only=plan.is_s_only,
        detuning=plan.detuning,
    )
