"""The *channels* of a stack: its open orders on both sides."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from qpjax._accuracy.resolution import Channels, Resolution
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._orders.cell import dual
from qpjax._problem.errors import AccuracyError
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.survey import Problems
from qpjax._solution.waves import GRAZING_ROUNDING, open_orders

NAMES_OF_SIDES = ("above", "below")
_MOST_CHANNELS = 4000


def open_limits(stack: Stack, wave: PlaneWave) -> tuple[Array, Array, Array]:
    """Return k^2 above and below, which is negative where nothing can come in; the Bloch vector; and the lattice."""
    ends, xp = np.array([0, -1]), jnp if is_traced(stack, wave) else np
    k, densities = xp.asarray(stack.wavenumbers)[ends], xp.asarray(stack.densities)[ends]
    is_clear = (k.imag == 0) & (densities.imag == 0) & np.array([True, stack.backing is None])
    along = xp.stack([xp.cos(wave.azimuth_rad), xp.sin(wave.azimuth_rad)])
    return xp.where(is_clear, k.real**2, -1), k[wave._source].real * xp.sin(wave.polar_rad) * along, stack.lattice


def bare(stack: Stack) -> Stack:
    """Return the stack without its shapes, on which the channels do not depend."""
    return stack._replace(_faces=None, inclusions=())


def channels_of(stack: Stack, wave: PlaneWave) -> Channels:
    """Return the channels of a problem whose media, period and angles are concrete, or raise if they are too many."""
    squares, bloch, lattice = map(np.asarray, open_limits(*to_numpy((bare(stack), wave._replace(_pair=None)))))
    areas, has_one_period = squares.clip(0) * abs(np.linalg.det(lattice)) / np.pi, stack._has_one_period
    if (
        count := (np.sqrt(areas / np.pi) if has_one_period else areas / 4).sum() * (1 + stack.is_optical)
    ) > _MOST_CHANNELS:
        raise AccuracyError(
            f"The cell has about {count:,.0f} channels, and the limit is {_MOST_CHANNELS:,}. Use `solve` for one wave. "
            "Along a direction in which nothing varies, any short period will do."
        )
    sides = zip(NAMES_OF_SIDES, squares)
    return frozenset(
        (side, order) for side, square in sides for order in open_orders(square, bloch, lattice, has_one_period)
    )


def with_channels(resolution: Resolution, problems: Problems) -> Resolution:
    """Return the resolution with the channels of the problems that it was chosen for, unless they are too many."""
    try:
        return replace(resolution, _problems=frozenset().union(*(channels_of(*problem) for problem in problems)))
    except AccuracyError:
        return resolution


def has_every_open_order(channels: Channels, stack: Stack, wave: PlaneWave) -> Bool[Array, ""]:
    """Return whether no order next to the channels, or next to order zero, is open without being one of them."""
    squares, bloch, lattice = stop_gradient(open_limits(stack, wave))
    is_whole, across = jnp.array(True), (0,) if stack._has_one_period else (-1, 0, 1)
    for side, square in zip(NAMES_OF_SIDES, squares):
        listed = {order for other, order in channels if other == side}
        around = {(m + a, n + b) for m, n in listed | {(0, 0)} for a in (-1, 0, 1) for b in across} - listed
        kappa = bloch + np.array(sorted(around)) @ dual(jnp.asarray(lattice))
        is_whole &= ((kappa**2).sum(axis=1) > square * (1 - GRAZING_ROUNDING)).all()
    return is_whole
