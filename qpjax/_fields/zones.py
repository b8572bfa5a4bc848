"""What one side of a face gives to the field, by three rules for three distances.

By Green's theorem the field in a layer is the sum over its faces of side * (D u - S N.grad u),
with the layer's periodised source as kernel. Each function here prepares one rule, and returns it
as a function of a chunk of points. Bloch's phase is left out throughout.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._core.cell import Cell, Face
from qpjax._core.kernels import cis, exp
from qpjax._core.linalg import matmul
from qpjax._fields.jets import Jet, Sheet, to_modes
from qpjax._fields.places import terms_at
from qpjax._periodize.orders import Medium, Orders, orders_in
from qpjax._periodize.proxies import far_field
from qpjax._periodize.table import remainder_table
from qpjax._quadrature.pairs import Targets, grid_symbols, offsets_at, pair_kernels, polar_patch, polar_symbols

# From places in the cell, and heights above the face's mean, to the field.
Evaluator = Callable[[Float[Array, "size 2"], Float[Array, " size"]], Complex[Array, "size cols"]]
Moments = Complex[Array, "modes 2 cols"]

_ORDERS_AT_ONCE = 64


class Side(NamedTuple):
    """One side of a face."""

    cell: Cell
    face: Face
    sign: Float[Array, ""]  # 1 for the layer above, -1 for that below
    medium: Medium
    is_half_space: Bool[Array, ""]
    crest: Float[Array, ""]  # how far the face reaches from its mean into the layer

    @property
    def orders(self) -> Orders:
        return orders_in(self.cell, self.medium, self.cell.mesh.modes)

    def waves(self, fractions: Float[Array, "size 2"]) -> Complex[Array, "size modes"]:
        return cis(2 * np.pi * fractions @ self.cell.mesh.modes.T)


def moments_of(side: Side, sheet: Sheet, traces: Complex[Array, "2 cols first second"]) -> Moments:
    """Return the moments of the traces against each order's channels.

    These are what `curved_port` emits. Its matrix is not formed, since there are few columns to apply it to.
    """
    mesh = side.cell.mesh
    value, flux = traces.reshape(2, traces.shape[1], -1).swapaxes(1, 2) * (side.sign / len(mesh.targets))
    height, slope = side.sign * sheet.height.ravel(), sheet.slope.reshape(2, -1)

    @jax.checkpoint
    def batch(modes: Float[Array, "orders 2"]) -> Complex[Array, "orders 2 cols"]:
        orders = orders_in(side.cell, side.medium, modes)
        channel, rise = orders.channels(height, side.crest)
        back = cis(-2 * np.pi * modes @ mesh.targets.T)
        double = side.sign * rise + 1j * (orders.kappa @ slope) * channel
        return ((double * back) @ value - (channel * back) @ flux).swapaxes(0, 1)

    count = len(mesh.modes)
    size = min(count, _ORDERS_AT_ONCE)
    batches = np.pad(mesh.modes, [(0, -count % size), (0, 0)]).reshape(-1, size, 2)
    return jax.lax.map(batch, batches.astype(float)).reshape(-1, 2, value.shape[1])[:count]


def rayleigh(side: Side, moments: Moments) -> Evaluator:
    """Return the face's share beyond its crest, as a sum of orders."""
    orders = side.orders

    def outgoing(waves: Complex[Array, "size modes"], distance: Float[Array, " size"]) -> Array:
        amplitudes = (orders.outgoing()[..., None] * moments).sum(axis=1)
        return (waves * exp(1j * orders.beta * (distance[:, None] - orders.origin(side.crest)))) @ amplitudes

    def bounded(waves: Complex[Array, "size modes"], distance: Float[Array, " size"]) -> Array:
        # Under vmap both branches run, and a half-space's grazing orders must not overflow in this one.
        source, slope = orders.source(jnp.where(side.is_half_space, side.crest, distance), side.crest)
        return (waves * source.T) @ moments[:, 0] - (waves * slope.T) @ moments[:, 1]

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        return jax.lax.cond(side.is_half_space, outgoing, bounded, side.waves(fractions), side.sign * height)

    return evaluate


def quadrature(
    side: Side,
    traces: Complex[Array, "2 cols first second"],
    moments: Moments,
    reach: Float[Array, ""],
    scale: Float[Array, ""],
) -> Evaluator:
    """Return the face's share at points from `scale` off it, and within a height `reach` of all of it.

    The grid of sources is centred on each point, so that one table of the periodised source serves
    them all. The polar rule takes the kernel's peak.
    """
    cell, k, orders = side.cell, side.medium.wavenumber, side.orders
    table = remainder_table(cell, side.medium, far_field(cell, side.medium), reach, cell.settings.up)
    grid, patch = offsets_at(cell, jnp.asarray(cell.mesh.offsets)), polar_patch(cell, scale)
    value, flux = side.sign * to_modes(cell, traces).swapaxes(1, 2)
    free = jnp.einsum("mab,mbc->amc", orders.radiation(), moments) * side.is_half_space

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        targets = Targets(height, jnp.zeros((2, len(height))), terms_at(cell, side.face, fractions))
        on_grid, on_patch = (
            pair_kernels(k, targets, offsets, jnp.array(False), rest)
            for offsets, rest in ((grid, table), (patch.offsets, None))
        )
        single, double = grid_symbols(cell, on_grid[:2] + on_grid[6:8]) + polar_symbols(
            cell, on_patch[:2] + on_patch[6:8], patch
        )
        channels = orders.channels(side.sign * height, side.crest)[0].swapaxes(1, 2)
        symbols = jnp.stack([double, -single, *channels]) * side.waves(fractions)
        return jnp.einsum("asm,amc->sc", symbols, jnp.stack([value, flux, *free]))

    return evaluate


def taylor(side: Side, jet: Jet) -> Evaluator:
    """Return the whole field, and not the face's share alone, at points next to the face."""
    terms, cols = jet.shape[:2]
    factorials = np.array([float(factorial(n)) for n in range(terms)])
    series = (to_modes(side.cell, jet) / factorials[:, None, None]).reshape(terms * cols, -1).T

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        gap = height - terms_at(side.cell, side.face, fractions)[0].real.sum(axis=-1)
        coefficients = matmul(side.waves(fractions), series).reshape(-1, terms, cols)
        total = coefficients[:, -1]
        for n in reversed(range(terms - 1)):
            total = total * gap[:, None] + coefficients[:, n]
        return total

    return evaluate
