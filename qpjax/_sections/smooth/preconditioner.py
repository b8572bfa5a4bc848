"""The preconditioner: the block LU of the true stack on the lowest modes, and of a flat stack on each of the rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics.block_lu import BlockRow, Factor, factorize, substitute
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._orders.physics import flat_frame
from qpjax._orders.rayleigh import Orders, orders_in
from qpjax._sections.interface import Links
from qpjax._sections.smooth.blocks import curved_block, flat_block, strides_for
from qpjax._sections.smooth.equations import Equations, Unknowns, frame_of
from qpjax._sections.smooth.geometry import Geometry
from qpjax._sections.smooth.relief import relief_of
from qpjax._sections.smooth.rows import block_row
from qpjax._sections.smooth.rules import Pairing
from qpjax._sections.smooth.stencil import Weights, of_side

_DAMPING = 0.8  # of the flat stack's links: it has lossless guided modes, which the true stack need not have


def _two_sides(face: Int[Array, ""]) -> Int[Array, "2"]:
    return 2 * face + np.arange(2)


def _flat_row(geometry: Geometry, orders: Orders, kappa: Array, links: Array, face: Int[Array, ""]) -> BlockRow:
    """Return a face's row for one order. `orders` holds that order in the layer of each side."""
    index, neighbours = _two_sides(face), geometry.neighbours
    sides, blocks = pick(geometry.sides, index), partial(jax.vmap(flat_block), orders=pick(orders, index))
    across = None
    if neighbours.has_partner.any():
        across = blocks(sides, pick(geometry.sides, jnp.array(neighbours.partners)[index])).potentials
        across = jnp.where(sides.overlaps.reshape(2, 1, 1, 1, 1), across, 0)
    frame = flat_frame(kappa[None])
    junction = pick(geometry.junctions, face)
    return block_row(geometry.physics, frame, junction, blocks(sides, sides), across, _DAMPING * links[index])


def curved_row(
    geometry: Geometry,
    links: Complex[Array, "sides 2 parts parts modes"],
    modes: Int[np.ndarray, "modes 2"],
    strides: tuple[int, int],
    kernels_of: Callable[[Int[Array, ""]], tuple[Array, dict[Pairing, Weights]]],
    face: Int[Array, ""],
) -> BlockRow:
    """Return a face's row on some modes. `kernels_of` gives a side's table and stencils."""
    cell, index, neighbours = geometry.cell, _two_sides(face), geometry.neighbours

    def blocks(index: Int[Array, ""]) -> tuple:
        side, (table, near) = pick(geometry.sides, index), kernels_of(index)
        own = curved_block(
            cell, side, side, table, [w for pairing, w in near.items() if pairing.is_own], modes, strides
        )
        if not neighbours.has_partner.any():
            return own, None
        partner = pick(geometry.sides, jnp.array(neighbours.partners)[index])
        across = curved_block(
            cell, side, partner, table, [w for pairing, w in near.items() if not pairing.is_own], modes, strides
        )
        return own, jnp.where(side.overlaps, across.potentials, 0)

    frame = frame_of(cell, relief_of(cell, pick(geometry.sides, index[0]).face, cell.counts), modes)
    junction, (own, across) = pick(geometry.junctions, face), jax.lax.map(blocks, index)
    return block_row(geometry.physics, frame, junction, own, across, links[index, ..., : len(modes)])


class BlockPreconditioner(NamedTuple):
    curved: Factor | None
    flat: Factor | None  # with a first axis for the modes
    scales: Float[Array, "faces 1 2 modes"]  # of the unknowns, so that an error in any of them counts alike

    def apply(self, rows: Unknowns) -> Unknowns:
        """Return the scaled unknowns that would roughly give these rows."""
        faces, parts = rows.shape[:2]
        count, found = 0 if self.curved is None else self.curved.pivot.entries.shape[-1] // (2 * parts), []
        if self.curved is not None:
            found.append(substitute(self.curved, rows[..., :count].reshape(faces, -1, 1)))
        if self.flat is not None:
            found.append(
                jax.vmap(substitute, (0, -1), -1)(self.flat, rows[..., count:].reshape(faces, 2 * parts, 1, -1))
            )
        return jnp.concatenate([part.reshape(faces, parts, 2, -1) for part in found], axis=-1) * self.scales


@program(lambda equations, _: Effort.MEDIUM if equations.geometry.cell.settings.factored else Effort.LOW)
def preconditioner_of(equations: Equations, links: Links) -> BlockPreconditioner:
    """Return the preconditioner of equations whose grid is not shifted. They must carry no derivative."""
    geometry, potentials = equations.geometry, equations.potentials
    cell, faces = geometry.cell, len(geometry.faces)
    low = cell.modes.within(cell.settings.factored) if cell.settings.factored else cell.indices[:0]
    high, curved, flat = cell.indices[len(low) :], None, None

    def kernels_of(side: Int[Array, ""]) -> tuple[Array, dict]:
        near = {}
        for pairing, targets in potentials.neighbours.targets:
            is_target = np.array(targets) == side
            near[pairing] = of_side(potentials.near[pairing], jnp.argmax(is_target), cell.counts) * is_target.any()
        return jax.lax.complex(*pick(potentials.tables, np.s_[:, side, 0])), near

    if len(low):
        curved = factorize(partial(curved_row, geometry, links, low, strides_for(cell.counts, low), kernels_of), faces)
    if len(high):
        orders = orders_in(cell, geometry.sides.wavenumber[:, None], high[:, None, None])
        each = jax.vmap(lambda *order: factorize(partial(_flat_row, geometry, *order), faces), (0, 0, -2))
        flat = each(orders, cell.kappa(high), links[..., len(low) : len(cell.modes), None])
    return BlockPreconditioner(curved, flat, geometry.scales)
