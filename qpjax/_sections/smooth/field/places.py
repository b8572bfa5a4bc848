"""Where points lie in a stack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.cell import Cell, combine
from qpjax._numerics import fourier
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trigonometry import cis
from qpjax._solver.model import SIDES, Model

_ROUNDING = 1e-14  # a point this little under a face, relative to its coordinates, lies on it


class Places(NamedTuple):
    """The last axis holds the face under a point, then the face over it."""

    layer: Int[Array, "*points"]  # one past the last, behind a wall
    gaps: Float[Array, "*points 2"]  # vertical distances; infinite where there is no face
    stretch: Float[Array, "*points 2"]  # sqrt(1 + slope^2), straight under or over the point


def fractions_of(cell: Cell, points: Float[Array, "... 3"]) -> Float[Array, "... 2"]:
    """Return x and y in periods along the lattice vectors, moved into the cell around the origin."""
    fractions = combine(points[..., :2], cell.reciprocal.T) / (2 * np.pi)
    return fractions - jnp.round(fractions)


def waves_at(
    fractions: Float[Array, "points 2"], orders: Int[ArrayLike, "orders 2"]
) -> Complex[Array, "points orders"]:
    """Return the wave of each order, without Bloch's phase, at points given in periods."""
    return cis(2 * np.pi * fractions @ np.reshape(orders, (-1, 2)).T)


def is_under(points: Float[Array, "points 3"], heights: Float[Array, "points faces"]) -> Bool[Array, "points faces"]:
    """Return whether points at these heights over some faces lie under them by more than rounding."""
    return heights < -_ROUNDING * (1 + jnp.abs(points).sum(axis=1, keepdims=True))


@program(Effort.MEDIUM)
def locate(model: Model, points: Float[Array, "chunks size 3"]) -> Places:
    """Return the places of points given in the user's unit. A point on a face belongs to the layer above it."""
    model, points = jax.lax.stop_gradient((model, points / model.unit))
    cell, count = model.cell, model.layout.faces
    terms = fourier.with_slopes(model.faces.coefficients, combine(cell.orders, cell.reciprocal))

    def chunk(points: Float[Array, "size 3"]) -> Places:
        height, slope_x, slope_y = fourier.sample(cell.orders, terms, *fractions_of(cell, points).T).swapaxes(1, 2)
        above = points[:, 2:] - model.faces.mean - height
        layer = is_under(points, above).sum(axis=1)
        faces = layer[:, None] - np.arange(2)
        above, square = (
            jnp.take_along_axis(part, jnp.clip(faces, 0, count - 1), axis=1)
            for part in (above, slope_x**2 + slope_y**2)
        )
        return Places(layer, jnp.where((faces >= 0) & (faces < count), SIDES * above, jnp.inf), jnp.sqrt(1 + square))

    return jax.lax.map(chunk, points)
