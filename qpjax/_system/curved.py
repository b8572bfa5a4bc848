"""The chain of curved faces."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._core.cell import slope_matrices
from qpjax._core.settings import Coupling
from qpjax._core.trees import pick
from qpjax._layer.defect import green_defect
from qpjax._layer.ports import Port, curved_port
from qpjax._layer.potentials import Correction, Pairing, potential_block
from qpjax._periodize.proxies import far_field
from qpjax._physics import Frame, Physics
from qpjax._system.model import Layout, Model
from qpjax._system.row import SIDES, Block, Row, through, under_wall, weighted, with_jumps

Links = Complex[Array, "spans 2 2 orders parts 2 parts 2"]
Blocks = Complex[Array, "blocks 2 modes 2 modes"]

_SKIP = -1  # in the place of a correction: the block is not needed
_ACROSS = {Coupling.APART: _SKIP, Coupling.DIRECT: Correction.NONE, Coupling.CLOSE: Correction.POLAR}


def _touched_layers(layout: Layout) -> Int[np.ndarray, " touched"]:
    return np.unique(layout.beside[layout.curved])


def far_fields(model: Model) -> Complex[Array, "touched terms nodes"]:
    """Return the far field of each layer that touches a curved face."""
    return jax.lax.map(jax.checkpoint(partial(far_field, model.cell)), model.medium(_touched_layers(model.layout)))


def frame_of(model: Model, face: Int[Array, ""]) -> Frame:
    cell, layout = model.cell, model.layout
    return Frame(
        densities=model.densities[jnp.asarray(layout.beside)[face]],
        is_wall=jnp.asarray(layout.is_wall)[face],
        kappa=cell.kappa(cell.mesh.modes),
        slopes=slope_matrices(cell, model.face(face)) if layout.physics.needs_slopes else None,
    )


def _jobs(model: Model) -> Int[np.ndarray, "curved blocks 4"]:
    """Return (layer, target, source, correction) for each row's own two blocks, and any two across the layer below."""
    layout, settings = model.layout, model.cell.settings
    jobs = []
    for face in layout.curved.tolist():
        above, below = layout.beside[face]
        own = [Correction.POLAR if settings.opaque[layer] else Correction.ZETA for layer in (above, below)]
        under = min(face + 1, layout.faces - 1)
        cross = _ACROSS[settings.couplings[below]] if under > face else _SKIP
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


class _Side(NamedTuple):
    """One side of a face."""

    face: Int[Array, ""]
    layer: Int[Array, ""]
    sign: Float[Array, ""]  # 1 if the layer lies above the face


def _port(model: Model, side: _Side) -> Port:
    cell = model.cell
    return curved_port(cell, model.face(side.face), side.sign, model.orders_of(side.layer), cell.mesh.channels)


def _own(model: Model, block: Block, side: _Side, port: Port) -> tuple[Block, Block]:
    """Return a face's traces on one side from its potentials there, and a block that stands for their error."""
    layout, orders = model.layout, model.orders_of(side.layer)
    block = with_jumps(block, side.sign)
    defect = green_defect(model.cell, block, port, side.sign, port, orders, None)
    radiates = jnp.asarray(layout.is_half_space)[side.layer]
    block = jax.lax.cond(radiates, lambda: block + through(port, orders.radiation()), lambda: block)
    block, defect = (weighted(part, model.densities[side.layer]) for part in (block, defect))
    if layout.physics.backing is None:
        return block, defect
    absent = jnp.asarray(layout.is_wall)[side.face] & (side.sign < 0)
    return jnp.where(absent, under_wall(block.shape[1]), block), jnp.where(absent, 0, defect)


def _cross(model: Model, blocks: Blocks, sides: _Side, ports: Port) -> tuple[Blocks, Blocks]:
    """Return the traces that two faces give on each other, up and then down, and blocks that stand for their error."""
    (_, face, under), layer = sides.face, sides.layer[1]
    distance, orders = model.faces.mean[face] - model.faces.mean[under], model.orders_of(layer)
    sources, targets = pick(ports, np.array([2, 1])), pick(ports, np.array([1, 2]))
    defect_of = partial(green_defect, model.cell, orders=orders, distance=distance)
    defects = jax.vmap(defect_of)(blocks, sources, jnp.asarray(SIDES), targets)
    defects = jnp.where(model.is_direct[layer] & (under > face), defects, 0)
    return weighted(blocks, model.densities[layer]), weighted(defects, model.densities[layer])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurvedChain:
    """The curved faces of a model, joined by the links of the spans between them."""

    model: Model
    far: Complex[Array, "touched terms nodes"]
    links: Links
    coarse_links: Links

    @property
    def physics(self) -> Physics:
        return self.model.layout.physics

    @property
    def count(self) -> int:
        return len(self.model.layout.curved)

    def _potentials(self, index: Int[Array, ""]) -> Blocks:
        """Return a row's blocks, as `_jobs` lists them. They share one compiled loop."""
        model, jobs = self.model, _jobs(self.model)
        corrections = frozenset(Correction(kind) for kind in np.unique(jobs[..., 3]) if kind != _SKIP)
        place = jnp.asarray(np.searchsorted(_touched_layers(model.layout), np.arange(model.layout.layers)))
        modes = len(model.cell.mesh.modes)

        def block(job: Int[Array, "4"]) -> Block:
            layer, target, source, correction = job
            faces = model.face(target), model.face(source)
            pairing = Pairing(model.medium(layer), self.far[place[layer]], *faces, target == source, correction)
            build = partial(potential_block, model.cell, pairing, corrections)
            if (jobs[..., 3] != _SKIP).all():
                return build()
            skip = correction == _SKIP
            if jobs.shape[1] > 2:
                skip |= (target != source) & ~model.is_direct[layer]
            return jax.lax.cond(skip, lambda: jnp.zeros((2, modes, 2, modes), complex), build)

        return jax.lax.map(block, jnp.asarray(jobs)[index])

    def _sides(self, index: Int[Array, ""]) -> _Side:
        """Return both sides of a row's face, and the upper side of the next curved face if the chain has several."""
        layout = self.model.layout
        face, under = jnp.asarray(layout.curved)[jnp.minimum(index + np.arange(2), self.count - 1)]
        layers = jnp.append(jnp.asarray(layout.beside)[face], under)
        sides = _Side(jnp.stack([face, face, under]), layers, jnp.array([1.0, -1.0, 1.0]))
        return pick(sides, slice(2 + (self.count > 1)))

    def _linked(self, row: Row, links: Links, index: Int[Array, ""]) -> Row:
        above, below = links[index], links[index + 1]
        return row._replace(
            echoes=jnp.stack([above[1, 1], below[0, 0]]) if len(self.model.layout.flat) else None,
            passages=jnp.stack([below[0, 1], below[1, 0]]) * (index + 1 < self.count) if self.count > 1 else None,
        )

    def rows(self, index: Int[Array, ""]) -> tuple[Row, Row]:
        """Return the row of a curved face, and the coarser one.

        That has fewer modes and orders, and blocks that are off by the error that Green's identity finds in them.
        """
        model, sides, blocks = self.model, self._sides(index), self._potentials(index)
        ports = jax.lax.map(partial(_port, model), sides)
        own, own_defect = jax.lax.map(lambda side: _own(model, *side), pick((blocks, sides, ports), slice(2)))
        cross, cross_defect = _cross(model, blocks[2:], sides, ports) if len(blocks) > 2 else (None, None)
        ports = ports._replace(emit=jax.vmap(weighted)(ports.emit, model.densities[sides.layer]))
        row = Row(own, ports, jax.vmap(partial(frame_of, model))(sides.face[1:]), None, None, cross)

        coarse = self._linked(row, self.coarse_links, index).truncated(*model.cell.mesh.coarse_counts)
        own, cross = jax.tree.map(jnp.add, (coarse.own, coarse.cross), (own_defect, cross_defect))
        return self._linked(row, self.links, index), jax.lax.stop_gradient(coarse._replace(own=own, cross=cross))
