"""The equations of the pillars: E less the field of all currents, and each leaving wave less what is sent.

The field has three parts. The *ported* orders pass through the sides, to the rest of the stack. The others, up to the
end of the window, are summed over the lattice. The tail is each shape's own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.linalg import real_matmul
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import map_unless_lone
from qpjax._problem.footprints import Footprints
from qpjax._sections.interface import Links, Operator, Preconditioner, Response, Section, SideWaves, returned
from qpjax._sections.volume.polynomial.families import vertical_rule
from qpjax._sections.volume.polynomial.geometry import Coefficients, Pillars, Transforms, joined
from qpjax._sections.volume.polynomial.layered import Blocks, Green, applied, green_of, on_faces
from qpjax._sections.volume.polynomial.ports import PortBlocks, contracted, passed, ports_of_layers
from qpjax._sections.volume.polynomial.preconditioner import preconditioner_of
from qpjax._sections.volume.polynomial.settings import Group, orders_beyond
from qpjax._sections.volume.polynomial.tails import (
    Moments,
    Window,
    moments_of,
    tail_crossings,
    tail_factors,
    tail_field,
    tail_rule,
    window_shape,
)

_LESS_REACH, _NARROWER, _FEWER_NODES = 1.5, 0.8, 3  # the coarser solve's window


class PillarInside(NamedTuple):
    fields: list[Coefficients]
    arriving: Complex[Array, "modes sides 3"]
    field_share: Float[Array, ""]  # of the plan's kappa, at which the sum for a field ends


class Variant(NamedTuple):
    """What differs in the coarser solve."""

    share: float  # of the window's width
    ramp: Float[np.ndarray, " terms"]
    fit: Float[np.ndarray, "nodes nodes"]
    is_ported: Bool[np.ndarray, " modes"]
    kept: Bool[np.ndarray, " unknowns"]


def variant_of(pillars: Pillars, is_coarse: bool) -> Variant:
    settings, modes = pillars.settings, pillars.cell.modes
    shape = window_shape(
        settings.reach - _LESS_REACH * is_coarse, settings.nodes, settings.nodes - _FEWER_NODES * is_coarse
    )
    is_ported = (modes.radii <= settings.ported(is_coarse).radius + 1e-6) | (not is_coarse)
    return Variant(_NARROWER if is_coarse else 1.0, *shape, is_ported, pillars.kept() | (not is_coarse))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PillarOperator(Operator):
    pillars: Pillars
    kept: Bool[Array, " unknowns"]
    transforms: list[Transforms]
    directions: Float[Array, "orders 2"]
    weights: Float[Array, "nodes orders"]  # of the Green's function at each node, in the sum over the lattice
    green: Green  # at the nodes
    ports: PortBlocks
    tails: list[Float[Array, "shapes 5 functions nodes functions"]]  # as each step of GMRES reads them
    summed: Blocks | None = None  # for each order
    waves: list[Complex[Array, "orders shapes functions"]] = field(default_factory=list)

    @property
    def effort(self) -> Effort:
        return Effort.MEDIUM

    @property
    def section(self) -> Section:
        return cast(Section, self.pillars)

    @property
    def is_used(self) -> Bool[Array, " unknowns"]:
        return self.kept

    def preconditioner(self, links: Links, finer: Preconditioner | None) -> Preconditioner:
        """A metal's edges resonate differently on the coarser basis, so that of the finer would take many steps."""
        if finer and not self.pillars.settings.has_metal:
            return finer
        return preconditioner_of(
            self.pillars,
            self.kept,
            self.transforms,
            self.directions,
            self.weights,
            self.green.blocks,
            self.ports,
            self.tails,
            links,
        )

    def prepared(self, links: Links) -> "PillarOperator":
        summed = jax.tree.map(partial(real_matmul, self.weights.T), self.green.blocks)
        return replace(self, summed=summed, waves=[one.waves for one in self.transforms])

    def _over_tails(self, function: Callable[..., Array], index: int, currents: Coefficients) -> Array:
        """Return a function of each pair that shares a tail: of its two shapes, and of the second's `Moments`."""
        kind, tails, turns = self.pillars.settings.kinds[index], self.tails[index], self.pillars.shapes[index].turns

        def of_pair(pair: Int[Array, "2"]) -> Array:
            # The mean keeps the derivative symmetric, if the two outlines move apart.
            tail = (tails[pair[0]] + tails[pair[1]]) / 2 if kind.pairs.shape[1] > len(turns) else tails[pair[0]]
            return function(pair, jnp.asarray(kind.layers)[pair], moments_of(tail, currents[pair[1]]))

        return map_unless_lone(of_pair, kind.pairs.T)

    def _tail_field(self, index: int, currents: Coefficients) -> Coefficients:
        count, heights = len(self.pillars.settings.patterned), currents.shape[-1]

        def of_pair(_: Array, layers: Int[Array, "2"], moments: Moments) -> Complex[Array, "functions 3 heights"]:
            between = lambda block: block.reshape(-1, count, heights, count, heights)[:, layers[0], :, layers[1]]
            return tail_field(jax.tree.map(between, self.green.blocks), moments)

        parts, targets = self._over_tails(of_pair, index, currents), self.pillars.settings.kinds[index].pairs[0]
        return parts if len(parts) == len(currents) else jax.ops.segment_sum(parts, targets, len(currents))

    def residual(self, links: Links, x: Complex[Array, " unknowns"], incoming: SideWaves) -> tuple[Array, Response]:
        pillars, ports, (fields, leaving) = self.pillars, self.ports, self.pillars.split(x)
        arriving = (returned(links, leaving.transpose(1, 2, 0)) + incoming).transpose(2, 0, 1)
        currents = pillars.currents(fields)
        spectrum = pillars.spectrum(self.waves, currents)
        low = spectrum[: len(arriving)]
        found = applied(cast(Blocks, self.summed), self.directions, spectrum)
        found = found.at[: len(low)].add(contracted(ports.field, low) + contracted(ports.receive, arriving))
        tested = pillars.tested(self.waves, found)
        rows = [fields[j] - tested[j] - self._tail_field(j, currents[j]) for j in range(len(fields))]
        sent = contracted(ports.emit, low) + passed(ports, arriving)
        return joined(rows, leaving - sent), Response(
            leaving.transpose(1, 2, 0), PillarInside(fields, arriving, jnp.ones(()))
        )

    def crossings(self, inside: PillarInside) -> Complex[Array, "crossings 1 2 terms"]:
        """Return the power of the orders that are not ported, which only a lossy layer takes."""
        pillars, green, count = self.pillars, self.green, len(self.pillars.settings.patterned)
        currents = pillars.currents(inside.fields)
        spectrum, total = pillars.spectrum(self.waves, currents), self.weights.sum(axis=0)
        weights = self.weights / jnp.where(total == 0, 1, total)
        pair = [on_faces(part, weights, self.directions, spectrum) for part in (green.values, green.fluxes)]
        terms = [jnp.stack([pair[0], pair[1] * total]).transpose(1, 0, 2, 3)]
        for j, own in enumerate(currents):

            def of_pair(pair: Array, layers: Array, moments: Moments, own: Array = own, j: int = j) -> Array:
                values, fluxes = (
                    part.reshape(*part.shape[:-1], count, -1)[..., layer, :]
                    for part, layer in zip((green.values, green.fluxes), layers)
                )
                return tail_crossings(values, fluxes, own[pair[0]] * pillars.fills(j)[pair[0]], moments)

            terms.append(jnp.moveaxis(self._over_tails(of_pair, j, own), 0, 2))
        whole = jnp.concatenate([part.reshape(*part.shape[:2], -1) for part in terms], axis=-1)
        return whole[pillars.run.layout.crossings, None]


def polar(
    kappa: Float[Array, "orders 2"], low: Float[Array, ""]
) -> tuple[Float[Array, " orders"], Float[Array, "orders 2"]]:
    """Return each order's kappa and direction. Those well within `low` are ported, and need neither."""
    size = jnp.sqrt(jnp.maximum((kappa**2).sum(axis=1), (low / 2) ** 2))
    return size, kappa / size[:, None]


@program(Effort.MEDIUM)
def operator_of(pillars: Pillars, variant: Variant) -> PillarOperator:
    settings, cell, low = pillars.settings, pillars.cell, pillars.low
    most = settings.low + settings.width
    indices, outside = orders_beyond(cell.modes, settings.disc(most))
    high = jnp.minimum(pillars.least_kappa(outside), most)
    window, kappa = Window(low, low + variant.share * (high - low), variant.ramp, variant.fit), cell.kappa(indices)
    (size, directions), vertical = polar(kappa, low), vertical_rule(settings.vertical)
    shares = ~jnp.pad(variant.is_ported, (0, len(indices) - len(cell.modes))) - window.left_out(size) * (size > low)
    ports = ports_of_layers(cell, pillars.hosts, vertical)

    def tails_of(kind: Group, shapes: Footprints) -> Float[Array, "shapes 5 functions nodes functions"]:
        least, largest = settings.halves
        nodes = tail_rule(kind.basis, settings.low * least / 2, 2 * most * largest, settings.digits + 3)
        angles = settings.has_ellipses * (
            settings.degrees[0] + 2 * settings.digits + ceil(2 * (largest / least) ** 0.5)
        )
        of_shape = lambda halves: tail_factors(kind.basis, nodes, window, halves, angles).swapaxes(1, 2)
        return map_unless_lone(of_shape, shapes.halves)

    largest = max(most + 2 * settings.bloch, 2 * np.pi * cell.modes.radii.max() + settings.bloch)
    return PillarOperator(
        pillars=pillars,
        kept=jnp.asarray(variant.kept),
        transforms=[pillars.transforms(j, jax.lax.complex(*kappa.T), largest) for j in range(len(settings.kinds))],
        directions=directions,
        weights=shares * window.interpolation(size),
        green=green_of(pillars.films, settings.patterned, window.nodes, vertical),
        ports=jax.tree.map(lambda part: (part.T * variant.is_ported).T, ports),
        tails=list(map(tails_of, settings.kinds, pillars.shapes)),
    )
