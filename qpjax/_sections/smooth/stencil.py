"""The sources near each target, summed by a stencil on the grid.

A rule's nodes need not lie on the grid. The densities there come from band-limited interpolation, which is folded
into the stencil's weights, so a rule of any size costs the same to apply.
"""

from collections.abc import Callable
from functools import partial
from math import pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics.kernels import smooth_parts, vertical_kernels
from qpjax._numerics.linalg import real_matmul
from qpjax._numerics.spectra import fft_orders
from qpjax._orders.cell import combine
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.quadrature import Nodes
from qpjax._sections.smooth.settings import Settings

Weights = Complex[Array, "rows cols 3 first second"]
Packed = Complex[Array, "cols 3 rows sides*first*second"]
Columns = list[list[Complex[Array, "rows sides 1 first second"]]]
Nodal = Complex[Array, "sides parts first second"]

_FLOOR = 1e-11  # of the care that interpolation takes of waves beyond its band
_CHUNK = 100_000  # pairs of a target and a node that are in work at once


class Stencil(NamedTuple):
    """A rule, with the matrix that takes its nodes onto a square of the grid; or onto a line, for ridges."""

    offsets: Float[Array | np.ndarray, "nodes 2"]  # in quadrature steps
    is_odd: Float[Array | np.ndarray, " nodes"]
    spread: Float[Array | np.ndarray, "rows cols nodes"]


def _interpolation(points: Float[np.ndarray, " points"], radius: int, band: float) -> Float[np.ndarray, "side points"]:
    """Return the weights from the grid nodes up to `radius` steps away, to some points near zero."""
    side, phases = np.arange(-radius, radius + 1), np.linspace(0, pi, 8 * radius + 8)[:, None]
    care = np.exp(-((phases / band) ** 2)) + _FLOOR
    waves = np.vstack([care * np.cos(phases * side), care * np.sin(phases * side)])
    # Only the departure from node zero is fitted, so that the weights are smooth to rounding near it.
    half, angle = 2 * care * np.sin(phases * points / 2), phases * points / 2
    departure = np.vstack([-half * np.sin(angle), half * np.cos(angle)])
    return np.linalg.lstsq(waves, departure, rcond=1e-14)[0] + (side[:, None] == 0)


def _along_axis(points: np.ndarray, is_central: np.ndarray, radius: int, used: int, band: float) -> np.ndarray:
    """Return the weights from a line of the stencil to each point. Near its ends there are fewer nodes to use."""
    nearest = np.clip(np.rint(points), -radius, radius).astype(int)
    centres = np.where(is_central, 0, np.clip(nearest, used - radius, radius - used))
    centres = np.where(~is_central & ((abs(points - centres) > used / 2) | (points == nearest)), nearest, centres)
    weights = np.zeros((2 * radius + 1, len(points)))
    for centre in np.unique(centres).tolist():
        reach, chosen = min(used, radius - abs(centre)), centres == centre
        weights[radius + centre - reach :][: 2 * reach + 1, chosen] = _interpolation(
            points[chosen] - centre, reach, band
        )
    return weights


def stencil_of(nodes: Nodes, settings: Settings, radius: int, used: int) -> Stencil:
    """Return a rule on the stencil of this radius, interpolated from `used` steps to each side.

    The zeta correction's samples nearly cancel, so they all take the same nodes of the grid.
    """
    along = partial(_along_axis, is_central=nodes.is_odd > 0, radius=radius, used=used, band=settings.band)
    x, y = nodes.offsets.T / settings.subdivision
    spread = along(x)[:, None] * (along(y) if len(settings.basis) == 2 else 1)
    return Stencil(nodes.offsets, nodes.is_odd, spread * nodes.weights)


def _rises(cell: Grid, spectrum: Complex[Array, "first second"], offsets: Float[Array, "nodes 2"]) -> Array:
    """Return g(x + offset) - g(x) at each target x. It keeps its relative accuracy as the offset shrinks."""
    counts = cell.counts
    orders = fft_orders(counts)[:, : counts[1] // 2 + 1] * (2 * pi / cell.settings.subdivision / cell.divisions)
    along = [offsets[:, :1, None] * orders[:, :1, 0], offsets[:, 1:, None] * orders[:1, :, 1]]
    first, second = (jax.lax.complex(-2 * jnp.sin(phase / 2) ** 2, jnp.sin(phase)) for phase in along)
    return jnp.fft.irfft2(spectrum[:, : counts[1] // 2 + 1] * (first * second + first + second), counts)


def near_weights(
    cell: Grid,
    stencil: Stencil,
    wavenumber: Complex[Array, ""],
    spectrum: Complex[Array, "first second"],
    gap: Float[Array, "first second"] | None,
) -> Weights:
    """Return the stencil's weights for the three kernels, at each target.

    `spectrum` is that of the source face. The targets lie a `gap` above it, or on it if that is None.
    """
    counts, offsets = cell.counts, combine(stencil.offsets, cell.steps)
    lateral, phases = (offsets**2).sum(axis=1)[:, None], cell.weight * jnp.exp(1j * offsets @ cell.bloch)[:, None]
    dz = (0 if gap is None else gap) - _rises(cell, spectrum, jnp.asarray(stencil.offsets))
    spread = stencil.spread.reshape(-1, len(offsets))

    @jax.checkpoint
    def chunk(dz: Float[Array, "nodes targets"]) -> Complex[Array, "stencil 3 targets"]:
        kernels = list(vertical_kernels(wavenumber, lateral, dz, stencil.is_odd[:, None]))
        if gap is None:
            kernels = [jnp.where(lateral == 0, *pair) for pair in zip(smooth_parts(wavenumber), kernels)]
        return jnp.stack([real_matmul(spread, kernel * phases) for kernel in kernels], axis=1)

    lines = max(n for n in range(1, counts[0] + 1) if counts[0] % n == 0 and (n == 1 or dz[:, :n].size <= _CHUNK))
    weights = jax.lax.map(chunk, dz.reshape(len(dz), counts[0] // lines, -1).swapaxes(0, 1))
    return jnp.moveaxis(weights, 0, 2).reshape(*stencil.spread.shape[:2], 3, *counts)


def by_offset_of(
    weights: Complex[Array, "rows cols ..."], counts: tuple[int, int]
) -> Complex[Array, "... first second"]:
    """Return one target's weights, laid out over all offsets of the grid."""
    values = jnp.moveaxis(weights, (0, 1), (-2, -1))
    for axis, count in zip((-2, -1), counts):
        size = values.shape[axis]
        line = jnp.moveaxis(values, axis, 0)
        line = jnp.pad(line, [(0, -size % count)] + [(0, 0)] * (line.ndim - 1)).reshape(-1, count, *line.shape[1:])
        values = jnp.moveaxis(jnp.roll(line.sum(axis=0), -(size // 2), axis=0), 0, axis)
    return values


def packed(weights_of: Callable[[Int[Array, ""]], Weights], sides: int) -> Packed:
    """Return the weights of all sides, which are made one side at a time."""
    weights_of = jax.jit(weights_of)  # so that it is traced once
    rows, cols, _, first, second = weights_of.eval_shape(jnp.zeros((), int)).shape

    def add(total: Array, side: Int[Array, ""]) -> tuple[Array, None]:
        weights = weights_of(side).transpose(1, 2, 0, 3, 4).reshape(cols, 3, rows, -1)
        return jax.lax.dynamic_update_slice_in_dim(total, weights, side * first * second, 3), None

    return jax.lax.scan(add, jnp.zeros((cols, 3, rows, sides * first * second), complex), jnp.arange(sides))[0]


def of_side(weights: Packed, side: Int[Array, ""], counts: tuple[int, int]) -> Weights:
    size = counts[0] * counts[1]
    own = jax.lax.dynamic_slice_in_dim(weights, side * size, size, 3)
    return own.reshape(*own.shape[:3], *counts).transpose(2, 0, 1, 3, 4)


def by_column(weights: Packed, counts: tuple[int, int]) -> Columns:
    """Return an array for each column of the stencil and each kernel.

    A loop reads those without copying. So does its transpose, provided that the loop does not reshape them.
    """
    arrays = jnp.split(weights.reshape(np.prod(weights.shape[:3]), -1, 1, *counts), 3 * len(weights))
    return [arrays[3 * col : 3 * col + 3] for col in range(len(weights))]


def near_sum(columns: Columns, monopoles: Nodal, dipoles: Nodal) -> tuple[Nodal, Nodal]:
    """Return what the stencil adds to u and to du/dz."""
    rows, cols, (first, second) = len(columns[0][0]), len(columns), monopoles.shape[-2:]
    around = [(np.arange(count + size - 1) - size // 2) % count for count, size in ((first, rows), (second, cols))]
    padded = [sources[..., around[0], :][..., around[1]] for sources in (monopoles, dipoles)]

    def add_row(totals: tuple[Nodal, Nodal], row: tuple[Array, Columns]) -> tuple[tuple[Nodal, Nodal], None]:
        (value, rise), strips = totals, [jax.lax.dynamic_slice_in_dim(part, row[0], first, axis=-2) for part in padded]
        for col, (single, slope, bend) in enumerate(row[1]):
            q, p = (strip[..., col : col + second] for strip in strips)
            value, rise = value + (single * q - slope * p), rise + (slope * q + bend * p)
        return (value, rise), None

    zero = jnp.zeros_like(monopoles)
    return jax.lax.scan(add_row, (zero, zero), (jnp.arange(rows), columns))[0]
