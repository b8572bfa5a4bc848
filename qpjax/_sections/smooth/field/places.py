"""Where points lie among the smooth faces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._orders.cell import combine
from qpjax._orders.physics import SIDES
from qpjax._sections.points import Query
from qpjax._sections.smooth.geometry import Geometry


class Places(NamedTuple):
    """The last axis holds the smooth face under a point, then that over it, if they bound its slab."""

    sides: Int[Array, "*points 2"]  # that face the point; -1 for none
    gaps: Float[Array, "*points 2"]  # vertical distances; infinite where there is no such face
    stretch: Float[Array, "*points 2"]  # sqrt(1 + slope^2), straight under or over the point


def reliefs_at(geometry: Geometry, points: Float[Array, "points 3"]) -> tuple[Float[Array, "points faces"], Array]:
    """Return the height of each face over or under some points, and the square of its slope."""
    cell, faces = geometry.cell, pick(geometry.sides.face, np.s_[::2])
    terms = fourier.with_slopes(faces.coefficients, combine(cell.orders, cell.reciprocal))
    height, slope_x, slope_y = fourier.sample(cell.orders, terms, *cell.fractions(points).T).swapaxes(1, 2)
    return faces.mean + height, slope_x**2 + slope_y**2


@program(Effort.MEDIUM)
def locate(geometry: Geometry, query: Query) -> Places:
    geometry, query = stop_gradient((geometry, query))
    slabs = geometry.run.slabs
    facing = np.full((len(geometry.run.layout.slabs) + 2, 2), -1)
    facing[slabs, np.arange(len(slabs)) % 2] = np.arange(len(slabs))

    def chunk(job: tuple[Float[Array, "size 3"], Int[Array, " size"]]) -> Places:
        points, zones = job
        sides = jnp.asarray(facing)[jnp.where(zones % 2, -1, zones // 2)]
        height, square = (jnp.take_along_axis(part, sides // 2, axis=1) for part in reliefs_at(geometry, points))
        return Places(sides, jnp.where(sides < 0, np.inf, SIDES * (points[:, 2:] - height)), jnp.sqrt(1 + square))

    return jax.lax.map(chunk, (query.points, query.zones))
