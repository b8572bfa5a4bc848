"""The static numbers that fix a discretisation by panels."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax

from qpjax._orders.cell import Cell
from qpjax._orders.modes import Modes
from qpjax._problem.edges import Graph
from qpjax._sections.layout import turned_sections


class Panel(NamedTuple):
    """A piece of an edge, between two shares of the way along it. At t from 0 to 1 it has come t^power of its way."""

    edge: int
    start: float
    stop: float
    is_reversed: bool  # whether the way is measured from the edge's end, so that it keeps its digits near there
    power: int  # above 1 it crowds the nodes toward a corner
    section: int


@dataclass(frozen=True)
class PanelSettings:
    graph: Graph
    sections: tuple[tuple[int, int], ...]  # the layers above and below each; the same, for rods that touch no face
    panels: tuple[Panel, ...]
    digits: int  # that each part aims at
    modes: int  # Rayleigh orders to each side of the first
    ring: float  # the width of those that the coarser solve lacks
    slices: tuple[int, ...]  # their orders along y
    nodes: int  # Gauss nodes on a panel
    near: float  # pairs of a target and a half of a panel that take the graded rule, for each target
    rule: int  # nodes of that rule
    orders: int  # of Ewald's long times, to each side of the central one
    degree: int  # Chebyshev polynomials in height, for those times
    field_degree: int  # the same, out to the margins
    is_deep: bool  # whether the long times are summed pair by pair; `degree` is then for a difference of heights
    margin: float  # how far a section reaches beyond its panels, where it has room
    probed: tuple[int, ...]  # the edges of rods that are large enough to have false resonances
    is_coupled: bool  # whether the two polarisations are factored together
    is_shared: bool  # whether it is for a few solves, so that compiling counts for more than running
    is_s_only: bool  # whether Hy is left out, since a corner is critical for it and the wave has none
    detuning: float  # the radius of a circle round each q^2, if one of them is near zero

    @property
    def orders_along_x(self) -> Modes:
        return Modes(((1, 0),), radius=self.modes)

    def turned_over(self, faces: int) -> "PanelSettings":
        last = len(self.sections) - 1
        return replace(
            self,
            graph=self.graph.turned_over(faces),
            sections=turned_sections(self.sections, faces),
            panels=tuple(panel._replace(section=last - panel.section) for panel in self.panels),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Slice(Cell):
    """The cell of one wavenumber along y, with the period along x as its unit of length."""

    settings: PanelSettings = field(metadata={"static": True})
