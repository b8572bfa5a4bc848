"""The error of a block, measured by Green's identity.

Take the traces of a plane wave that comes toward a face. As densities they radiate nothing back
into the layer, or a known free wave if the order grazes. What a block gives instead is its error:
that of the quadrature, the table and the proxies together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from qpjax._core.cell import Cell
from qpjax._core.linalg import matmul
from qpjax._layer.ports import Port
from qpjax._periodize.orders import Orders

_MARGIN = 4.0  # true densities are rougher than plane waves, and fare a little worse


def green_defect(
    cell: Cell,
    block: Complex[Array, "2 modes 2 modes"],
    source: Port,
    side: Float[Array, ""],
    target: Port,
    orders: Orders,
    distance: Float[Array, ""] | None,
) -> Complex[Array, "2 coarse 2 coarse"]:
    """Return a block, on the coarser modes, that acts as the error of `block` does.

    The layer lies on `side` of the source face. `distance` is that to the target face's mean, or
    None if the two faces are one.
    """
    modes, count = cell.mesh.coarse_counts[0], len(cell.mesh.orders_within(cell.settings.probes))
    value, slope = source.receive[:, :, 0, :count]
    given = matmul(block[:, :modes].reshape(2 * modes, -1), side * jnp.concatenate([value, -slope]))
    if distance is None:
        free = orders.passage(jnp.zeros(()), jnp.zeros(()))[:count, :, 1] * jnp.array([1, -1])
    else:
        free = orders.passage(distance, distance)[:count, :, 1]
    error = given.reshape(2, modes, count) - (target.receive[:, :modes, :, :count] * free.T).sum(axis=2)
    # The wave of an order is mostly that order's mode. Either density may be to blame, so both are.
    error = _MARGIN * error / jnp.linalg.norm(value, axis=0)
    rate = jnp.abs(orders.beta[:count]) + 2 * jnp.pi
    return jnp.pad(jnp.stack([error, error * ((0.6 + 0.8j) / rate)], axis=2), 3 * [(0, 0)] + [(0, modes - count)])
