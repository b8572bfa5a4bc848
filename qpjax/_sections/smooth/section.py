"""Smooth faces as the solver sees them: a `Section`, and its `Operator`."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from qpjax._numerics.programs import Effort
from qpjax._orders.cell import Cell
from qpjax._orders.modes import on_basis
from qpjax._orders.physics import SIDES
from qpjax._orders.rayleigh import Orders, orders_in
from qpjax._problem.stack import Stack
from qpjax._sections.interface import Heights, Links, Operator, Preconditioner, Response, Section, SideWaves, States
from qpjax._sections.layout import Run
from qpjax._sections.model import Model
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall, is_under
from qpjax._sections.smooth.coarser import coarser_modes
from qpjax._sections.smooth.equations import Equations, Unknowns, potentials_for
from qpjax._sections.smooth.field.error import shortfall_of
from qpjax._sections.smooth.field.evaluate import smooth_share
from qpjax._sections.smooth.field.places import reliefs_at
from qpjax._sections.smooth.field.rule import rule_of
from qpjax._sections.smooth.geometry import Geometry, Junction, extremes_of, sides_of
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.potentials import Traces
from qpjax._sections.smooth.preconditioner import preconditioner_of
from qpjax._sections.smooth.relief import Face
from qpjax._sections.smooth.rules import Rules, rules_of
from qpjax._sections.smooth.scales import Scales
from qpjax._sections.smooth.settings import Settings
from qpjax._sections.smooth.streaming import stream

_UNRESOLVED = 2.4  # a wave that gains this phase in a quadrature step is beyond the zeta series


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmoothFaces(Geometry, Section):
    """The unknowns are the modes of each face's value and flux, and the *inside* is those traces without the scales."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.faces), self.physics.parts, 2, len(self.cell.modes)

    @property
    def vectors(self) -> int:
        return self.cell.settings.vectors

    def _orders(self, cell: Cell) -> Orders:
        return orders_in(cell, self.sides.wavenumber[:, None], cell.indices)

    def heights(self, cell: Cell) -> Heights:
        """An order that grazes is measured from the centre of the face's slab, and any other from its crest."""
        sides, crests = self.sides, self.sides.sign * self.sides.crest
        waves = sides.centre[:, None] + jnp.where(self._orders(cell).grazes(sides.reach[:, None]), 0, crests[:, None])
        return Heights(waves, sides.centre + crests, self.extremes[::-1].T.ravel())

    def states(self, model: Model) -> States:
        gamma = self._orders(model.cell).gamma(self.sides.reach[:, None])
        slopes = gamma * (SIDES[:, None] * np.tile(SIDES, len(self.faces)))[..., None]
        u, v = self.physics.state(model.plane, self.junctions.densities.reshape(-1, 1), slopes)
        return States(u, v, ~self.sides.overlaps)

    def _rules(self, is_coarse: bool) -> tuple[Rules, Bool[Array | np.ndarray, " modes"]]:
        rules = rules_of(self.cell.settings, self.neighbours.pairings, is_coarse)
        return rules, self.kept if is_coarse else np.ones(len(self.cell.modes), bool)

    def operator(self, is_coarse: bool) -> "SmoothOperator":
        rules, kept = self._rules(is_coarse)
        return SmoothOperator(self, *potentials_for(self, rules), kept)

    def streamed(self, links: Links, is_coarse: bool, excitations: tuple[Array, ...]) -> list[tuple[SideWaves, Traces]]:
        rules, kept = self._rules(is_coarse)
        return stream(self, rules, links, excitations, kept)

    def outer_ring(self, cell: Cell) -> Bool[Array, " modes"]:
        return jnp.pad(~self.kept, (0, len(cell.modes) - len(self.kept)), constant_values=True)

    def unresolved(self) -> Float[Array, ""]:
        phases = self.sides.wavenumber * jnp.sqrt(self.cell.weight)
        reaching = jnp.exp(-phases.imag * (self.cell.settings.opaque_cut + 1))
        return jnp.where(self.sides.is_opaque, reaching, jnp.where(jnp.abs(phases) > _UNRESOLVED, np.inf, 0)).max()

    def roughness(self, inside: Traces) -> Float[Array, ""]:
        settings, x = self.cell.settings, inside[:, :, 0]
        is_last = self.cell.modes.radii > settings.modes - settings.ring
        energy = (x.real**2 + x.imag**2).sum(axis=1)
        return ((energy * is_last).sum(axis=1) / jnp.maximum(energy.sum(axis=1), 1)).max()

    def readings(self, inside: Traces, fading: Array, is_coarse: bool) -> Traces:
        return inside * fading[: inside.shape[-1]]

    def depths(self, cell: Cell, points: Float[Array, "points 3"]) -> Int[Array, " points"]:
        return 2 * is_under(points, points[:, 2:] - reliefs_at(self, points)[0]).sum(axis=1)

    def planes(self, model: Model, inside: Traces) -> None:
        return None

    def field(self, plan: Scales, model: Model, inside: Traces, query: Query, quantity: Quantity) -> Share:
        return smooth_share(self, inside, query, rule_of(plan, self.cell.settings), quantity)

    def field_error(self, plan: Scales, probe: Probe) -> Shortfall:
        return shortfall_of(self, plan.slope, probe)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmoothOperator(Equations, Operator):
    geometry: SmoothFaces
    kept: Bool[Array | np.ndarray, " modes"]

    @property
    def effort(self) -> Effort:
        return self.geometry.cell.settings.effort

    @property
    def section(self) -> SmoothFaces:
        return self.geometry

    @property
    def is_used(self) -> Bool[Array, " modes"]:
        return jnp.asarray(self.kept)

    def preconditioner(self, links: Links, finer: Preconditioner | None) -> Preconditioner:
        return finer or preconditioner_of(self, links)

    def prepared(self, links: Links) -> "SmoothOperator":
        return replace(self, potentials=self.potentials.unpacked())

    def residual(self, links: Links, x: Unknowns, incoming: SideWaves) -> tuple[Unknowns, Response]:
        own, traces = x.shape[-1], x * (1 / self.geometry.scales)
        rows, leaving = self.rows(links[..., :own], traces, incoming[..., :own])
        return rows, Response(jnp.pad(leaving, [(0, 0), (0, 0), (0, incoming.shape[-1] - own)]), traces)

    def crossings(self, inside: Traces) -> Traces:
        faces, crossings = self.geometry.faces, self.geometry.run.layout.crossings
        if np.array_equal(faces, crossings):
            return inside
        places = np.minimum(np.searchsorted(faces, crossings), len(faces) - 1)
        return inside[places] * (faces[places] == crossings)[:, None, None, None]


def smooth_faces(run: Run, settings: Settings, model: Model, stack: Stack) -> SmoothFaces:
    layout, series, own = model.layout, stack._faces.harmonics, np.array([top for top, _ in run.sections])
    harmonics = tuple(map(tuple, on_basis(series.orders, settings.basis).tolist()))
    settings = settings if model.mirror > 0 else settings.turned_over()
    cell = Grid(**vars(model.cell), settings=settings, harmonics=harmonics).with_settings(settings)
    faces = Face(
        model.levels[own], jnp.asarray(series.coefficients)[:: model.mirror][own] * (model.mirror / model.unit)
    )
    extremes = extremes_of(cell, faces)
    return SmoothFaces(
        run=run,
        cell=cell,
        sides=sides_of(run, cell, faces, extremes, model.wavenumbers),
        junctions=Junction(model.densities[layout.beside[own]], jnp.asarray(layout.is_wall[own])),
        extremes=extremes,
        kept=coarser_modes(*stop_gradient((cell, faces, model.wavenumbers))),
    )
