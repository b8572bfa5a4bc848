"""The static numbers that fix a discretisation by panels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from qpjax._problem.edges import Graph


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
    nodes: int  # Gauss nodes on a panel
    near: float  # pairs of a target and a half of a panel that take the graded rule, for each target
    rule: int  # nodes of that rule
    orders: int  # of Ewald's long times, to each side of the central one
    degree: int  # Chebyshev polynomials in height, for those times
    field_degree: int  # the same, out to the margins
    margin: float  # how far a section reaches beyond its panels, where it has room
    probed: tuple[int, ...]  # the edges of rods that are large enough to have false resonances
    is_coupled: bool  # whether the two polarisations are factored together

    def turned_over(self, faces: int) -> "PanelSettings":
        last = len(self.sections) - 1
        return replace(
            self,
            graph=self.graph.turned_over(faces),
            sections=tuple((faces - bottom, faces - top) for top, bottom in self.sections[::-1]),
            panels=tuple(panel._replace(section=last - panel.section) for panel in self.panels),
        )
