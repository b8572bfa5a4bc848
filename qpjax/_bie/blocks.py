"""The potentials of `potentials` as matrices on a few modes, for the block LU.

A block takes the traces (u, N.grad u) on a source side to their potentials on a target side. It is formed pair by pair
from the same table and the same stencil, or, for faces taken as flat, one mode at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._bie.cell import Cell
from qpjax._bie.mesh import pairs
from qpjax._bie.orders import Orders, orders_in
from qpjax._bie.relief import Relief, relief_of
from qpjax._bie.sides import Side
from qpjax._bie.stencil import Weights, by_offset_of
from qpjax._numerics.linalg import matmul
from qpjax._numerics.series import cosine_sums

_CHUNK = 20_000  # pairs of nodes in work at once


class Block(NamedTuple):
    """The ports belong to the target's layer and slab. So `emit` is the source's own only if the two sides are one."""

    potentials: Complex[Array, "2 modes 2 modes"]
    receive: Complex[Array, "2 modes orders"]  # the traces of each arriving wave
    emit: Complex[Array, "orders 2 modes"]  # the leaving waves, from the traces


def _completed(
    target: Side,
    source: Side,
    orders: Orders,
    potentials: Complex[Array, "2 modes 2 modes"],
    receive: Complex[Array, "2 modes 2 orders"],
    emit: Complex[Array, "2 orders 2 modes"],
) -> Block:
    """Return the block, given its parts for the densities (tau, sigma) and for both channels."""
    strength, grazes = (0.5j / orders.gamma(target.reach))[:, None, None], orders.grazes(target.reach)[:, None, None]
    returned = jnp.stack([jnp.where(grazes, strength * emit[0], 0) - emit[1] / 2, -emit[0] / 2])
    size = 2 * receive.shape[1]
    potentials += matmul(receive.reshape(size, -1), returned.reshape(-1, size)).reshape(potentials.shape)
    signs = source.sign * np.array([[1], [-1]])
    return Block(potentials * signs, receive[:, :, 0], strength * emit[0] * signs)


def flat_block(target: Side, source: Side, orders: Orders) -> Block:
    """Return the block of one order, with both faces flat at their means."""
    rise = target.face.mean - source.face.mean
    value, slope = (part[0] for part in orders.source(jnp.abs(rise), target.reach))
    slope *= jnp.sign(rise)
    potentials = jnp.array([[-slope, value], [orders.square[0] * value, slope]])
    heights = target.sign * (jnp.stack([target.face.mean, source.face.mean]) - target.centre)
    values, slopes = orders.channels(heights, target.crest, target.reach)
    receive, emit = jnp.stack([values, target.sign * slopes]), jnp.stack([target.sign * slopes, values], axis=1)
    return _completed(
        target, source, orders, potentials[:, None, :, None], receive[:, None, :, :1], emit[:, None, :, 1:]
    )


def _rolled(values: Array, start: Int[Array, "2"]) -> Array:
    """Return a periodic array on the last two axes, as seen from the node `start`."""
    counts = values.shape[-2:]
    for axis, count in enumerate(counts):
        values = jnp.take(values, (start[axis] + np.arange(count)) % count, axis - 2, mode="clip")
    return values


def _strides(counts: tuple[int, int], modes: Int[np.ndarray, "modes 2"]) -> tuple[int, int]:
    """Return the longest strides over the grid that still leave enough targets for these modes."""
    least = 2.3 * abs(modes).max(axis=0) + 2
    first, second = (
        max(s for s in range(1, n + 1) if n % s == 0 and (s == 1 or n // s >= m)) for n, m in zip(counts, least)
    )
    return first, second


def curved_block(
    cell: Cell,
    target: Side,
    source: Side,
    table: Complex[Array, "waves first second"],
    near: list[Weights],
    modes: Int[np.ndarray, "modes 2"],
) -> Block:
    """Return the block on some modes. It has every source node, but no more targets than those modes need."""
    counts, (step_x, step_y) = cell.mesh.counts, _strides(cell.mesh.counts, modes)
    at_target, at_source = (
        relief._replace(height=relief.height + (side.face.mean - target.centre))
        for side in (target, source)
        for relief in [relief_of(cell, side.face, counts)]
    )
    sparse = Relief(*(part[::step_x, ::step_y] for part in at_target))
    nodes = pairs(np.arange(0, counts[0], step_x), np.arange(0, counts[1], step_y))
    by_offset, thickness = jnp.fft.fft2(table) * (1 / np.prod(counts)), 2 * target.half

    def symbols(job: tuple[Int[Array, "2"], Float[Array, ""], list[Array]]) -> Complex[Array, "2 2 modes"]:
        node, height, weights = job
        sums = cosine_sums(by_offset, (height - _rolled(at_source.height, node)) / thickness)
        kernels = sums / thickness ** np.arange(3)[:, None, None] + sum(by_offset_of(w, counts) for w in weights)
        single, rise, bend = _rolled(kernels, -node)
        on_sigma, on_tau = at_source.traces(cell, jnp.stack([single, rise]), jnp.stack([-rise, bend]), modes, -1)
        return jnp.stack([on_tau, on_sigma], axis=1) * np.prod(counts)

    weights = [jnp.moveaxis(w[..., ::step_x, ::step_y].reshape(*w.shape[:3], -1), -1, 0) for w in near]
    batch = max(n for n in range(1, len(nodes) + 1) if len(nodes) % n == 0 and (n == 1 or n * table[0].size <= _CHUNK))
    fields = jax.lax.map(symbols, (nodes, sparse.height.ravel(), weights), batch_size=batch)
    value, rise = jnp.moveaxis(fields, 0, -1).reshape(2, 2, len(modes), *sparse.height.shape)
    potentials = jnp.stack(sparse.traces(cell, value, rise, modes)).transpose(0, 3, 1, 2)

    orders = orders_in(cell, target.wavenumber, modes)
    phases = [np.exp(2j * np.pi * np.outer(modes[:, axis], np.arange(n) / n)) for axis, n in enumerate(counts)]
    waves = jnp.asarray(phases[0])[:, :, None] * jnp.asarray(phases[1])[:, None]

    def port(relief: Relief, sign: int) -> Complex[Array, "2 2 orders modes"]:
        """Return the traces of each channel, or with `sign` -1 the moments against it."""
        each = Orders(*(part[:, None, None] for part in orders))
        values, slopes = each.channels(target.sign * relief.height, target.crest, target.reach)
        wave = waves if sign > 0 else waves.conj()
        return jnp.stack(relief.traces(cell, values * wave, target.sign * slopes * wave, modes, sign))

    receive, emit = port(at_target, 1).transpose(0, 3, 1, 2), port(at_source, -1)[::-1].transpose(1, 2, 0, 3)
    return _completed(target, source, orders, potentials, receive, emit)
