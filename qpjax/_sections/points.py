"""The points at which a field is wanted, and the terms in which each kind of section gives its share of it.

Counted from the top, the *zones* are a slab, a joint, a slab, and so on. No point lies in a joint that is a face.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.programs import Effort
from qpjax._numerics.trigonometry import cis
from qpjax._orders.cell import Cell

Values = Complex[Array, "chunks size cols"]

SOME_POINTS = 2**12
WIDEST_MARGIN = 0.1  # by which any rule looks beyond the faces of a slab
_ROUNDING = 1e-14  # a point this little under a face, relative to its coordinates, lies on it


class Quantity(NamedTuple):
    """What is wanted of the field that was solved for."""

    curl: bool  # E from H
    gradient: bool

    def derive(self, field: Array, gradient: Callable[[Array], Array], curl_scale: Complex[Array, ""]) -> Array:
        """Return the quantity's columns, on axis 1. `gradient` puts the three derivatives on a new axis 2."""
        if self.curl:
            slopes = gradient(field)
            field = curl_scale * jnp.stack([slopes[:, b, a] - slopes[:, a, b] for a, b in ((1, 2), (2, 0), (0, 1))], 1)
        if self.gradient:
            slopes = gradient(field)
            field = slopes.reshape(len(slopes), -1, *slopes.shape[3:])
        return field


class Query(NamedTuple):
    """Points in chunks, in the solver's unit. They are sorted by zone and height, so most chunks need one rule."""

    points: Float[Array, "chunks size 3"]
    zones: Int[Array, "chunks size"]  # -1 for padding
    reaches: Float[Array, " slabs"]  # both ends of a slab must use one source, for which an order grazes by this
    incident: Complex[Array, " parts"]


def effort_for(query: Query) -> Effort:
    """Return the effort that the evaluation of a field repays, where each point is quick."""
    return Effort.LOW if query.zones.size <= SOME_POINTS else Effort.FULL


class Share(NamedTuple):
    """What a run adds to the field, with Bloch's phase and without the incident wave."""

    values: Values
    is_whole: Bool[Array, "chunks size"]  # where the flat layers must add nothing to it


class Probe(NamedTuple):
    """What a run may use to judge its field. All is concrete."""

    inside: PyTree
    query: Query | None  # none if the points are not known
    allowed: float  # the error
    share_of: Callable[[PyTree], Complex[np.ndarray, "chunks size cols"]]  # its share, for another inside


class Shortfall(NamedTuple):
    error: float
    growth: float = 1.0  # of the resolution, that should bring the error within what is allowed


def waves_at(
    fractions: Float[Array, "points 2"], orders: Int[ArrayLike, "orders 2"]
) -> Complex[Array, "points orders"]:
    """Return the wave of each order, without Bloch's phase, at points given in periods."""
    return cis(2 * np.pi * fractions @ np.reshape(orders, (-1, 2)).T)


def is_under(points: Float[Array, "points 3"], heights: Float[Array, "points faces"]) -> Bool[Array, "points faces"]:
    """Return whether points at these heights over some faces lie under them by more than rounding."""
    return heights < -_ROUNDING * (1 + jnp.abs(points).sum(axis=1, keepdims=True))


def if_any(wanted: Bool[Array, "*points"], cols: int, compute: Callable[[], Array]) -> Complex[Array, "*points cols"]:
    return jax.lax.cond(wanted.any(), compute, lambda: jnp.zeros((*wanted.shape, cols), complex))


def over_chunks(
    evaluator: Callable[[Array, Array], Array],
    wanted: Bool[Array, "chunks size"],
    first: Array,
    second: Array,
    cols: int,
) -> Values:
    """Return the evaluator's values for each chunk of its two arguments, and zero where they are not wanted."""

    @jax.checkpoint
    def chunk(inputs: tuple[Array, Array, Array]) -> Complex[Array, "size cols"]:
        wanted, *where = inputs
        return if_any(wanted, cols, lambda: jnp.where(wanted[:, None], evaluator(*where), 0))

    return jax.lax.map(chunk, (wanted, first, second))


def bloch_phases(cell: Cell, query: Query) -> Complex[Array, "chunks size 1"]:
    return cis(query.points[..., :2] @ cell.bloch)[..., None]


def curl_scale(cell: Cell, wavenumber: Complex[Array, ""]) -> Complex[Array, ""]:
    """Return E / curl H."""
    return 1j * cell.top_wavenumber / wavenumber**2


def with_gradient(evaluate: Callable[[Array], Array], quantity: Quantity) -> Callable[[Array, Array], Array]:
    """Return an evaluator for `over_chunks`, from a function of points that gives a vector."""

    def slopes(points: Float[Array, "size 3"], _: Array) -> Complex[Array, "size 9"]:
        along = lambda axis: jax.jvp(evaluate, (points,), (axis + 0 * points,))[1]
        return jax.vmap(along, out_axes=2)(jnp.eye(3)).reshape(len(points), 9)

    return slopes if quantity.gradient else lambda points, _: evaluate(points)
