"""The equations on the panels: Green's identity on each side of each.

The unknowns are the value u and the flux F times the speed, at each node. For light both have two parts, those of Ey
and of Hy, and `normal_slopes` gives the normal derivatives on either side from them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from qpjax._numerics.factor import invert
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._sections.interface import as_matrices, returned
from qpjax._sections.ridges.cross_section import CrossSection
from qpjax._sections.ridges.mesh import Batch, PanelMesh
from qpjax._sections.ridges.physics import is_zero_on_wall
from qpjax._sections.ridges.potentials import Potentials, potentials_of
from qpjax._sections.ridges.rules import PanelRules

Unknowns = Complex[Array, "kinds slots nodes"]
Amplitudes = Complex[Array, "sides kinds modes"]


class Inside(NamedTuple):
    """What the field of a slice is made of."""

    traces: Complex[Array, "*slices 2 kinds panels nodes"]
    arriving: Complex[Array, "*slices sides kinds modes"]
    leaving: Complex[Array, "*slices sides kinds modes"]


def unknown_on_panels(section: CrossSection) -> Bool[np.ndarray, "2 kinds panels"]:
    """Return where the value is unknown, and where the flux is."""
    is_zero = np.array([is_zero_on_wall(section.physics, edge.wall) for edge in section.mesh.edges]).T
    return ~(section.mesh.is_wall & np.stack([is_zero, ~is_zero]))


def _slopes(
    section: CrossSection, rules: PanelRules, density: Complex[Array, "..."], value: Array, flux: Array
) -> Array:
    """Return N.grad u at the sources. The first axis of the traces is their kind, and the last their node."""
    of_flux, of_other = section.slopes(density)
    slopes = of_flux * jnp.pad(flux, [(0, 0)] * (flux.ndim - 1) + [(0, len(rules.sources) - flux.shape[-1])])
    return slopes + of_other * (value[::-1] @ rules.derivative.T) if len(value) > 1 else slopes


@program(lambda section, _: Effort.MEDIUM if section.settings.is_shared else Effort.FULL)
def potentials_for(section: CrossSection, rules: PanelRules) -> list[Potentials]:
    """Return the potentials of each batch of regions, with a first axis for the slices."""
    mesh, settings = section.mesh, section.settings
    is_probed = np.isin([panel.edge for panel in settings.panels], settings.probed)
    is_layer = np.array([boundary.medium < section.run.layout.layers for boundary in mesh.boundaries])

    def of_batch(one: CrossSection, batch: Batch) -> Potentials:
        chosen, index, signs = batch
        probed = is_probed[index] & is_layer[chosen, None] & (signs != 0)
        parts = pick(one.regions, chosen), pick(one.panels, index), signs, probed
        return jax.lax.map(lambda parts: potentials_of(one.cell, settings, rules, *parts), parts)

    return section.over_slices(lambda one: [of_batch(one, batch) for batch in mesh.batches])


class Equations(NamedTuple):
    """Those of one slice."""

    section: CrossSection
    rules: PanelRules
    potentials: list[Potentials]
    links: Complex[Array, "sides 2 kinds kinds modes"]
    kept: Bool[Array, " modes"]

    def _returned(self, leaving: Amplitudes) -> Amplitudes:
        return returned(self.links, leaving) * self.kept

    def _passed(self, arriving: Amplitudes) -> Amplitudes:
        """Return what crosses a section unchanged, as it does between rods that touch no face."""
        (orders, crests, reach), regions = self.section.side_waves(), self.section.mesh.side_regions
        opposite = np.arange(len(regions)) ^ 1
        shares = jnp.where(orders.grazes(reach), 1, jnp.exp(1j * orders.beta * (crests + crests[opposite])))
        return (shares * (regions == regions[opposite])[:, None])[:, None] * arriving[opposite]

    def _each_order(self, linear: Callable[[Amplitudes], Amplitudes]) -> Complex[Array, "modes size size"]:
        return as_matrices(linear, (len(self.links), self.section.physics.kinds), len(self.kept))

    def bounces(self) -> Complex[Array, "modes size size"] | None:
        """Return the sum over an order's passes to and fro through the sections, if any lets it through."""
        if all(top != bottom for top, bottom in self.section.run.sections):
            return None
        return jax.vmap(invert)(self._each_order(lambda waves: waves - self._returned(self._passed(waves))))

    def response(self) -> Complex[Array, "modes size size"]:
        """Return the waves that arrive at the sides, for each that the panels send."""
        once, bounces = self._each_order(self._returned), self.bounces()
        return once if bounces is None else bounces @ once

    def residual(self, bounces: Array | None, x: Unknowns, incoming: Amplitudes) -> tuple[Unknowns, Inside]:
        section, mesh, rows, moments = self.section, self.section.mesh, [], []
        traces = jnp.stack([x[:, : len(mesh.edges)], x[:, mesh.flux_slots]]) * unknown_on_panels(section)[..., None]
        for batch, potentials in zip(mesh.batches, self.potentials):
            value, flux = traces[:, :, batch.panels]
            slopes = _slopes(section, self.rules, section.densities[batch.regions, None, None], value, flux)
            found = _applied(potentials.of_value, value) + _applied(potentials.of_slope, slopes)
            rows.append(found[..., : potentials.arriving.shape[1]])
            moments.append(found[..., potentials.arriving.shape[1] :].reshape(*found.shape[:2], 2, -1))

        is_open = mesh.side_regions >= 0
        places = [(*mesh.places[region], side % 2) for side, region in enumerate(mesh.side_regions)]
        leaving = -jnp.stack([moments[j][:, i, way] for j, i, way in places]) * (is_open[:, None, None] & self.kept)
        arriving = incoming * self.kept + self._returned(leaving)
        if bounces is not None:
            arriving = (bounces * arriving.reshape(-1, 1, len(self.kept)).T).sum(axis=-1).T.reshape(arriving.shape)
            leaving += self._passed(arriving)

        for j, (batch, potentials) in enumerate(zip(mesh.batches, self.potentials)):
            rows[j] -= _applied(potentials.arriving, by_region(mesh, batch, arriving).swapaxes(0, 1))
        parts = [rows[j][:, i, : len(one.panels) * x.shape[-1]] for (j, i), one in zip(mesh.places, mesh.boundaries)]
        return jnp.concatenate(parts, axis=1).reshape(x.shape), Inside(traces, arriving, leaving)


def by_region(mesh: PanelMesh, batch: Batch, arriving: Amplitudes) -> Complex[Array, "regions kinds 2 modes"]:
    """Return the waves that arrive in each region of a batch, from above and from below."""
    is_side = (batch.regions[:, None] == mesh.side_regions)[:, None] & (np.arange(len(arriving)) % 2 == np.c_[:2])
    return (arriving[is_side.argmax(axis=-1)] * is_side.any(axis=-1)[..., None, None]).swapaxes(1, 2)


def _applied(matrix: Complex[Array, "regions rows a b"], vectors: Complex[Array, "kinds regions a b"]) -> Array:
    """In this order of the factors, XLA does not transpose the matrix."""
    columns = vectors.reshape(*vectors.shape[:2], -1).transpose(1, 2, 0)
    return (matrix.reshape(*matrix.shape[:2], -1) @ columns).transpose(2, 0, 1)
