"""What lies between curved faces, order by order.

Flat faces keep Rayleigh orders apart, so each order has its own small chain of them. Solved
beforehand, a run of flat faces becomes a *link* between the curved faces around it, just as a
plain layer is. A span's inputs are the moments of the curved faces above and below it, and its
outputs are the channels that arrive at them. At the top of the stack the input is the incident
wave's channels instead, and toward either half-space the output is the outermost face's moments.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._core.trees import pick
from qpjax._layer.ports import Port, flat_block, flat_port
from qpjax._periodize.orders import Orders
from qpjax._physics import Frame, Physics
from qpjax._system.chain import State, solve_all
from qpjax._system.model import Model
from qpjax._system.row import SIDES, Row, through, under_wall, weighted, with_jumps

# Flat faces have no error but rounding. To see what that grows to, they are solved a second time
# with each entry of their blocks changed by a few roundings, in no particular pattern.
_ROUNDING = 2e-15 * np.exp(1j * np.arange(1, 9) ** 2).reshape(2, 2, 1, 2, 1)


class Spans(NamedTuple):
    links: Complex[Array, "spans 2 2 orders parts 2 parts 2"]  # output above or below, then input above or below
    coarse_links: Complex[Array, "spans 2 2 orders parts 2 parts 2"]
    traces: Complex[Array, "flat 2 orders 2 parts 2 parts 2"] | None  # from each input, on each side of each flat face


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FlatChain:
    """All flat faces, for one order. Runs that a curved face parts are not coupled."""

    physics: Physics = field(metadata={"static": True})
    stacked: Row

    @property
    def count(self) -> int:
        return len(self.stacked.own)

    def rows(self, index: Int[Array, ""]) -> tuple[Row, None]:
        return pick(self.stacked, index), None


def _layer_passages(model: Model) -> Complex[Array, "faces+1 orders 2 2"]:
    """Return the passage of the layer above each face and under the last: the identity for a half-space."""
    inner = np.arange(1, model.layout.faces)
    distance = model.faces.mean[:-1] - model.faces.mean[1:]
    apart = ~model.is_direct[inner]

    crests = jnp.where(apart, model.crests[:-1, 1] + model.crests[1:, 0], distance)
    passages = jax.vmap(Orders.passage)(model.orders_of(inner), distance, crests)
    identity = jnp.broadcast_to(jnp.eye(2), (1, *passages.shape[1:]))
    return jnp.concatenate([identity, passages * apart[:, None, None, None], identity])


def _for_parts(matrix: Complex[Array, "... 2 2"], parts: int) -> Complex[Array, "... parts 2 parts 2"]:
    return matrix[..., None, :, None, :] * np.eye(parts)[:, None, :, None]


def _flat_side(model: Model, layer: Int[Array, ""], side: Float[Array, ""]) -> tuple[Array, Port]:
    """Return a flat face's block and port on one side, for each order."""
    orders = model.orders_of(layer)
    port, density = flat_port(side, orders), model.densities[layer]
    radiation = orders.radiation() * jnp.asarray(model.layout.is_half_space)[layer]
    block = jax.vmap(with_jumps, (0, None))(flat_block(orders), side) + jax.vmap(through)(port, radiation[:, None])
    return weighted(block, density), port._replace(emit=weighted(port.emit, density))


def _solve_flat(model: Model, passages: Complex[Array, "faces+1 orders 2 2"]) -> State:
    """Return the state of each flat face for each input, with leading axes for the two solves and for the orders."""
    layout, physics = model.layout, model.layout.physics
    flat, parts = layout.flat, physics.parts
    sides = jax.vmap(jax.vmap(partial(_flat_side, model), out_axes=1), (0, None), out_axes=1)
    own, ports = sides(jnp.asarray(layout.beside[flat]), jnp.asarray(SIDES))
    own = jnp.where((layout.is_wall[flat, None] & (SIDES < 0))[..., None, None, None, None], under_wall(1), own)
    starts, stops = ~np.isin(flat - 1, flat), ~np.isin(flat + 1, flat)
    entries = jnp.stack(
        [
            passages[flat] * starts[:, None, None, None],
            passages[flat + 1] * (stops & ~layout.is_wall[flat])[:, None, None, None],
        ]
    )
    onward = _for_parts(passages[flat + 1] * ~stops[:, None, None, None], parts)

    def with_next(leaf: Array, taken: slice) -> Array:
        return jnp.concatenate([leaf, jnp.roll(leaf[:, taken], -1, axis=0)], axis=1)

    def solve_order(own: Array, ports: Port, kappa: Array, onward: Array, entries: Array) -> State:
        frames = Frame(
            model.densities[layout.beside[flat]],
            jnp.asarray(layout.is_wall[flat]),
            jnp.broadcast_to(kappa, (len(flat), 1, 2)),
            jnp.zeros((len(flat), 2, 1, 1), complex) if physics.needs_slopes else None,
        )
        rows = Row(
            own=own,
            ports=jax.tree.map(lambda leaf: with_next(leaf, slice(0, 1)), ports),
            frames=jax.tree.map(lambda leaf: with_next(leaf[:, None], slice(0, 1)), frames),
            echoes=None,
            passages=jnp.stack([onward, onward], axis=1)[:, :, None] if len(flat) > 1 else None,
            cross=None,
        )
        arriving = _for_parts(jnp.einsum("fsta,sfab->fstb", ports.receive[:, :, :, 0, :, 0], entries), parts)
        incoming = arriving[:, :, :, :, None] * np.eye(2)[:, None, None, :, None, None]
        return solve_all(_FlatChain(physics, rows), incoming.reshape(len(flat), 2, parts, 2, 1, -1))[0]

    solve_orders = jax.vmap(solve_order, (0, 0, 0, 1, 2))
    kappa = model.cell.kappa(model.cell.mesh.channels)
    return jax.vmap(lambda own: solve_orders(own, ports, kappa, onward, entries))(
        jnp.stack([own, own * (1 + _ROUNDING)])
    )


def spans_of(model: Model) -> Spans:
    layout, parts = model.layout, model.layout.physics.parts
    passages = _layer_passages(model)
    firsts, stops = np.append(0, layout.curved + 1), np.append(layout.curved, layout.faces)  # each span's flat faces
    links = _for_parts(passages[firsts], parts)[:, None, None] * (1 - np.eye(2)).reshape(2, 2, 1, 1, 1, 1, 1)
    if not len(layout.flat):
        return Spans(links, links, None)
    state = _solve_flat(model, passages)
    runs = np.flatnonzero(stops > firsts)
    outer = np.searchsorted(layout.flat, np.stack([firsts[runs], stops[runs] - 1], axis=1))
    moments = state.moments[:, :, outer, np.arange(2)].reshape(2, -1, len(runs), 2, parts, 2, 2, parts, 2)
    exits = jnp.stack([passages[firsts[runs]], passages[stops[runs]]], axis=1)
    fine, coarse = jnp.einsum("rsoab,vorspbiqc->vrsiopaqc", exits, moments)
    traces = state.traces[0].reshape(-1, len(layout.flat), 2, parts, 2, 2, parts, 2).transpose(1, 5, 0, 2, 3, 4, 6, 7)
    return Spans(links.at[runs].set(fine), links.at[runs].set(coarse), traces)
