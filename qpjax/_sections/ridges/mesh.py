"""The static index sets of a discretisation by panels."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qpjax._problem.edges import WALL, Graph
from qpjax._sections.ridges.settings import Panel, PanelSettings

_WORTH_COMPILING = 0.7  # a second batch of regions is compiled if it leaves less than this share of the work,
_SPARED_PAIRS = 3e5  # and for a shared plan only if it also spares so many pairs of nodes


class Boundary(NamedTuple):
    """That of a *region*: one medium within one section."""

    section: int
    medium: int
    panels: Int[np.ndarray, " panels"]
    signs: Int[np.ndarray, " panels"]  # 1 where the region lies on the panel's left


class Batch(NamedTuple):
    """Regions that are worked on with one program. Their boundaries are padded with panels of sign zero."""

    regions: Int[np.ndarray, " regions"]
    panels: Int[np.ndarray, "regions width"]
    signs: Int[np.ndarray, "regions width"]


def directions_of(panels: tuple[Panel, ...]) -> Int[np.ndarray, " panels"]:
    return np.array([-1 if panel.is_reversed else 1 for panel in panels])


def signs_toward(graph: Graph, panels: tuple[Panel, ...], medium: int) -> Int[np.ndarray, " panels"]:
    """Return 1 where the medium lies on a panel's left, and -1 where on its right."""
    edges = (graph.edges[panel.edge] for panel in panels)
    return directions_of(panels) * [(edge.left == medium) - (edge.right == medium) for edge in edges]


def boundaries_of(graph: Graph, panels: tuple[Panel, ...]) -> list[Boundary]:
    regions = {(panel.section, medium) for panel in panels for medium in graph.edges[panel.edge][1:3] if medium != WALL}
    found = []
    for section, medium in sorted(regions):
        signs = signs_toward(graph, panels, medium) * [panel.section == section for panel in panels]
        found.append(Boundary(section, medium, np.flatnonzero(signs), signs[signs != 0]))
    return found


class PanelMesh:
    """Each side of a panel has one equation at each node, and so has one *slot* of unknowns.

    Slot j holds the value on panel j, and the later ones hold the fluxes. On a wall one of the two is zero, and the
    other takes the panel's one slot.
    """

    def __init__(self, settings: PanelSettings) -> None:
        self.settings = settings
        self.edges = [settings.graph.edges[panel.edge] for panel in settings.panels]
        self.boundaries = boundaries_of(settings.graph, settings.panels)
        self.sections = np.array([panel.section for panel in settings.panels])
        self.is_wall = np.array([WALL in (edge.left, edge.right) for edge in self.edges])
        self.flux_slots = np.where(
            self.is_wall, np.arange(len(self.edges)), len(self.edges) + np.cumsum(~self.is_wall) - 1
        )
        self.slots = len(self.edges) + int((~self.is_wall).sum())

    @cached_property
    def side_regions(self) -> Int[np.ndarray, " sides"]:
        """The region above each section, and that below it; -1 under a wall."""
        places = {boundary[:2]: j for j, boundary in enumerate(self.boundaries)}
        has_wall = np.isin(
            np.arange(len(self.settings.sections)), self.sections[[edge.is_on_backing for edge in self.edges]]
        )
        pairs = [(places[j, a], -1 if has_wall[j] else places[j, b]) for j, (a, b) in enumerate(self.settings.sections)]
        return np.ravel(pairs)

    @cached_property
    def batches(self) -> list[Batch]:
        sizes = np.array([len(boundary.panels) for boundary in self.boundaries])
        work = lambda limit: (np.where(sizes <= limit, limit, sizes.max()) ** 2).sum()
        limit = min(sizes, key=work)
        spared = _SPARED_PAIRS * self.settings.is_shared / self.settings.nodes**2
        is_small = (sizes <= limit) & (work(limit) + spared < _WORTH_COMPILING * work(sizes.max()))
        return [
            self._batch(np.flatnonzero(chosen), sizes[chosen].max()) for chosen in (is_small, ~is_small) if chosen.any()
        ]

    @cached_property
    def one_batch(self) -> Batch:
        return self._batch(np.arange(len(self.boundaries)), max(len(one.panels) for one in self.boundaries))

    @cached_property
    def places(self) -> list[tuple[int, int]]:
        """The batch of each region, and its place there."""
        found = {region: (j, i) for j, batch in enumerate(self.batches) for i, region in enumerate(batch.regions)}
        return [found[region] for region in range(len(found))]

    def _batch(self, regions: Int[np.ndarray, " regions"], width: int) -> Batch:
        chosen = [self.boundaries[region] for region in regions]
        signs = [np.pad(one.signs, (0, width - len(one.signs))) for one in chosen]
        return Batch(regions, np.array([np.resize(one.panels, width) for one in chosen]), np.array(signs))


@lru_cache(maxsize=32)
def panel_mesh_of(settings: PanelSettings) -> PanelMesh:
    return PanelMesh(settings)
