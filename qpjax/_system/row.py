"""One face's share of the linear system, as an operator on densities and as dense blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._core.block_lu import BlockRow, Product
from qpjax._core.linalg import matmul
from qpjax._core.trees import pick
from qpjax._layer.ports import Port
from qpjax._physics import Frame, Physics, Traces

Block = Complex[Array, "2 modes 2 modes"]
Link = Complex[Array, "orders parts 2 parts 2"]  # from moments to arriving channels, order by order
Moments = Complex[Array, "parts 2 orders cols"]

SIDES = np.array([1.0, -1.0])  # the layer above a face, then the layer below it


class Row(NamedTuple):
    """A face, and its coupling to the next one down. The last three fields are None in a chain of one face."""

    own: Complex[Array, "2 2 modes 2 modes"]  # its traces on each side, from its own densities
    ports: Port  # above it, below it, and above the next face
    frames: Frame  # its own and the next face's
    echoes: Complex[Array, "2 orders parts 2 parts 2"] | None  # what flat faces send back to each side
    passages: Complex[Array, "2 orders parts 2 parts 2"] | None  # up from the next face, and down to it
    cross: Complex[Array, "2 2 modes 2 modes"] | None  # the same two, where no plane parts the faces

    def frame(self, which: int = 0) -> Frame:
        return pick(self.frames, which)

    def truncated(self, modes: int, orders: int) -> "Row":
        """Return the row on its leading modes and orders."""
        own, cross = jax.tree.map(lambda block: block[..., :modes, :, :modes], (self.own, self.cross))
        echoes, passages = jax.tree.map(lambda link: link[:, :orders], (self.echoes, self.passages))
        ports = Port(self.ports.receive[..., :modes, :, :orders], self.ports.emit[..., :orders, :, :modes])
        return Row(own, ports, self.frames.truncated(modes), echoes, passages, cross)


def as_matrix(block: Complex[Array, "2 rows 2 cols"]) -> Complex[Array, "2*rows 2*cols"]:
    return block.reshape(2 * block.shape[1], -1)


def with_jumps(block: Block, side: Float[Array, ""]) -> Block:
    """Return a face's block on itself as the limit from one side."""
    return block + side / 2 * (np.diag(SIDES)[:, None, :, None] * jnp.eye(block.shape[1])[:, None])


def through(port: Port, matrix: Complex[Array, "orders 2 2"]) -> Block:
    """Return the block that takes moments from a port and, order by order, returns them to it."""
    arriving = (port.receive[:, :, :, None] * matrix.transpose(1, 2, 0)).sum(axis=2)
    return matmul(as_matrix(arriving), as_matrix(port.emit)).reshape(2 * port.receive.shape[:2])


def weighted(block: Complex[Array, "... 2 modes"], density: Complex[Array, ""]) -> Complex[Array, "... 2 modes"]:
    """Return a block for u = |density| D tau + S sigma.

    With this weight the hypersingular parts cancel between two fluids. With the density itself, a
    metal would have a false plasmon.
    """
    return block * jnp.stack([jnp.abs(density), 1.0])[:, None]


def under_wall(modes: int) -> Block:
    """Return the block that stands for the absent layer under a wall: it gives tau in the place of u."""
    return jnp.eye(modes)[:, None] * np.diag([1.0 + 0j, 0])[:, None, :, None]


def apply(
    block: Complex[Array, "2 rows 2 inner"], x: Complex[Array, "parts 2 inner cols"]
) -> Complex[Array, "parts 2 rows cols"]:
    """Return a block applied to each part of a field."""
    return jnp.einsum("arbi,pbic->parc", block, x)


def carry(link: Link, moments: Moments) -> Moments:
    """Return the channels that arrive over a link."""
    return jnp.einsum("opaqb,qboc->paoc", link, moments)


def respond(row: Row, x: Traces, x_next: Traces) -> tuple[list[Traces], list[Moments]]:
    """Return the traces above and below a face, and its share of those above the next; and its moments on each side."""
    receive, emit = row.ports
    moments = [apply(emit[side], x) for side in (0, 1)]
    traces = [apply(row.own[side], x) for side in (0, 1)] + [jnp.zeros_like(x)]
    if row.echoes is not None:
        for side in (0, 1):
            traces[side] += apply(receive[side], carry(row.echoes[side], moments[side]))
    if row.passages is not None:
        traces[1] += apply(receive[1], carry(row.passages[0], apply(emit[2], x_next)))
        traces[2] += apply(receive[2], carry(row.passages[1], moments[1]))
    if row.cross is not None:
        traces[1] += apply(row.cross[0], x_next)
        traces[2] += apply(row.cross[1], x)
    return traces, moments


def _each_part(block: Complex[Array, "2 rows 2 cols"], parts: int) -> Complex[Array, "parts 2 rows size"]:
    """Return the block that acts on each part of a field alike."""
    spread = jnp.where(np.eye(parts, dtype=bool)[:, None, None, :, None, None], block[:, :, None], 0)
    return spread.reshape(parts, *block.shape[:2], -1)


def _arriving(receive: Complex[Array, "2 modes 2 orders"], link: Link) -> Complex[Array, "parts 2 modes rank"]:
    """Return the traces from each moment at the far end of a link."""
    weights = link.transpose(2, 1, 3, 4, 0)[:, :, None, None]
    traces = sum(receive[:, :, channel, None, None] * weights[channel] for channel in (0, 1))
    return jnp.reshape(traces, (link.shape[1], *receive.shape[:2], -1))


def _from_densities(traces: Complex[Array, "parts 2 modes rank"], emit: Complex[Array, "2 orders 2 modes"]) -> Traces:
    matrix = as_matrix(emit)
    return matmul(traces.reshape(-1, len(matrix)), matrix).reshape(*traces.shape[:3], -1)


def right_factor(row: Row, parts: int, way: int) -> Complex[Array, "rank size"] | None:
    """Return the right factor of the block up from the next face (`way` 0) or down to it, if its rank is low."""
    _, _, orders, _, modes = row.ports.emit.shape
    if row.cross is not None or 3 * orders >= 2 * modes:  # the rank is not worth its extra products
        return None
    return _each_part(row.ports.emit[2 - way], parts).reshape(2 * parts * orders, -1)


def dense(row: Row, physics: Physics) -> BlockRow:
    """Return the conditions on `respond`, as blocks for the sweep."""
    (receive, emit), parts = row.ports, physics.parts
    modes = receive.shape[2]

    def conditions(which: int, above: Traces, below: Traces) -> Complex[Array, "size cols"]:
        return physics.conditions(row.frame(which), above, below).reshape(2 * parts * modes, -1)

    own = [_each_part(block, parts) for block in row.own]
    if row.echoes is not None:
        own = [own[side] + _from_densities(_arriving(receive[side], row.echoes[side]), emit[side]) for side in (0, 1)]
    if row.passages is None:
        return BlockRow(conditions(0, *own), None, None)

    def coupling(way: int) -> tuple[Traces, Complex[Array, "rank size"] | None]:
        traces, source = _arriving(receive[1 + way], row.passages[way]), emit[2 - way]  # type: ignore[index]
        if (right := right_factor(row, parts, way)) is not None:
            return traces, right
        traces = _from_densities(traces, source)
        return traces if row.cross is None else traces + _each_part(row.cross[way], parts), None

    (up, up_right), (down, down_right) = coupling(0), coupling(1)
    return BlockRow(
        conditions(0, *own),
        Product(conditions(0, jnp.zeros_like(up), up), up_right),
        Product(conditions(1, down, jnp.zeros_like(down)), down_right),
    )
