"""Where points lie in a stack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._core.cell import Cell, Face, combine, relief_terms
from qpjax._core.kernels import cis
from qpjax._system.model import Model
from qpjax._system.row import SIDES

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


def terms_at(cell: Cell, face: Face, fractions: Float[Array, "points 2"]) -> Complex[Array, "3 points harmonics"]:
    """Return `relief_terms` at points that may be traced."""
    return relief_terms(cell, face, np.zeros((1, 2))) * cis(jnp.asarray(cell.harmonic_phases(fractions)))


@jax.jit
def locate(model: Model, points: Float[Array, "chunks size 3"]) -> Places:
    """Return the places of points given in the user's unit. A point on a face belongs to the layer above it."""
    model, points = jax.lax.stop_gradient((model, points / model.unit))
    cell, count = model.cell, model.layout.faces
    terms = jax.vmap(lambda face: relief_terms(cell, face, np.zeros((1, 2)))[:, 0])(model.faces)

    def chunk(points: Float[Array, "size 3"]) -> Places:
        waves = cis(jnp.asarray(cell.harmonic_phases(fractions_of(cell, points))))
        height, slope_x, slope_y = jnp.einsum("fdh,ph->dpf", terms, waves).real
        above = points[:, 2:] - model.faces.mean - height
        layer = (above < -_ROUNDING * (1 + jnp.abs(points).sum(axis=1, keepdims=True))).sum(axis=1)
        faces = layer[:, None] - np.arange(2)
        above, square = (
            jnp.take_along_axis(part, jnp.clip(faces, 0, count - 1), axis=1)
            for part in (above, slope_x**2 + slope_y**2)
        )
        return Places(layer, jnp.where((faces >= 0) & (faces < count), SIDES * above, jnp.inf), jnp.sqrt(1 + square))

    return jax.lax.map(chunk, points)
