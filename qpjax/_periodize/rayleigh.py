"""The periodised source as a Rayleigh series, which converges fast at and above the lid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._core.cell import Cell, combine
from qpjax._core.kernels import cis
from qpjax._core.mesh import pairs
from qpjax._periodize.orders import Medium, orders_in

LID = 0.35  # height of the lid above the source


def rayleigh_series(
    cell: Cell,
    medium: Medium,
    first: Float[np.ndarray, " first"],
    second: Float[np.ndarray, " second"],
    z: Float[Array, " z"],
) -> Complex[Array, "2 z first second"]:
    """Return the periodised source and its z-derivative, on a grid given in periods along each lattice vector."""
    turns = combine(cell.bloch, cell.lattice.T) / (2 * np.pi)
    centre = -jnp.round(jax.lax.stop_gradient(turns))  # the order that is nearest to the normal
    ranges = [np.arange(-n, n + 1) for n in np.ceil(cell.settings.lid * cell.mesh.lengths - 0.5).astype(int)]
    orders = orders_in(cell, medium, pairs(*ranges) + centre)
    terms = jnp.stack(orders.source(z)).reshape(2, len(ranges[0]), len(ranges[1]), -1) / cell.area
    waves = [cis(2 * np.pi * at[:, None] * (ranges[j] + (turns + centre)[j])) for j, at in enumerate((first, second))]
    return jnp.einsum("dmnz,xm,yn->dzxy", terms, *waves)
