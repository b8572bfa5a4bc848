"""How a face exchanges Rayleigh orders with what lies beyond a plane beside it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._core.cell import Cell, Face, crests_of, project, relief, spectrum_of
from qpjax._periodize.orders import Orders


class Port(NamedTuple):
    """One side of a face, in terms of the channels of `Orders`."""

    receive: Complex[Array, "2 modes 2 orders"]  # from arriving channels to the traces (u, N.grad u)
    emit: Complex[Array, "2 orders 2 modes"]  # from the densities (tau, sigma) to moments against the channels


def curved_port(
    cell: Cell, face: Face, side: Float[Array, ""] | int, orders: Orders, indices: Int[np.ndarray, "orders 2"]
) -> Port:
    """Return the port toward the layer above a face (`side` 1) or below it (-1). `indices` are those of `orders`."""
    mesh = cell.mesh
    height, slope_x, slope_y = relief(cell, face)
    value, slope = orders.channels(side * height, crests_of(cell, face)[jnp.where(side > 0, 0, 1)])
    tilt = 1j * (orders.kappa[:, :1] * slope_x + orders.kappa[:, 1:] * slope_y) * value
    spectra = spectrum_of(mesh, jnp.stack([side * slope + tilt, value, side * slope - tilt]))
    receive = project(mesh, spectra[1:], mesh.modes, indices)
    emit = project(mesh, spectra[:2], -mesh.modes, -indices)
    return Port(receive.transpose(0, 2, 1, 3), emit.transpose(1, 3, 0, 2))


def flat_port(side: Float[Array, ""] | int, orders: Orders) -> Port:
    """Return the ports of a flat face, which keeps orders apart: one for each order, on a leading axis."""
    value, slope = (part[..., 0].T for part in orders.channels(jnp.zeros(1), jnp.zeros(())))
    receive, emit = jnp.stack([value, side * slope], axis=1), jnp.stack([side * slope, value], axis=2)
    return Port(receive[:, :, None, :, None], emit[:, :, None, :, None])


def flat_block(orders: Orders) -> Complex[Array, "orders 2 1 2 1"]:
    """Return the potentials of a flat face on itself, without the jumps, for each order."""
    zero = jnp.zeros_like(orders.beta)
    return jnp.stack([zero, orders.strength, orders.square * orders.strength, zero], axis=-1).reshape(-1, 2, 1, 2, 1)
