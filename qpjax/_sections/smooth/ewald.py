"""The periodised source beyond the stencil, by Ewald's splitting.

G is the integral over all times s of exp(k^2 s) times the heat kernel. Its long times are smooth, so the trapezoid sum
of them is their integral: one Rayleigh order. Its short times reach only a few steps. So the trapezoid sum of the
periodised source against exp(i kappa.t) is

    g(kappa) + (the short times, summed over nearby nodes) - (the short times, integrated over the plane).

One Gauss rule in log s serves for both, so there is no special function, and nothing degrades as the cell widens.
"""

from math import ceil, log, pi

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.kernels import green
from qpjax._numerics.spectra import fft_orders, square_of
from qpjax._orders.cell import combine
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.smooth.grid import Grid


def far_table(
    cell: Grid,
    wavenumber: Complex[Array, ""],
    distances: Float[Array, " distances"],
    reach: Float[Array, ""],
    cut: int,
    split: Float[ArrayLike, ""] = 1.0,
) -> Complex[Array, "distances first second"]:
    """Return the trapezoid sum of the periodised source against each wave of the grid, at some differences in height.

    The nodes up to `cut` quadrature steps away along each axis are left out, so the sum is smooth in the height.
    `reach` says which orders graze. `split` scales the time that parts short from long, and changes only the error.
    """
    k, counts, digits = wavenumber, cell.counts, cell.settings.digits
    radius = max(ceil(1.5 * digits + 4), cut)
    patch = square_of(radius)
    lateral = (combine(patch, cell.steps) ** 2).sum(axis=1)

    # The latest short time balances the nodes beyond the patch against the aliases of the long times.
    latest = stop_gradient(split * radius * cell.weight / (2.6 * pi))
    earliest = stop_gradient(distances.min() ** 2 / (4 * log(10) * (digits + 3)))
    nodes, weights = np.polynomial.legendre.leggauss(5 * digits + 16)
    span = jnp.log(jnp.maximum(latest / earliest, 2.0)) / 2
    s = latest * jnp.exp(span * (nodes - 1))
    heat = span * weights * jnp.sqrt(s / (4 * pi)) * jnp.exp(k * k * s) * jnp.exp(-(distances[:, None] ** 2) / (4 * s))

    orders = fft_orders(counts)
    spreads = jnp.exp(-lateral / (4 * s[:, None])) / (4 * pi * s[:, None])
    left_out = green(k, lateral + distances[:, None] ** 2)[0] * (abs(patch).max(axis=1) <= cut)
    nearby = (cell.weight * (heat @ spreads - left_out)).reshape(-1, 2 * radius + 1, 2 * radius + 1)
    divisions, offsets = cell.settings.subdivision * cell.divisions, np.arange(-radius, radius + 1)[:, None]
    first, second = (
        jnp.exp(1j * offsets * (cell.steps[axis] @ cell.bloch + 2 * pi * along / divisions[axis]))
        for axis, along in enumerate([orders[:, 0, 0], orders[0, :, 1]])
    )
    summed = jnp.einsum("dab,ax,by->dxy", nearby, first, second)
    integrated = jnp.tensordot(heat, jnp.exp(-s[:, None, None] * (cell.kappa(orders) ** 2).sum(axis=-1)), 1)
    return orders_in(cell, k, orders).source(distances[:, None, None], reach)[0] + summed - integrated
