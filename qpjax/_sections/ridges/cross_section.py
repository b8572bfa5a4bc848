"""The cross-section of ridges with corners, as the solver sees it: its panels, and the regions between them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.trees import map_unless_lone, pick
from qpjax._orders.modes import Modes
from qpjax._orders.physics import SIDES, Physics
from qpjax._orders.rayleigh import Orders, orders_in, reach_of
from qpjax._problem.parts import face_extents
from qpjax._problem.stack import Stack
from qpjax._sections.layout import Run
from qpjax._sections.model import Model
from qpjax._sections.ridges.geometry import Panels, panels_of
from qpjax._sections.ridges.green import Region, is_opaque
from qpjax._sections.ridges.mesh import PanelMesh, panel_mesh_of
from qpjax._sections.ridges.physics import normal_slopes
from qpjax._sections.ridges.rules import PanelRules, panel_rules
from qpjax._sections.ridges.settings import PanelSettings, Slice

# Of a region's range of heights, over the margin, so that derivatives in height do not magnify rounding.
LEAST_HALF = 0.05

_SAMPLES = np.linspace(0, 1, 17)  # of a panel, for its highest and lowest points


@dataclass(frozen=True)
class CrossSection:
    """`cell` and `regions` have a first axis for the slices, except within `over_slices`."""

    run: Run = field(metadata={"static": True})
    modes: Modes = field(metadata={"static": True})  # of the whole stack
    cell: Slice
    regions: Region
    densities: Complex[Array, " regions"]
    panels: Panels
    sides: Float[Array, " sides"]  # their heights
    period: Float[Array, ""]  # in the solver's unit
    is_apart: Bool[Array, ""]  # whether a plane still lies between each section and the next
    turn: Complex[ArrayLike, ""]  # the place on the circle of detuning

    @property
    def settings(self) -> PanelSettings:
        return self.cell.settings

    @property
    def mesh(self) -> PanelMesh:
        return panel_mesh_of(self.settings)

    @property
    def physics(self) -> Physics:
        return self.run.layout.physics

    @property
    def places(self) -> Int[np.ndarray, "slices orders"]:
        """Those of each slice's orders, among the stack's modes."""
        places, along_x = self.modes.places, self.settings.orders_along_x.indices[:, 0].tolist()
        return np.array([[places[m, n] for m in along_x] for n in self.settings.slices])

    @property
    def side_regions(self) -> Int[np.ndarray, " sides"]:
        """The region at each side. That over a wall stands in for the one under it."""
        regions = self.mesh.side_regions
        return np.where(regions < 0, np.roll(regions, 1), regions)

    def rules(self, is_coarse: bool = False) -> PanelRules:
        return panel_rules(self.settings.nodes, self.settings.rule, self.physics.kinds > 1, is_coarse)

    def slopes(self, density: Complex[Array, "..."]) -> tuple[Array, Array]:
        return normal_slopes(self.physics, self.cell.plane, density)

    def over_slices(self, function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
        """Return the function of each slice's cross-section, and of its entry in each batch, stacked."""

        def of_slice(parts: tuple) -> PyTree:
            (cell, regions, *rest), densities = parts, self.densities
            if self.settings.detuning:
                shift = self.settings.detuning * self.turn
                regions = regions._replace(wavenumber=jnp.sqrt(regions.wavenumber**2 + shift))
                densities += shift / cell.top_wavenumber**2
            return function(replace(self, cell=cell, regions=regions, densities=densities), *rest)

        return map_unless_lone(of_slice, (self.cell, self.regions, *batches))

    def side_waves(self) -> tuple[Orders, Float[Array, "sides 1"], Float[Array, "sides 1"]]:
        """Return one slice's orders at each side, how far that is from its region's centre, and the reach."""
        regions, signs = pick(self.regions, self.side_regions[:, None]), np.tile(SIDES, len(self.sides) // 2)
        orders = orders_in(self.cell, regions.wavenumber, self.cell.indices)
        return orders, signs[:, None] * (self.sides[:, None] - regions.centre), regions.reach


def _extremes(heights: Float[Array, "panels samples"], is_member: np.ndarray) -> Float[Array, "2 groups"]:
    """Return the highest and the lowest point of each group of panels."""
    high, low = jnp.where(is_member, heights.max(axis=1), -np.inf), jnp.where(is_member, heights.min(axis=1), np.inf)
    return jnp.stack([high.max(axis=1), low.min(axis=1)])


def _room(run: Run, extremes: Float[Array, "2 sections"], faces: Float[Array, "2 faces"]) -> Float[Array, "2 sections"]:
    """Return the height that each section may take above and below it: to a flat face, or halfway to a section."""
    (top, bottom), (high, low) = np.array(run.sections).T, extremes
    crests, troughs = (jnp.concatenate([np.array([np.inf]), part, np.array([-np.inf])]) for part in faces)
    shares, is_next = np.pad(np.where(run.layout.is_curved, 0.5, 1), 1, constant_values=1), bottom[:-1] == top[1:]
    between, sees_face = jnp.pad((low[:-1] - high[1:]) / 2, 1), np.pad(~is_next, 1, constant_values=True)
    above, below = (troughs[top] - high) * shares[top], (low - crests[bottom + 1]) * shares[bottom + 1]
    return jnp.stack([jnp.where(sees_face[:-1], above, between[:-1]), jnp.where(sees_face[1:], below, between[1:])])


def _slices(model: Model, stack: Stack, settings: PanelSettings, period: Float[Array, ""]) -> Slice:
    cell, count = model.cell, len(settings.slices)
    shifts = np.array(settings.slices) * (2 * np.pi * model.unit / jnp.asarray(stack.lattice)[1, 1])
    each = lambda value: jnp.broadcast_to(value, (count, *jnp.shape(value)))
    return Slice(
        modes=settings.orders_along_x,
        lattice=each(np.eye(2)),
        reciprocal=each(2 * np.pi * np.eye(2)),
        bloch=(cell.bloch + shifts[:, None] * np.array([0, 1])) * period,
        top_wavenumber=each(cell.top_wavenumber * period),
        top_beta=each(cell.top_beta * period),
        top_square=(cell.top_square - shifts * (shifts + 2 * cell.bloch[1])) * period**2,
        settings=settings,
    )


def cross_section_of(run: Run, settings: PanelSettings, model: Model, stack: Stack) -> CrossSection:
    """Return the cross-section.

    The ranges of the series in height follow the corners, with their derivatives. Were they held fixed, a derivative
    would see the series' error change far faster than it does between two solves.
    """
    settings = settings if model.mirror > 0 else settings.turned_over(model.layout.faces)
    mesh, shapes, period = panel_mesh_of(settings), stack._shapes, stack._shapes.period / model.unit
    panels, cell = (
        panels_of(shapes, settings.graph, settings.panels, settings.nodes + 2),
        _slices(model, stack, settings, period),
    )
    panels = panels if model.mirror > 0 else jax.tree.map(jnp.conj, panels)
    along, index = pick(panels, np.s_[:, None]), np.arange(len(mesh.edges))
    heights = (along.anchor + along.base + along.offset(_SAMPLES if panels.bend else _SAMPLES[[0, -1]])).imag
    high, low = _extremes(heights, np.array([np.isin(index, boundary.panels) for boundary in mesh.boundaries]))
    extremes = _extremes(heights, np.arange(len(run.sections))[:, None] == mesh.sections)
    faces = jnp.stack([model.levels] * 2) / period
    if len(run.layout.runs) > 1:
        faces = model.mirror * jnp.asarray(face_extents(stack._faces))[:: model.mirror, :: model.mirror] / shapes.period
    room = _room(run, extremes, faces).T.ravel()

    is_open, way = mesh.side_regions >= 0, np.arange(len(room)) % 2
    regions = np.where(is_open, mesh.side_regions, np.roll(mesh.side_regions, 1))
    centre, half = (high + low) / 2, jnp.maximum(0.505 * (high - low), LEAST_HALF * settings.margin)
    crests = (high - low)[regions] / 2 + jnp.clip(room, 0, settings.margin)
    every_crest = jnp.stack([half, half], axis=1).at[regions[is_open], way[is_open]].set(crests[is_open])

    media = np.array([boundary.medium for boundary in mesh.boundaries])
    wavenumbers = jnp.append(model.wavenumbers, model.inclusion_wavenumbers) * period
    opaque = is_opaque(stop_gradient(wavenumbers[media] ** 2 - cell.bloch[:, 1:] ** 2), settings.digits)
    reach = reach_of(stop_gradient(jnp.maximum(half, every_crest.max(axis=1))), wavenumbers)
    each = lambda part: jnp.broadcast_to(part, (len(opaque), *part.shape))
    return CrossSection(
        run=run,
        modes=model.cell.modes,
        cell=cell,
        regions=Region(
            *(each(wavenumbers[media]), opaque, each(centre), each(half), each(every_crest)),
            reach=jnp.where(opaque, 1, reach),  # in an opaque medium no order grazes
        ),
        densities=jnp.append(model.densities, model.inclusion_densities)[media],
        panels=panels,
        sides=centre[regions] + SIDES[way] * crests,
        period=period,
        is_apart=(room > 0).all(),
        turn=jnp.zeros((), complex),
    )
