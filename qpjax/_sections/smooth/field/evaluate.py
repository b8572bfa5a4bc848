"""The smooth faces' share of a field: each side of each in turn, over the chunks of points that need it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.programs import Effort, program
from qpjax._numerics.spectra import to_modes
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._orders.physics import SIDES, Physics
from qpjax._sections.points import (
    Quantity,
    Query,
    Share,
    Values,
    bloch_phases,
    curl_scale,
    effort_for,
    if_any,
    over_chunks,
)
from qpjax._sections.smooth.equations import frame_of
from qpjax._sections.smooth.field import zones
from qpjax._sections.smooth.field.derivatives import ZDerivatives, grid_face_of
from qpjax._sections.smooth.field.places import locate
from qpjax._sections.smooth.field.rule import TAYLOR_TERMS, Rule
from qpjax._sections.smooth.geometry import Geometry, slab_of
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.potentials import Traces
from qpjax._sections.smooth.relief import Relief, relief_of
from qpjax._sections.smooth.sides import Side

_MOST_STRETCH = 3.0  # on a slope the Taylor series reaches this many times as far up, at most


def _taylor_sides(geometry: Geometry, rule: Rule, query: Query) -> Int[Array, "chunks size"]:
    """Return the side whose Taylor series reaches each point, or -1."""
    sides, gaps, stretch = locate(geometry, query)
    distance = gaps / jnp.minimum(stretch, _MOST_STRETCH)
    nearest = jnp.where(distance[..., 0] <= distance[..., 1], sides[..., 0], sides[..., 1])
    return jnp.where(distance.min(axis=-1) < rule.taylor_reach_in(geometry.sides.wavenumber)[nearest], nearest, -1)


def _side(geometry: Geometry, index: Int[Array, ""], reach: Float[Array, ""]) -> Side:
    """Return a side with a slab of its own, whether or not it overlaps the face across its layer."""
    side, (high, low) = pick(geometry.sides, index), geometry.extremes[:, index // 2]
    centre, half = slab_of(geometry.cell, side.face.mean, high, low)
    crest = side.sign * (jnp.where(side.sign > 0, high, low) - stop_gradient(centre))
    return side._replace(centre=centre, half=half, crest=crest, reach=reach)


def _z_derivatives(
    physics: Physics,
    cell: Grid,
    quantity: Quantity,
    side: Side,
    relief: Relief,
    density: Complex[Array, ""],
    traces: Complex[Array, "parts 2 modes"],
    incident: Complex[Array, " parts"],
) -> ZDerivatives:
    """Return the series of the quantity on one side of a face, less that of an incident wave."""
    grid_face, frame = grid_face_of(cell, relief), frame_of(cell, relief, cell.indices)
    traces = jnp.pad(traces, [(0, 0), (0, 0), (0, len(cell.modes) - traces.shape[-1])])
    flux = physics.normal_derivative(frame, density, traces[:, 0], traces[:, 1])
    value, flux = frame.to_nodes(jnp.stack([traces[:, 0], flux]))
    wave = incident[:, None, None] * cis(-cell.top_beta * (side.face.mean + grid_face.height))
    rate = -1j * (cell.top_beta + jnp.tensordot(cell.bloch, grid_face.slope, 1))
    series = grid_face.series(side.wavenumber, value - wave, flux - rate * wave, TAYLOR_TERMS + sum(quantity))
    return quantity.derive(series, grid_face.gradient, curl_scale(cell, side.wavenumber))


def _share(
    geometry: Geometry,
    traces: Traces,
    query: Query,
    rule: Rule,
    quantity: Quantity,
    taylor_sides: Int[Array, "chunks size"],
    index: Int[Array, ""],
) -> Values:
    """Return what one side gives to the points in its slab."""
    cell, layout, slab = geometry.cell.with_settings(rule.settings), geometry.run.layout, _slab(geometry, index)
    side, is_half_space = _side(geometry, index, query.reaches[slab]), (slab == 0) | (slab == layout.joints)
    relief, density = relief_of(cell, side.face, cell.counts), geometry.junctions.densities.ravel()[index]
    own, incident = traces[index // 2], query.incident * (slab == 0)
    series = _z_derivatives(layout.physics, cell, quantity, side, relief, density, own, incident)
    densities = to_modes(grid_face_of(cell, relief).traces(series), cell.indices) * (side.sign * SIDES[:, None, None])
    sources, cols = relief.sources(cell, densities[0], densities[1], cell.indices), series.shape[1]
    moments, fractions = zones.side_moments(cell, side, sources), cell.fractions(query.points)

    height, edge = query.points[..., 2] - side.centre, side.crest + rule.margin
    summed = (query.zones == 2 * slab) & (taylor_sides < 0)
    near = summed & (side.sign * height < edge)

    def zone(wanted: Bool[Array, "chunks size"], prepare: Callable[[], zones.Evaluator]) -> Values:
        safe = jnp.where(wanted, height, side.sign * edge)  # where every rule is finite, and so are its derivatives
        return if_any(wanted, cols, lambda: over_chunks(prepare(), wanted, fractions, safe, cols))

    total = zone(summed & ~near, partial(zones.rayleigh, cell, side, is_half_space, moments))
    total += zone(near, partial(zones.quadrature, cell, rule, side, sources, moments * is_half_space))
    return total + zone(taylor_sides == index, partial(zones.taylor, cell, side, series))


def _slab(geometry: Geometry, index: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.asarray(geometry.run.slabs)[index]


@program(lambda geometry, traces, query, *_: max(effort_for(query), Effort.MEDIUM))
def smooth_share(geometry: Geometry, traces: Traces, query: Query, rule: Rule, quantity: Quantity) -> Share:
    """Next to a face its Taylor series gives the whole field. Those points are sorted apart from the rest."""
    taylor_sides, shape = _taylor_sides(geometry, rule, query), query.zones.shape
    order = jnp.argsort(taylor_sides.ravel(), stable=True)
    ordered = lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[order].reshape(leaf.shape)
    near_first = query._replace(points=ordered(query.points), zones=ordered(query.zones))
    cols = geometry.physics.parts * 3**quantity.gradient

    @jax.checkpoint
    def share(index: Int[Array, ""]) -> Values:
        compute = partial(_share, geometry, traces, near_first, rule, quantity, ordered(taylor_sides), index)
        return if_any(near_first.zones == 2 * _slab(geometry, index), cols, compute)

    sides, zero = (
        np.flatnonzero(geometry.run.slabs < len(geometry.run.layout.slabs)),
        jnp.zeros((*shape, cols), complex),
    )
    total = jax.lax.scan(lambda total, index: (total + share(index), None), zero, sides)[0].reshape(-1, cols)
    total = jnp.zeros_like(total).at[order].set(total, unique_indices=True).reshape(zero.shape)
    return Share(total * bloch_phases(geometry.cell, query), taylor_sides >= 0)
