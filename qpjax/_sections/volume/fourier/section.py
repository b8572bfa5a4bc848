"""Patterned layers on Fourier modes, as the solver sees them: a `Section`, and its `Operator`."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float
from numpy.polynomial import legendre

from qpjax._numerics.programs import Effort, program
from qpjax._numerics.series import legendre_values
from qpjax._numerics.spectra import to_modes
from qpjax._numerics.trigonometry import cis
from qpjax._orders.cell import Cell
from qpjax._orders.physics import SIDES, matrix_of, own_axes
from qpjax._orders.rayleigh import rounded_up
from qpjax._problem.stack import Stack
from qpjax._sections.interface import Heights, Links, Operator, Preconditioner, Response, Section, SideWaves, States
from qpjax._sections.layout import Run
from qpjax._sections.model import Model
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall, over_chunks, waves_at, with_gradient
from qpjax._sections.volume.fourier.drawings import Drawing, drawing_of
from qpjax._sections.volume.fourier.equations import Layers, Unknowns, curl_of, rows_of, unknowns_of
from qpjax._sections.volume.fourier.media import tensors_of
from qpjax._sections.volume.fourier.preconditioner import fourier_preconditioner
from qpjax._sections.volume.fourier.settings import FourierSettings, Outlines, Variant, variant_for
from qpjax._sections.volume.lids import lids_of


class FourierInside(NamedTuple):
    unknowns: Unknowns
    share: Float[Array, ""]  # of the modes' radius, within which a field is summed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FourierLayers(Section):
    """The waves that cross a lid are (H +- n x E) / 2, along x and y. The third part, div H, is absorbed."""

    run: Run = field(metadata={"static": True})
    settings: FourierSettings = field(metadata={"static": True})
    mirror: int = field(metadata={"static": True})
    cell: Cell
    lids: Float[Array, " sides"]
    drawings: tuple[Drawing, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        settings = self.settings
        return len(self.drawings), (3 + settings.normals) * settings.levels + 4, len(settings.modes)

    @property
    def vectors(self) -> int:
        return self.settings.vectors

    @property
    def safety(self) -> float:
        """In a metal the error jumps about as modes are added."""
        return 3.0 if self.settings.is_indefinite else 2.0

    def heights(self, cell: Cell) -> Heights:
        return Heights(jnp.broadcast_to(self.lids[:, None], (len(self.lids), len(cell.modes))), self.lids, self.lids)

    def states(self, model: Model) -> States:
        cos, sin = own_axes(model.plane)[:2]
        axes = jnp.broadcast_to(
            matrix_of([cos, sin, 0], [-sin, cos, 0], [0, 0, 1]), (2, len(self.lids), len(cos), 3, 3)
        )
        ways = SIDES[:, None] * np.tile(SIDES, len(self.drawings))
        return States(axes, 1j * model.plane.top * ways[..., None, None, None] * axes, jnp.ones(len(self.lids), bool))

    def operator(self, is_coarse: bool) -> "FourierOperator":
        return FourierOperator(self, layers_of(self, variant_for(self.settings, is_coarse)))

    def outer_ring(self, cell: Cell) -> Bool[Array, " modes"]:
        kept = variant_for(self.settings, True).kept
        return jnp.asarray(np.pad(~kept, (0, len(cell.modes) - len(kept)), constant_values=True))

    def unresolved(self) -> Float[Array, ""]:
        largest = jnp.stack([drawing.squares.real.max() for drawing in self.drawings]).max()
        return jnp.where(largest < (2 * np.pi * self.settings.modes.radius) ** 2, 0, np.inf)

    def roughness(self, inside: FourierInside) -> Float[Array, ""]:
        x = inside.unknowns.fields
        energy = (x.real**2 + x.imag**2).sum(axis=(0, 1, 2))
        return (
            (energy * (self.settings.modes.radii > 0.9 * self.settings.modes.radius)).sum()
            / jnp.maximum(energy.sum(), 1)
            / 3
        )

    def planes(self, model: Model, inside: FourierInside) -> None:
        return None

    def field(self, plan: object, model: Model, inside: FourierInside, query: Query, quantity: Quantity) -> Share:
        return _share(self, self.operator(False).layers, inside, query, quantity)

    def field_error(self, plan: object, probe: Probe) -> Shortfall:
        """Return how far the field changes without its outer modes. The worst tenth of the points lie at walls."""
        if probe.query is None:
            return Shortfall(0.0)
        changes = abs(probe.share_of(probe.inside) - probe.share_of(probe.inside._replace(share=np.array(0.7)))).max(
            axis=-1
        )
        return Shortfall(float(np.quantile(changes[changes > 0], 0.9)) if changes.any() else 0.0)


@program(Effort.MEDIUM)
def layers_of(section: FourierLayers, variant: Variant) -> Layers:
    settings, cell, depths = section.settings, section.cell, section.lids[::2] - section.lids[1::2]
    found = [
        tensors_of(drawing, outlines, cell, settings, variant, depth, section.mirror)
        for drawing, outlines, depth in zip(section.drawings, settings.outlines, depths)
    ]
    tensors, is_whole = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
    square, inverse = (abs(stop_gradient(part)).mean(axis=(1, 2, 3)) for part in tensors[:2])
    scales = rounded_up(jnp.sqrt(square / inverse)) * jnp.where(is_whole.all(), 1, np.nan)
    kappa = cell.kappa(settings.modes.indices).T
    return Layers(
        kappa,
        variant.rates / depths[:, None],
        1j * cell.top_wavenumber / depths,
        scales,
        tensors,
        jax.tree.map(jnp.asarray, variant),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FourierOperator(Operator):
    patterned: FourierLayers
    layers: Layers

    @property
    def section(self) -> FourierLayers:
        return self.patterned

    @property
    def is_used(self) -> Bool[Array, "rows modes"]:
        variant, normals = self.layers.variant, self.patterned.settings.normals
        levels = [variant.is_used] * 2 + [variant.rates > 0] + [variant.is_used] * normals
        return jnp.concatenate([*levels, jnp.ones(4, bool)])[:, None] & variant.kept

    def preconditioner(self, links: Links, finer: Preconditioner | None) -> Preconditioner:
        return fourier_preconditioner(self.patterned.settings, self.layers, links)

    def prepared(self, links: Links) -> "FourierOperator":
        return self

    def residual(
        self, links: Links, x: Complex[Array, "layers rows modes"], incoming: SideWaves
    ) -> tuple[Array, Response]:
        settings, own = self.patterned.settings, x.shape[-1]
        rows, leaving = rows_of(settings, self.layers, links, unknowns := unknowns_of(x, settings.levels))
        rows = rows._replace(lids=rows.lids - incoming[:, :2, :own].reshape(rows.lids.shape))
        leaving = jnp.pad(leaving, [(0, 0), (0, 1), (0, incoming.shape[-1] - own)])
        return rows.joined(), Response(leaving, FourierInside(unknowns, jnp.ones(())))

    def crossings(self, inside: FourierInside) -> Complex[Array, "crossings 1 2 0"]:
        """All the power passes through the flat faces."""
        return jnp.zeros((len(self.patterned.run.layout.crossings), 1, 2, 0), complex)


@program(Effort.MEDIUM)
def _share(section: FourierLayers, layers: Layers, inside: FourierInside, query: Query, quantity: Quantity) -> Share:
    """Return the field within the layers. E is made of parts that are continuous, and so is sharp at the walls."""
    settings, cell, count, x = section.settings, section.cell, section.settings.normals, inside.unknowns
    indices, variant, cols = settings.modes.indices, variant_for(settings, False), 9 if quantity.gradient else 3
    lateral, upward = curl_of(layers.kappa, layers.rates, x.fields)
    magnetic = jnp.concatenate([-lateral[:, 1:], lateral[:, :1], 1j * upward[:, None]], axis=1) / (
        1j * cell.top_wavenumber
    )
    terms = jnp.concatenate(x[:2], axis=1) if quantity.curl else magnetic
    terms *= settings.modes.radii <= inside.share * settings.modes.radius + 1e-9
    is_slope = np.arange(terms.shape[1]) == 2 if quantity.curl else np.arange(3) < 2
    fit = legendre.legvander(2 * variant.heights - 1, settings.levels - 1) * variant.values[:, :1]
    series = np.linalg.solve(fit, np.where(is_slope[:, None, None], variant.slopes, variant.values))
    total = jnp.zeros((*query.zones.shape, cols), complex)
    for j, (drawing, outlines) in enumerate(zip(section.drawings, settings.outlines)):
        own = jnp.einsum("cnl,clk->kcn", series, terms[j])
        projectors = to_modes(layers.tensors.projector[j], indices)
        projectors = jnp.einsum(
            "nz,abzk->kabn",
            np.linalg.inv(fit / variant.values[:, :1]) if settings.is_tapered else np.ones((1, 1)),
            projectors,
        )

        def evaluate(
            points: Float[Array, "size 3"],
            j: int = j,
            own: Array = own,
            projectors: Array = projectors,
            drawing: Drawing = drawing,
            outlines: Outlines | None = outlines,
        ) -> Array:
            heights = jnp.clip(
                (points[:, 2] - section.lids[2 * j + 1]) / (section.lids[2 * j] - section.lids[2 * j + 1]),
                -1e-9,
                1 + 1e-9,
            )
            waves, upright = (
                waves_at(cell.fractions(points), indices),
                legendre_values(2 * heights - 1, settings.levels).T,
            )
            found = (jnp.tensordot(waves, own, 1) * upright[:, None]).sum(axis=-1)
            if quantity.curl:
                projector = (
                    jnp.tensordot(waves, projectors, 1).real * upright[:, None, None, : projectors.shape[-1]]
                ).sum(axis=-1)
                times = lambda vectors: (projector * vectors[:, None]).sum(axis=-1)
                square = drawing.squares_at(
                    cell, points, cast(Outlines, outlines), 0.5 + section.mirror * (heights - 0.5)
                )
                found = (
                    found[:, :3]
                    .at[:, :count]
                    .add(times(layers.scales[j] * found[:, 3:] / square[:, None] - times(found[:, :count])))
                )
            return found * cis(points[:, :2] @ cell.bloch)[:, None]

        total += over_chunks(
            with_gradient(evaluate, quantity),
            query.zones == 2 * section.run.joints[j] + 1,
            query.points,
            query.zones,
            cols,
        )
    return Share(total, jnp.zeros(query.zones.shape, bool))


def fourier_layers(run: Run, settings: FourierSettings, model: Model, stack: Stack) -> FourierLayers:
    parts, inner, drawings = stack._patterning, model.inclusion_wavenumbers[len(stack._rods) :], []
    settings = replace(settings, outlines=settings.outlines[:: model.mirror])
    for layer, own, outlines in zip(settings.patterned[:: model.mirror], run.layers[::2], settings.outlines):
        members = np.flatnonzero([part.layer == layer for part in parts])
        drawings.append(
            drawing_of([parts[j] for j in members], inner[members], model.wavenumbers[own], outlines, model)
        )
    return FourierLayers(run, settings, model.mirror, model.cell, lids_of(run, model.levels), tuple(drawings))
