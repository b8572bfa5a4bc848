"""Ewald's long times in a section that is many periods deep.

A series in both heights would need terms in proportion to the depth. So here the long times are summed for each pair of
points, and a panel that is far longer than they are wide takes a graded rule near the target, as for the short times.
Panels then grow with their distance from the corners, until the wavelength limits them.
"""

from math import ceil, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from qpjax._numerics.linalg import real_matmul, scaled
from qpjax._numerics.series import chebyshev_basis, chebyshev_fit, chebyshev_nodes
from qpjax._numerics.trigonometry import cis
from qpjax._orders.rayleigh import Orders
from qpjax._problem.outlines import Points
from qpjax._sections.ridges.green import Region, central_orders, short_times_by_order
from qpjax._sections.ridges.settings import Slice

_SHORT = 0.5  # periods, beyond which the short times are nothing
_PAIRS = 2**14  # in work at once


class DeepTimes(NamedTuple):
    orders: Orders
    kappa: Float[Array, " orders"]
    table: Complex[Array, "degree orders"]  # Chebyshev's series in the difference of heights, as far as `_SHORT`
    centre: Float[Array, ""]
    reach: Float[Array, ""]
    width: Float[Array, ""]  # over which they are smooth

    def __call__(self, offsets: Points, heights: Float[Array, "..."], normals: Points) -> Complex[Array, "2 ..."]:
        """Return G, and its derivative along the source's normal. The `offsets` lead to targets at these `heights`."""
        sign = jnp.where(offsets.imag < 0, -1.0, 1.0)[..., None]
        distances, orders, reach = sign * offsets.imag[..., None], self.orders, self.reach
        basis = chebyshev_basis(
            2 * jnp.where(distances < _SHORT, distances, _SHORT)[..., 0] / _SHORT - 1, len(self.table)
        )
        near = jax.lax.complex(
            *(jnp.einsum("ka...,am->k...m", basis, part) for part in (self.table.real, self.table.imag))
        )
        far = orders.source(distances, reach)
        value, rise = (jnp.where(distances < _SHORT, *pair) for pair in zip((near[0], near[1] * (2 / _SHORT)), far))
        phases, gamma = cis(offsets.real[..., None] * self.kappa), orders.gamma(reach)
        (cos, sin), (own_cos, own_sin) = (
            orders.standing_waves(z[..., None] - self.centre, reach) for z in (heights, heights - offsets.imag)
        )
        grazes = 0.5j * orders.grazes(reach)
        value += grazes * (cos * own_cos / gamma + gamma * sin * own_sin)
        rise = grazes * (gamma * sin * own_cos - orders.square * cos * own_sin / gamma) - scaled(rise, sign)
        slope = scaled(rise, normals.imag[..., None]) - 1j * scaled(value, normals.real[..., None] * self.kappa)
        return (jnp.stack([value, slope]) * phases).sum(axis=-1)

    def by_rows(self, offsets: Points, heights: Float[Array, " rows"], normals: Points) -> Complex[Array, "2 rows ..."]:
        """Return the same for many targets, a few at a time."""
        rows, size = (
            (offsets, heights.reshape(-1, *[1] * (offsets.ndim - 1)), jnp.broadcast_to(normals, offsets.shape)),
            len(offsets),
        )
        count = ceil(offsets.size / _PAIRS)
        chunks = [jnp.pad(one, [(0, -size % count)] + [(0, 0)] * (one.ndim - 1), "edge") for one in rows]
        found = jax.lax.map(
            jax.checkpoint(lambda parts: self(*parts)), [one.reshape(count, -1, *one.shape[1:]) for one in chunks]
        )
        return found.swapaxes(0, 1).reshape(2, -1, *offsets.shape[1:])[:, :size]


def deep_times(cell: Slice, region: Region, latest: Float[Array, ""]) -> DeepTimes:
    count, degree = cell.settings.orders, cell.settings.degree
    central, orders = central_orders(cell, region, np.arange(-count, count + 1))
    distances = _SHORT * (chebyshev_nodes(degree)[:, None] + 1) / 2
    values = orders.source(distances, region.reach)[0] - short_times_by_order(cell, orders, latest, distances, degree)
    kappa = cell.bloch[0] + 2 * pi * (central + np.arange(-count, count + 1))
    width = stop_gradient(4 * jnp.sqrt(latest))
    return DeepTimes(orders, kappa, real_matmul(chebyshev_fit(degree), values), region.centre, region.reach, width)
