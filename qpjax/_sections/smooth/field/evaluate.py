"""The field at many points: each side of each face in turn, over the chunks of points that need it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.cell import Cell, to_modes
from qpjax._bie.orders import reach_of
from qpjax._bie.relief import Relief, relief_of
from qpjax._bie.sides import Side
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._solution.fields import zones
from qpjax._solution.fields.coupled import in_coupled_layers
from qpjax._solution.fields.derivatives import Quantity, ZDerivatives, grid_face_of
from qpjax._solution.fields.places import Places, fractions_of, locate
from qpjax._solution.fields.rule import TAYLOR_TERMS, Rule
from qpjax._solver.model import SIDES, Model, extremes_of, slab_of
from qpjax._solver.sections.smooth.equations import frame_of

Values = Complex[Array, "chunks size cols"]

_MOST_STRETCH = 3.0  # on a slope the Taylor series reaches this many times as far up, at most
_NO_SIDE = 2


class _Source(NamedTuple):
    """A solution for one incident wave."""

    model: Model
    traces: Complex[Array, "faces parts 2 modes"]
    incident: Complex[Array, " parts"]

    def curl_scale(self, layer: Int[Array, ""] | int) -> Complex[Array, ""]:
        """Return E / curl H."""
        return 1j * self.model.cell.top_wavenumber / self.model.wavenumbers[layer] ** 2


class _Points(NamedTuple):
    """Points in chunks, in the solver's unit."""

    fractions: Float[Array, "chunks size 2"]
    z: Float[Array, "chunks size"]
    layer: Int[Array, "chunks size"]  # -1 for padding
    side: Int[Array, "chunks size"]  # of the face whose Taylor series reaches the point (0 above, 1 below), or _NO_SIDE


def _nearest_sides(model: Model, rule: Rule, places: Places) -> Int[Array, "chunks size"]:
    layout = model.layout
    distance = places.gaps / jnp.minimum(places.stretch, _MOST_STRETCH)
    is_curved = jnp.asarray(layout.is_curved)[jnp.clip(places.layer[..., None] - np.arange(2), 0, layout.faces - 1)]
    distance = jnp.where(is_curved, distance, jnp.inf)
    reach = rule.taylor_reach_in(model.wavenumbers)[jnp.minimum(places.layer, layout.layers - 1)]
    return jnp.where(distance.min(axis=-1) < reach, distance.argmin(axis=-1), _NO_SIDE)


def _side(model: Model, rule: Rule, job: Int[Array, "2"]) -> Side:
    """Return one side of a face. Both faces of a layer must use one source, so their reach spans the layer."""
    (index, below), layout = job, model.layout
    layer, (high, low) = index + below, extremes_of(model.cell, model.faces)
    sign, (centre, half) = (
        jnp.asarray(SIDES)[below],
        slab_of(model.cell, model.faces.mean[index], high[index], low[index]),
    )
    half *= bool(len(layout.curved))  # flat stacks have no grid
    extent = jnp.where(jnp.asarray(layout.is_half_space)[layer], 2 * half, high[layer - 1] - low[layer % layout.faces])
    return Side(
        face=pick(model.faces, index),
        sign=sign,
        wavenumber=model.wavenumbers[layer],
        is_opaque=jnp.asarray(model.cell.settings.opaque)[layer],
        overlaps=jnp.array(False),
        centre=centre,
        half=half,
        crest=sign * (jnp.where(sign > 0, high[index], low[index]) - jax.lax.stop_gradient(centre)),
        reach=reach_of(extent / 2 + rule.margin, model.wavenumbers),
    )


def _z_derivatives(
    source: _Source, cell: Cell, quantity: Quantity, side: Side, relief: Relief, job: Int[Array, "2"]
) -> ZDerivatives:
    """Return the series of the quantity on one side of a face. In the top layer, that is of the scattered field."""
    (face, below), modes, grid_face = job, cell.mesh.modes, grid_face_of(cell, relief)
    traces = jnp.pad(
        source.traces[face, : source.model.layout.physics.parts],
        [(0, 0), (0, 0), (0, len(modes) - source.traces.shape[-1])],
    )
    frame, density = frame_of(cell, relief, modes), source.model.densities[face + below]
    flux = source.model.layout.physics.normal_derivative(frame, density, traces[:, 0], traces[:, 1])
    value, flux = frame.to_nodes(jnp.stack([traces[:, 0], flux]))
    wave = (
        source.incident[:, None, None] * cis(-cell.top_beta * (side.face.mean + grid_face.height)) * (face + below == 0)
    )
    rate = -1j * (cell.top_beta + jnp.tensordot(cell.bloch, grid_face.slope, 1))
    terms = (TAYLOR_TERMS if len(source.model.layout.curved) else 2) + sum(quantity)
    series = grid_face.series(side.wavenumber, value - wave, flux - rate * wave, terms)
    return quantity.derive(series, grid_face.gradient, source.curl_scale(face + below))


def if_any(wanted: Bool[Array, "*points"], cols: int, compute: Callable[[], Array]) -> Complex[Array, "*points cols"]:
    return jax.lax.cond(wanted.any(), compute, lambda: jnp.zeros((*wanted.shape, cols), complex))


def over_chunks(
    evaluator: zones.Evaluator, wanted: Bool[Array, "chunks size"], first: Array, second: Array, cols: int
) -> Values:
    """Return the evaluator's values for each chunk of its two arguments, and zero where they are not wanted."""

    @jax.checkpoint
    def chunk(inputs: tuple[Array, Array, Array]) -> Complex[Array, "size cols"]:
        wanted, *where = inputs
        return if_any(wanted, cols, lambda: jnp.where(wanted[:, None], evaluator(*where), 0))

    return jax.lax.map(chunk, (wanted, first, second))


def _share(source: _Source, rule: Rule, quantity: Quantity, points: _Points, job: Int[Array, "2"]) -> Values:
    """Return what one side of a face gives to the points in its layer."""
    model, layout, (index, below) = source.model, source.model.layout, job
    cell, side, layer = replace(model.cell, settings=rule.settings), _side(model, rule, job), index + below
    is_half_space, is_curved = jnp.asarray(layout.is_half_space)[layer], jnp.asarray(layout.is_curved)[index]
    relief = relief_of(cell, side.face, cell.mesh.counts)
    series = _z_derivatives(source, cell, quantity, side, relief, job)
    traces, cols = to_modes(grid_face_of(cell, relief).traces(series), cell.mesh.modes), series.shape[1]
    densities = traces * (side.sign * SIDES[:, None, None])
    sources = relief.sources(cell, densities[0], densities[1], cell.mesh.modes)
    moments = zones.side_moments(cell, side, densities, sources, is_curved)

    height, edge = points.z - side.centre, side.crest + rule.margin
    inside = points.layer == layer
    summed = inside & (points.side == _NO_SIDE)
    near = summed & is_curved & (side.sign * height < edge)

    def zone(wanted: Bool[Array, "chunks size"], prepare: Callable[[], zones.Evaluator]) -> Values:
        safe = jnp.where(wanted, height, side.sign * edge)  # where every rule is finite, and so are its derivatives
        return if_any(wanted, cols, lambda: over_chunks(prepare(), wanted, points.fractions, safe, cols))

    total = zone(summed & ~near, partial(zones.rayleigh, cell, side, is_half_space, moments))
    if len(layout.curved):
        total += zone(near, partial(zones.quadrature, cell, rule, side, sources, moments * is_half_space))
        total += zone(inside & (points.side == below), partial(zones.taylor, cell, side, series))
    return total


def _incident(source: _Source, quantity: Quantity, points: _Points) -> Values:
    cell = source.model.cell
    vector = 1j * jnp.append(cell.bloch, -cell.top_beta)
    amplitude = quantity.derive(source.incident[None], lambda field: field[..., None] * vector, source.curl_scale(0))
    return jnp.where(points.layer == 0, cis(-cell.top_beta * points.z), 0)[..., None] * amplitude[0]


def _total(source: _Source, rule: Rule, quantity: Quantity, points: _Points) -> Values:
    layout = source.model.layout
    jobs = np.array([(face, below) for face in range(layout.faces) for below in (0, 1) if face + below < layout.layers])
    jobs = jobs[~np.isin(jobs.sum(axis=1), layout.coupled)]
    incident = _incident(source, quantity, points)

    @jax.checkpoint
    def share(job: Int[Array, "2"]) -> Values:
        return if_any(
            points.layer == job.sum(), incident.shape[-1], partial(_share, source, rule, quantity, points, job)
        )

    total = jax.lax.scan(lambda total, job: (total + share(job), None), incident, jobs)[0]
    if not layout.coupled:
        return total
    flattened = (leaf.reshape(-1, *leaf.shape[2:]) for leaf in points[:3])
    return total + in_coupled_layers(source.model, source.traces, quantity, *flattened).reshape(total.shape)


@program(Effort.FULL)
def evaluate(
    model: Model,
    traces: Complex[Array, "faces parts 2 modes polarizations"],
    jones: Complex[Array, " polarizations"],
    points: Float[Array, "chunks size 3"],
    count: Int[ArrayLike, ""],
    rule: Rule,
    quantity: Quantity,
) -> Complex[Array, "points cols"]:
    """Return the quantity at the first `count` points, for the incident waves combined by `jones`.

    The points are sorted by layer and height, so that most chunks need one rule of each face.
    """
    places, chunks = locate(model, points), points.shape[:2]
    flat = points.reshape(-1, 3) / model.unit
    layer = jnp.where(np.arange(len(flat)) < count, places.layer.ravel(), -1)
    side = _nearest_sides(model, rule, places).ravel()
    order = jnp.lexsort((jax.lax.stop_gradient(flat[:, 2]), 3 * layer + side))
    ordered = jax.tree.map(
        lambda leaf: leaf[order].reshape(chunks + leaf.shape[1:]),
        _Points(fractions_of(model.cell, flat), flat[:, 2], layer, side),
    )
    values = _total(_Source(model, traces @ jones, model.incident @ jones), rule, quantity, ordered)
    values = values.reshape(len(flat), -1)
    values = jnp.zeros_like(values).at[order].set(values, unique_indices=True)
    # Invalid input has NaN traces, and must give NaN behind a wall too.
    factor = cis(flat[:, :2] @ model.cell.bloch) + 0 * jax.lax.stop_gradient(traces[0, 0, 0, 0, 0])
    return values * factor[:, None] / (model.unit if quantity.gradient else 1)
