"""Ridges as the solver sees them: a `Section`, and its `Operator`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.linalg import matmul
from qpjax._numerics.programs import Effort, program
from qpjax._orders.cell import Cell
from qpjax._orders.physics import SIDES, Matrix
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.interface import (
    Heights,
    Links,
    Operator,
    Preconditioner,
    Response,
    Section,
    SideWaves,
    States,
    Traces,
)
from qpjax._sections.model import Model
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall
from qpjax._sections.ridges.cross_section import CrossSection
from qpjax._sections.ridges.equations import Equations, Inside, potentials_for
from qpjax._sections.ridges.field.evaluate import ridges_share, shortfall_of
from qpjax._sections.ridges.mesh import directions_of, signs_toward
from qpjax._sections.ridges.physics import states_of
from qpjax._sections.ridges.potentials import Potentials
from qpjax._sections.ridges.preconditioner import PanelPreconditioner, factors_of
from qpjax._sections.ridges.rules import FEWER, PanelRules

_TABLES = 0.1  # what the tables of the source leave, in units of their last digit
_VECTORS = 48


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ridges(CrossSection, Section):
    """Its sides are planes. The waves that cross them are those of Ey and Hy, or of sound."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.settings.slices), self.physics.kinds, self.mesh.slots, self.settings.nodes

    @property
    def vectors(self) -> int:
        return _VECTORS

    @property
    def safety(self) -> float:
        """At a corner the error falls only as a power of the nodes, so with many the two solves differ by less."""
        return max(2.0, self.settings.nodes / 4)

    @property
    def is_detuned(self) -> bool:
        """Where q is zero, Ey and Hy do not fix the rest of the field."""
        return self.settings.detuning > 0

    def detuned(self, turn: Complex[ArrayLike, ""]) -> "Ridges":
        return replace(self, turn=turn)

    def heights(self, cell: Cell) -> Heights:
        heights = self.sides * self.period
        return Heights(jnp.broadcast_to(heights[:, None], (len(heights), len(cell.modes))), heights, heights)

    def _among_modes(self, others: Array, own: Complex[Array, "slices ..."], axis: int) -> Array:
        """Return an array over the stack's modes, with the slices' own entries in their places."""
        own, places = jnp.moveaxis(own, 0, axis), self.places.ravel()
        own = own.reshape(*own.shape[:axis], -1, *own.shape[axis + 2 :])
        if np.array_equal(places, np.arange(others.shape[axis])):
            return own
        return others.at[*[slice(None)] * axis, places].set(own, unique_indices=True)

    def states(self, model: Model) -> States:
        """The orders that no slice holds are absorbed."""
        ways = SIDES[:, None, None] * np.tile(SIDES, len(self.sides) // 2)[:, None]

        def of_slice(one: CrossSection) -> tuple[Matrix, Matrix]:
            orders, crests, reach = one.side_waves()
            (wave, sin), (slope, cos) = orders.channels(crests, crests, reach)
            twice, cos = 2j * orders.gamma(reach), jnp.where(orders.grazes(reach), cos, 1)
            value, outward = jnp.stack([wave + twice * sin, wave]), jnp.stack([slope + twice * cos, slope])
            u, v = states_of(
                one.physics, one.cell.plane, one.densities[one.side_regions, None], value, outward * ways[0]
            )
            return u, v / self.period

        orders = orders_in(model.cell, model.wavenumbers[self.run.layers, None], model.cell.indices)
        plain = self.physics.state(
            model.plane, model.densities[self.run.layers, None], orders.gamma(jnp.ones(())) * ways
        )
        u, v = (self._among_modes(*pair, axis=2) for pair in zip(plain, self.over_slices(of_slice)))
        return States(u, v, jnp.ones(len(self.sides), bool))

    def _kept(self, is_coarse: bool) -> Bool[np.ndarray, "slices orders"]:
        settings, along_y = self.settings, abs(np.array(self.settings.slices))[:, None]
        is_inner = settings.orders_along_x.radii <= settings.modes - settings.ring + 1e-6
        return (is_inner & (along_y < max(along_y.max(), 1))) | (not is_coarse)

    def operator(self, is_coarse: bool) -> "PanelOperator":
        rules = self.rules(is_coarse)
        return PanelOperator(self, rules, potentials_for(self, rules), self._kept(is_coarse), None)

    def outer_ring(self, cell: Cell) -> Bool[Array, " modes"]:
        return jnp.asarray(~np.isin(np.arange(len(cell.modes)), self.places[self._kept(True)]))

    def unresolved(self) -> Float[Array, ""]:
        return jnp.where(self.is_apart, _TABLES * 10.0**-self.settings.digits, np.inf)

    def roughness(self, inside: Inside) -> Float[Array, ""]:
        terms = inside.traces[:, 0] @ self.rules().fit.T
        energy = (terms.real**2 + terms.imag**2).sum(axis=(0, 1)) / (2 * np.arange(self.settings.nodes) + 1)
        energy = abs(self.panels.chord) @ energy
        return energy[-FEWER:].sum() / jnp.maximum(energy.sum(), 1)

    def readings(self, inside: Inside, fading: Array, is_coarse: bool) -> Complex[Array, "sections ..."]:
        """The two solves have different nodes, but the same integral over each panel."""
        integrals = inside.traces @ self.rules(is_coarse).weights[: self.settings.nodes]
        return integrals * (np.unique(self.mesh.sections)[:, None] == self.mesh.sections)[:, None, None, None]

    def on_modes(self, waves: Complex[Array, "slices sides kinds orders"]) -> SideWaves:
        parts = self.physics.parts
        waves = jnp.pad(waves, [(0, 0), (0, 0), (0, parts - waves.shape[2]), (0, 0)])
        return self._among_modes(jnp.zeros((len(self.sides), parts, len(self.modes)), complex), waves, axis=2)

    def planes(self, model: Model, inside: Inside) -> Traces:
        waves = jnp.stack([self.on_modes(inside.leaving), self.on_modes(inside.arriving)]).swapaxes(2, 3)[..., None]
        u, v = (matmul(part, waves).sum(axis=0) for part in self.states(model)[:2])
        return jnp.stack(self.physics.traces(model.plane, u, v))[..., 0].transpose(1, 3, 0, 2)

    def field(self, plan: object, model: Model, inside: Inside, query: Query, quantity: Quantity) -> Share:
        return ridges_share(self, inside, query, quantity)

    def field_error(self, plan: object, probe: Probe) -> Shortfall:
        return shortfall_of(self, probe)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PanelOperator(Operator):
    ridges: Ridges
    rules: PanelRules
    potentials: list[Potentials]
    kept: Bool[Array | np.ndarray, "slices orders"]
    bounces: Complex[Array, "slices orders size size"] | None

    @property
    def effort(self) -> Effort:
        """Nearly all of the work is in libraries."""
        return Effort.LOW if self.ridges.settings.is_shared else Effort.MEDIUM

    @property
    def section(self) -> Ridges:
        return self.ridges

    @property
    def is_used(self) -> Bool[Array, "kinds 1 nodes"]:
        kinds = np.arange(self.ridges.physics.kinds)[:, None, None]
        return jnp.asarray(self.rules.is_used) & ((kinds == 0) | (not self.ridges.settings.is_s_only))

    def over_slices(self, function: Callable[..., PyTree], links: Links, *batches: PyTree) -> PyTree:
        """Return the function of each slice's equations, and of its entry in each batch."""
        kinds = self.ridges.physics.kinds

        def of_slice(
            one: CrossSection, potentials: list[Potentials], links: Array, kept: Array, *rest: PyTree
        ) -> PyTree:
            return function(Equations(one, self.rules, potentials, links, kept), *rest)

        links = jnp.moveaxis(links[:, :, :kinds, :kinds, self.ridges.places], -2, 0)
        return self.ridges.over_slices(of_slice, self.potentials, links, self.kept, *batches)

    def preconditioner(self, links: Links, finer: Preconditioner | None) -> Preconditioner:
        return _factored(self, links)

    def prepared(self, links: Links) -> "PanelOperator":
        return replace(self, bounces=self.over_slices(Equations.bounces, links))

    def residual(self, links: Links, x: Array, incoming: SideWaves) -> tuple[Array, Response]:
        incoming = jnp.moveaxis(incoming[:, : self.ridges.physics.kinds, self.ridges.places], 2, 0)
        rows, inside = self.over_slices(Equations.residual, links, self.bounces, x, incoming)
        return rows, Response(self.ridges.on_modes(inside.leaving), inside)

    def crossings(self, inside: Inside) -> Complex[Array, "crossings kinds 2 terms"]:
        """Return the traces at the nodes, with the flux weighted."""
        (value, flux), signs = (
            inside.traces.transpose(1, 2, 0, 3, 4),
            _crossing_signs(self.ridges)[:, None, None, :, None],
        )
        weights = self.rules.weights[: value.shape[-1]] / self.ridges.period
        nodes = jnp.stack([value * abs(signs), flux * signs * weights], axis=2)
        return nodes.reshape(*nodes.shape[:3], -1)


@program(Effort.MEDIUM)
def _factored(operator: PanelOperator, links: Links) -> PanelPreconditioner:
    return PanelPreconditioner(operator.over_slices(factors_of, links))


def _crossing_signs(section: CrossSection) -> Int[np.ndarray, "crossings panels"]:
    """Return 1 where a panel is part of a crossing and has the upper side on its left, and -1 where on its right."""
    layout, settings = section.run.layout, section.settings
    toward = partial(signs_toward, settings.graph, settings.panels)
    on_faces = directions_of(settings.panels) * (np.c_[: layout.faces] == [edge.face for edge in section.mesh.edges])
    top, bottom = [toward(0)] * (0 in layout.inclusions), [-toward(layout.faces)] * (layout.faces in layout.inclusions)
    return np.array([*top, *on_faces, *bottom])
