"""The equations on the panels: Green's identity on each side of each.

The unknowns are the value u and the flux F times the speed, at each node. For light both have two parts, those of Ey
and of Hy, and `physics.ridge_slopes` gives the normal derivatives on either side from them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from qpjax._bie.orders import orders_in
from qpjax._bie.panels.mesh import PanelMesh, panel_mesh_of
from qpjax._bie.panels.potentials import Potentials, potentials_of
from qpjax._bie.panels.rules import PanelRules
from qpjax._numerics.factor import invert
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._solver.model import Model
from qpjax._solver.regions import CrossSection
from qpjax._solver.sections.joining import Excitation, Outputs, Spans, link

Unknowns = Complex[Array, "kinds slots nodes"]
Waves = Complex[Array, "sides kinds modes"]


def mesh_in(model: Model) -> PanelMesh:
    assert model.cell.settings.panels
    return panel_mesh_of(model.cell.settings.panels)


def cross_section_in(model: Model) -> CrossSection:
    assert model.cross_section
    return model.cross_section


def unknown_on_panels(model: Model) -> Bool[np.ndarray, "2 kinds panels"]:
    """Return where the value is unknown, and where the flux is."""
    is_zero = np.array(model.layout.physics.ridge_wall)[:, None]
    return ~(mesh_in(model).is_wall & np.stack([is_zero, ~is_zero]))


def traces_of(model: Model, x: Unknowns) -> Complex[Array, "2 kinds panels nodes"]:
    mesh = mesh_in(model)
    return jnp.stack([x[:, : len(mesh.edges)], x[:, mesh.flux_slots]]) * unknown_on_panels(model)[..., None]


def slopes_of(model: Model, rules: PanelRules, density: Complex[Array, "..."], value: Array, flux: Array) -> Array:
    """Return N.grad u at the sources. The first axis of the traces is their kind, and the last their node."""
    of_flux, of_other = model.layout.physics.ridge_slopes(model.plane, density)
    slopes = of_flux * jnp.pad(flux, [(0, 0)] * (flux.ndim - 1) + [(0, len(rules.sources) - flux.shape[-1])])
    return slopes + of_other * (value[::-1] @ rules.derivative.T) if len(value) > 1 else slopes


@program(Effort.FULL)
def potentials_for(model: Model, rules: PanelRules) -> list[Potentials]:
    """Return the potentials of each batch of regions."""
    mesh, (panels, regions, *_) = mesh_in(model), cross_section_in(model)
    is_probed = np.isin([panel.edge for panel in mesh.settings.panels], mesh.settings.probed)
    is_layer = np.array([boundary.medium < model.layout.layers for boundary in mesh.boundaries])
    of_region = partial(potentials_of, model.cell, mesh.settings, rules)
    return [
        jax.lax.map(
            lambda parts: of_region(*parts),
            (
                pick(regions, chosen),
                pick(panels, index),
                signs,
                is_probed[index] & is_layer[chosen, None] & (signs != 0),
            ),
        )
        for chosen, index, signs in mesh.batches
    ]


def _with_parts(model: Model, waves: Waves) -> Complex[Array, "sides parts modes"]:
    return jnp.pad(waves, [(0, 0), (0, model.layout.physics.parts - waves.shape[1]), (0, 0)])


def _passing(model: Model) -> Complex[Array, "sides 1 modes"]:
    """Return the share of each order that crosses a section unchanged, as it does between rods that touch no face."""
    regions, sides = mesh_in(model).side_regions, model.sides
    orders = orders_in(model.cell, sides.wavenumber[:, None], model.cell.mesh.modes)
    height = sides.crest + sides.crest[np.arange(len(regions)) ^ 1]
    shares = jnp.where(orders.grazes(sides.reach[:, None]), 1, jnp.exp(1j * orders.beta * height[:, None]))
    return (shares * (regions == regions[np.arange(len(regions)) ^ 1])[:, None])[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    model: Model
    spans: Spans
    rules: PanelRules
    potentials: list[Potentials]
    kept: Bool[Array | np.ndarray, " modes"]

    def _arriving(self, excitation: Excitation, leaving: Waves) -> Waves:
        arriving = link(self.model.layout, self.spans, excitation, _with_parts(self.model, leaving))[0]
        return arriving[:, : leaving.shape[1]] * self.kept

    def _passed(self, arriving: Waves) -> Waves:
        return _passing(self.model) * arriving[np.arange(len(arriving)) ^ 1]

    def _each_order(self, linear: Callable[[Waves], Waves]) -> Complex[Array, "modes size size"]:
        """Return the matrices of a map that acts on each order by itself."""
        shape = len(self.model.layout.side_ends), self.model.layout.physics.kinds
        units = jnp.eye(np.prod(shape), dtype=complex).reshape(-1, *shape, 1) * jnp.ones(len(self.kept))
        return jax.vmap(linear)(units).reshape(len(units), len(units), -1).T

    def _silence(self) -> Excitation:
        return jnp.zeros((len(self.model.layout.port_ends), self.model.layout.physics.parts, len(self.kept)), complex)

    def bounces(self) -> Complex[Array, "modes size size"] | None:
        """Return the sum over an order's passes to and fro through the sections, if any lets it through."""
        if all(top != bottom for top, bottom in self.model.layout.sections):
            return None
        return jax.vmap(invert)(
            self._each_order(lambda waves: waves - self._arriving(self._silence(), self._passed(waves)))
        )

    def response(self, bounces: Array | None) -> Complex[Array, "modes size size"]:
        """Return the waves that arrive at the sides, for each that the panels send."""
        once = self._each_order(partial(self._arriving, self._silence()))
        return once if bounces is None else bounces @ once

    def residual(
        self, bounces: Array | None, x: Unknowns, excitation: Excitation
    ) -> tuple[Unknowns, tuple[Outputs, Waves]]:
        model, mesh, traces = self.model, mesh_in(self.model), traces_of(self.model, x)
        rows, moments = [], []
        for batch, potentials in zip(mesh.batches, self.potentials):
            value, flux = traces[:, :, batch.panels]
            density = cross_section_in(model).densities[batch.regions, None, None]
            slopes = slopes_of(model, self.rules, density, value, flux)
            found = _applied(potentials.of_value, value) + _applied(potentials.of_slope, slopes)
            rows.append(found[..., : potentials.arriving.shape[1]])
            moments.append(found[..., potentials.arriving.shape[1] :].reshape(*found.shape[:2], 2, -1))
        is_open = mesh.side_regions >= 0
        places = [(*mesh.places[region], side % 2) for side, region in enumerate(mesh.side_regions)]
        leaving = -jnp.stack([moments[j][:, i, way] for j, i, way in places]) * (is_open[:, None, None] & self.kept)
        arriving = self._arriving(excitation, leaving)
        if bounces is not None:
            arriving = (bounces * arriving.reshape(-1, 1, len(self.kept)).T).sum(axis=-1).T.reshape(arriving.shape)
            leaving += self._passed(arriving)
        for j, (batch, potentials) in enumerate(zip(mesh.batches, self.potentials)):
            is_side = (batch.regions[:, None] == mesh.side_regions)[:, None] & (np.arange(len(places)) % 2 == np.c_[:2])
            rows[j] -= _applied(potentials.arriving, jnp.einsum("rds,skm->krdm", is_side.astype(complex), arriving))
        parts = [rows[j][:, i, : len(one.panels) * x.shape[-1]] for (j, i), one in zip(mesh.places, mesh.boundaries)]
        outputs = link(model.layout, self.spans, excitation, _with_parts(model, leaving))[1]
        return jnp.where(self.rules.is_used, jnp.concatenate(parts, axis=1).reshape(x.shape), x), (outputs, arriving)


def _applied(matrix: Complex[Array, "regions rows a b"], vectors: Complex[Array, "kinds regions a b"]) -> Array:
    return jnp.einsum("rtab,krab->krt", matrix, vectors)
