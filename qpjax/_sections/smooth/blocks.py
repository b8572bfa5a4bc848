"""The potentials of `potentials` as matrices on a few modes, for the block LU.

A block takes the traces (u, N.grad u) on a source side to their potentials on a target side. It is formed pair by pair
from the same table and the same stencil, or, for faces taken as flat, one mode at a time.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics.linalg import matmul
from qpjax._numerics.series import cosine_sums
from qpjax._numerics.spectra import pairs
from qpjax._numerics.trees import pick
from qpjax._orders.rayleigh import Orders, orders_in
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.relief import relief_of
from qpjax._sections.smooth.sides import Side
from qpjax._sections.smooth.stencil import Weights, by_offset_of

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
    values, slopes = map(jnp.stack, orders.channels(heights, target.crest, target.reach))
    receive, emit = jnp.stack([values, target.sign * slopes]), jnp.stack([target.sign * slopes, values], axis=1)
    return _completed(
        target, source, orders, potentials[:, None, :, None], receive[:, None, :, :1], emit[:, None, :, 1:]
    )


def strides_for(counts: tuple[int, int], modes: Int[np.ndarray, "modes 2"]) -> tuple[int, int]:
    """Return the longest strides over the grid that leave enough targets for a rough block on these modes."""
    least = 2.4 * abs(modes).max(axis=0) + 0.5
    first, second = (
        max(s for s in range(1, n + 1) if n % s == 0 and (s == 1 or n // s >= m)) for n, m in zip(counts, least)
    )
    return first, second


def curved_block(
    cell: Grid,
    target: Side,
    source: Side,
    table: Complex[Array, "waves first second"],
    near: list[Weights],
    modes: Int[np.ndarray, "modes 2"],
    strides: tuple[int, int],
) -> Block:
    """Return the block on some modes. Every node is a source, and the targets lie `strides` nodes apart."""
    counts, (step_x, step_y) = cell.counts, strides
    at_target, at_source = (
        relief._replace(height=relief.height + (side.face.mean - target.centre))
        for side in (target, source)
        for relief in [relief_of(cell, side.face, counts)]
    )
    sparse_target, sparse_source = (pick(relief, np.s_[::step_x, ::step_y]) for relief in (at_target, at_source))
    shape, nodes = sparse_target.height.shape, pairs(np.arange(0, counts[0], step_x), np.arange(0, counts[1], step_y))
    by_offset, thickness = jnp.fft.fft2(table), 2 * target.half
    tiled = jax.tree.map(lambda part: jnp.tile(part, (2, 2)), at_source)

    def symbols(job: tuple[Int[Array, "2"], Float[Array, ""], list[Array]]) -> Complex[Array, "2 2 modes"]:
        """Return u and du/dz at one target, for each density and each mode, without the mode's phase there."""
        node, height, weights = job
        around = jax.tree.map(lambda part: jax.lax.dynamic_slice(part, node, counts), tiled)
        sums = cosine_sums(by_offset, (height - around.height) / thickness)
        local = reduce(jnp.add, (by_offset_of(w, counts) for w in weights)) * np.prod(counts)
        single, rise, bend = (sums[j] * thickness**-j + local[j] for j in range(3))
        on_sigma, on_tau = around.traces(cell, jnp.stack([single, rise]), jnp.stack([-rise, bend]), modes, -1)
        return jnp.stack([on_tau, on_sigma], axis=1)

    weights = [jnp.moveaxis(w[..., ::step_x, ::step_y].reshape(*w.shape[:3], -1), -1, 0) for w in near]
    batch = max(n for n in range(1, len(nodes) + 1) if len(nodes) % n == 0 and (n == 1 or n * table[0].size <= _CHUNK))
    fields = jax.lax.map(symbols, (nodes, sparse_target.height.ravel(), weights), batch_size=batch)
    phases = [np.exp(2j * np.pi * np.outer(modes[:, axis], np.arange(n) / n)) for axis, n in enumerate(shape)]
    waves = jnp.asarray(phases[0])[:, :, None] * jnp.asarray(phases[1])[:, None]
    value, rise = jnp.moveaxis(fields, 0, -1).reshape(2, 2, len(modes), *shape) * waves

    # The arriving waves are two more sets of fields on the target, and share its transforms.
    orders = orders_in(cell, target.wavenumber, modes)
    heights = target.sign * jnp.stack([sparse_target.height, sparse_source.height])[:, None]
    values, slopes = (
        jnp.stack(part, axis=1)
        for part in pick(orders, np.s_[:, None, None]).channels(heights, target.crest, target.reach)
    )
    value, rise = jnp.concatenate([value, values[0] * waves]), jnp.concatenate([rise, target.sign * slopes[0] * waves])
    traces = jnp.stack(sparse_target.traces(cell, value, rise, modes)).transpose(0, 3, 1, 2)
    on_sigma, on_tau = sparse_source.traces(
        cell, values[1] * waves.conj(), target.sign * slopes[1] * waves.conj(), modes, -1
    )
    return _completed(target, source, orders, traces[:, :, :2], traces[:, :, 2:], jnp.stack([on_tau, on_sigma], axis=2))
