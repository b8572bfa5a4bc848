"""The chain of curved faces."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._core.cell import project, relief
from qpjax._core.settings import Coupling
from qpjax._layer.defect import green_defect
from qpjax._layer.ports import Port, curved_port
from qpjax._layer.potentials import Correction, Pairing, potential_block
from qpjax._periodize.orders import Orders
from qpjax._periodize.proxies import far_field
from qpjax._physics import Frame, Physics
from qpjax._system.model import Layout, Model
from qpjax._system.row import SIDES, Block, Row, through, under_wall, weighted, with_jumps

_SKIP = -1  # in the place of a correction: the block is not needed


def _pick(tree: object, index: int) -> object:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _touched_layers(layout: Layout) -> Int[np.ndarray, " touched"]:
    return np.unique(layout.beside[layout.curved])


def far_fields(model: Model) -> Complex[Array, "touched terms nodes"]:
    """Return the far field of each layer that touches a curved face."""
    return jax.lax.map(jax.checkpoint(partial(far_field, model.cell)), model.medium(_touched_layers(model.layout)))


def frame_of(model: Model, face: Int[Array, ""] | int) -> Frame:
    cell, layout = model.cell, model.layout
    modes, slopes = cell.mesh.modes, None
    if layout.physics.needs_slopes:
        nodal = relief(cell, model.face(face))[1:, None]
        shifts = (modes[:, None] - modes).reshape(-1, 2) % cell.mesh.target_counts
        spectrum = project(
            cell.mesh, nodal, np.rint(cell.mesh.targets * cell.mesh.target_counts).astype(int), modes[:1]
        )
        slopes = spectrum[:, shifts @ [cell.mesh.target_counts[1], 1], 0].reshape(2, len(modes), -1)
    return Frame(
        model.densities[jnp.asarray(layout.beside)[face]], jnp.asarray(layout.is_wall)[face], cell.kappa(modes), slopes
    )


def _jobs(model: Model) -> Int[np.ndarray, "curved blocks 4"]:
    """Return (layer, target, source, correction) for each row's blocks: its own two, then any two across the layer below."""
    layout, settings = model.layout, model.cell.settings
    across = {Coupling.APART: _SKIP, Coupling.DIRECT: Correction.NONE, Coupling.CLOSE: Correction.POLAR}
    jobs = []
    for face in layout.curved.tolist():
        above, below = layout.beside[face]
        own = [Correction.POLAR if settings.opaque[layer] else Correction.ZETA for layer in (above, below)]
        under = min(face + 1, layout.faces - 1)
        cross = across[settings.couplings[below]] if under > face else _SKIP
        jobs.append(
            [
                (above, face, face, own[0]),
                (below, face, face, _SKIP if layout.is_wall[face] else own[1]),
                (below, face, under, cross),
                (below, under, face, cross),
            ]
        )
    table = np.array(jobs)
    return table if (table[:, 2, 3] != _SKIP).any() else table[:, :2]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurvedChain:
    model: Model
    far: Complex[Array, "touched terms nodes"]
    links: Complex[Array, "spans 2 2 orders parts 2 parts 2"]
    coarse_links: Complex[Array, "spans 2 2 orders parts 2 parts 2"]

    @property
    def physics(self) -> Physics:
        return self.model.layout.physics

    @property
    def count(self) -> int:
        return len(self.model.layout.curved)

    def _blocks(self, index: Int[Array, ""]) -> Complex[Array, "blocks 2 modes 2 modes"]:
        model, jobs = self.model, _jobs(self.model)
        corrections = frozenset(Correction(kind) for kind in np.unique(jobs[..., 3]) if kind != _SKIP)
        place = jnp.asarray(np.searchsorted(_touched_layers(model.layout), np.arange(model.layout.layers)))
        modes = len(model.cell.mesh.modes)

        def block(job: Int[Array, "4"]) -> Block:
            layer, target, source, correction = job
            pairing = Pairing(
                model.medium(layer),
                self.far[place[layer]],
                model.face(target),
                model.face(source),
                target == source,
                correction,
            )
            build = partial(potential_block, model.cell, pairing, corrections)
            if (jobs[..., 3] != _SKIP).all():
                return build()
            skip = correction == _SKIP
            if jobs.shape[1] > 2:
                skip |= (target != source) & ~model.is_direct[layer]
            return jax.lax.cond(skip, lambda: jnp.zeros((2, modes, 2, modes), complex), build)

        return jax.lax.map(block, jnp.asarray(jobs)[index])

    def _port(self, face: Int[Array, ""], layer: Int[Array, ""], side: Float[Array, ""]) -> tuple[Orders, Port]:
        cell = self.model.cell
        orders = self.model.orders_of(layer)
        return orders, curved_port(cell, self.model.face(face), side, orders, cell.mesh.channels)

    def _own(
        self, block: Block, orders: Orders, port: Port, layer: Array, side: Array, absent: Bool[Array, ""]
    ) -> tuple[Block, Block]:
        """Return a face's traces on one side, and a block that stands for their error."""
        model = self.model
        block = with_jumps(block, side)
        defect = green_defect(model.cell, block, port, side, port, orders, None)
        radiating = jnp.asarray(model.layout.is_half_space)[layer]
        block = jax.lax.cond(radiating, lambda: block + through(port, orders.radiation()), lambda: block)
        block, defect = (weighted(part, model.densities[layer]) for part in (block, defect))
        if model.layout.physics.backing is None:
            return block, defect
        return jnp.where(absent, under_wall(block.shape[1]), block), jnp.where(absent, 0, defect)

    def _links(self, links: Array, index: Int[Array, ""]) -> dict[str, Array | None]:
        above, below = links[index], links[index + 1]
        return {
            "echoes": jnp.stack([above[1, 1], below[0, 0]]) if len(self.model.layout.flat) else None,
            "passages": jnp.stack([below[0, 1], below[1, 0]]) * (index + 1 < self.count) if self.count > 1 else None,
        }

    def rows(self, index: Int[Array, ""]) -> tuple[Row, Row]:
        """Return the row of a curved face, and the coarser one.

        That has fewer modes and orders, and blocks that are off by the error that Green's identity finds in them.
        """
        model, layout = self.model, self.model.layout
        face, under = jnp.asarray(layout.curved)[jnp.minimum(index + np.arange(2), self.count - 1)]
        kept = 2 + (self.count > 1)
        layers = jnp.append(jnp.asarray(layout.beside)[face], under)[:kept]
        orders, ports = jax.lax.map(
            lambda job: self._port(*job),
            (jnp.stack([face, face, under])[:kept], layers, jnp.array([1.0, -1.0, 1.0])[:kept]),
        )
        blocks = self._blocks(index)
        absent = jnp.asarray(layout.is_wall)[face] & (SIDES < 0)
        sides = jax.tree.map(lambda leaf: leaf[:2], (blocks, orders, ports, layers, jnp.asarray(SIDES), absent))
        own, own_defect = jax.lax.map(lambda side: self._own(*side), sides)

        cross = cross_defect = None
        if len(blocks) > 2:
            distance = model.faces.mean[face] - model.faces.mean[under]
            direct = model.is_direct[layers[1]] & (under > face)
            defects = [
                green_defect(
                    model.cell,
                    blocks[2 + way],
                    _pick(ports, 2 - way),
                    SIDES[way],
                    _pick(ports, 1 + way),
                    _pick(orders, 1),
                    distance,
                )
                for way in (0, 1)
            ]
            cross, cross_defect = (
                weighted(part, model.densities[layers[1]]) for part in (blocks[2:], jnp.stack(defects) * direct)
            )

        ports = ports._replace(emit=jax.vmap(weighted)(ports.emit, model.densities[layers]))
        frames = jax.vmap(partial(frame_of, model))(jnp.stack([face, under])[: kept - 1])
        row = Row(own=own, ports=ports, frames=frames, cross=cross, **self._links(self.links, index))
        coarse = row._replace(**self._links(self.coarse_links, index)).truncated(*model.cell.mesh.coarse_counts)
        own, cross = jax.tree.map(jnp.add, (coarse.own, coarse.cross), (own_defect, cross_defect))
        return row, jax.lax.stop_gradient(coarse._replace(own=own, cross=cross))
