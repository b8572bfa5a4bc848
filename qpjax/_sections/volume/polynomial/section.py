"""Pillars as the solver sees them: a `Section`."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from qpjax._numerics.trees import pick
from qpjax._orders.cell import Cell
from qpjax._orders.physics import SIDES
from qpjax._orders.rayleigh import Orders, orders_in, reach_of
from qpjax._problem.footprints import Footprints, footprints_of, mismatches
from qpjax._problem.stack import Stack
from qpjax._sections.interface import Heights, Section, States
from qpjax._sections.layout import Run
from qpjax._sections.model import Model
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall
from qpjax._sections.volume.lids import lids_of
from qpjax._sections.volume.polynomial.equations import PillarInside, PillarOperator, operator_of, variant_of
from qpjax._sections.volume.polynomial.families import ranks_of
from qpjax._sections.volume.polynomial.field import pillars_share, pillars_shortfall
from qpjax._sections.volume.polynomial.geometry import Pillars, squares_of
from qpjax._sections.volume.polynomial.layered import Films
from qpjax._sections.volume.polynomial.ports import Hosts
from qpjax._sections.volume.polynomial.settings import PillarSettings

_VECTORS = 64
_SAFETY = 0.7
_CLEAR = 1.08  # the least ratio of the window's start to any wavenumber of the flat stack
_MOST_GROWTH = 1.6  # of a shape, beyond the plan's largest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PillarLayers(Pillars, Section):
    """The unknowns are the coefficients of E in each shape, and the waves of H that leave each lid."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(map(prod, self.shapes_of_unknowns)),)

    @property
    def vectors(self) -> int:
        return _VECTORS

    @property
    def safety(self) -> float:
        """Two degrees and a skin gain far more than a factor of two."""
        return _SAFETY

    def _orders(self) -> Orders:
        return orders_in(self.cell, self.hosts.wavenumber.repeat(2)[:, None], self.cell.indices)

    def heights(self, cell: Cell) -> Heights:
        """An order that grazes is measured from the middle of the layer."""
        lids = lids_of(self.run, self.films.levels)
        middles = lids.reshape(-1, 2).mean(axis=1).repeat(2)
        grazes = self._orders().grazes(self.hosts.reach.repeat(2)[:, None])
        return Heights(jnp.where(grazes, middles[:, None], lids[:, None]), lids, lids)

    def states(self, model: Model) -> States:
        gamma = self._orders().gamma(self.hosts.reach.repeat(2)[:, None])
        slopes = gamma * (SIDES[:, None] * np.tile(SIDES, len(gamma) // 2))[..., None]
        u, v = model.layout.physics.state(model.plane, model.densities[self.run.layers, None], slopes)
        return States(u, v, jnp.ones(len(gamma), bool))

    def operator(self, is_coarse: bool) -> PillarOperator:
        return operator_of(self, variant_of(self, is_coarse))

    def outer_ring(self, cell: Cell) -> Bool[Array, " modes"]:
        return jnp.zeros(len(cell.modes), bool)

    def unresolved(self) -> Float[Array, ""]:
        is_clear = self.low**2 > _CLEAR**2 * self.films.squares.real.max()
        largest = jnp.concatenate([shapes.halves for shapes in self.shapes]).max()
        return jnp.where(is_clear & (largest < _MOST_GROWTH * self.settings.halves[1]), self.doubt, np.inf)

    def roughness(self, inside: PillarInside) -> Float[Array, ""]:
        """The skins of a metal hold much of its energy, so only the last plain degrees count."""
        last, whole = jnp.zeros(()), jnp.zeros(())
        for kind, x in zip(self.settings.kinds, inside.fields):
            is_last = kind.basis.is_last[:, None] | (
                ranks_of(self.settings.vertical)[0] > self.settings.vertical.degree - 2
            )
            energy = (x.real**2 + x.imag**2).sum(axis=(0, 2))
            last, whole = last + (energy * is_last).sum(), whole + energy.sum() + len(x)
        return last / whole / 3

    def planes(self, model: Model, inside: PillarInside) -> None:
        return None

    def field(self, plan: object, model: Model, inside: PillarInside, query: Query, quantity: Quantity) -> Share:
        return pillars_share(self, inside, query, quantity)

    def field_error(self, plan: object, probe: Probe) -> Shortfall:
        return pillars_shortfall(self, probe)


def pillar_layers(run: Run, settings: PillarSettings, model: Model, stack: Stack) -> PillarLayers:
    layout, top = model.layout, model.cell.top_wavenumber
    settings = settings if model.mirror > 0 else settings.turned_over(layout.faces)
    shapes, layers = footprints_of(stack._pillars), np.array(settings.patterned)
    shapes = Footprints(shapes.centres / model.unit, shapes.halves / model.unit, *map(jnp.asarray, shapes[2:]))
    depths = model.levels[layers - 1] - model.levels[layers]
    contrasts = model.inclusion_wavenumbers[len(stack._rods) :] ** 2 - model.wavenumbers[np.array(settings.layers)] ** 2
    doubt = jnp.zeros(())
    if settings.stacked:  # which are solved as if they had one outline
        doubt = mismatches(stop_gradient(shapes), *np.array(settings.stacked).T).max()
    return PillarLayers(
        run=run,
        settings=settings,
        cell=model.cell,
        films=Films(squares_of(model.wavenumbers, model.tensors * top**2, layout.crystals), model.levels),
        hosts=Hosts(model.wavenumbers[layers], depths, reach_of(stop_gradient(depths) / 2, model.wavenumbers)),
        shapes=tuple(pick(shapes, kind.members) for kind in settings.kinds),
        contrasts=tuple(contrasts[kind.members] for kind in settings.kinds),
        doubt=doubt,
    )
