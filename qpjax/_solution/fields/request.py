"""From a user's points to the evaluator's chunks, and back."""

from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from qpjax._numerics.trees import is_traced, namespace, to_numpy
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.wave import PlaneWave
from qpjax._solution.fields.corners import evaluate_with_corners
from qpjax._solution.fields.derivatives import Quantity
from qpjax._solution.fields.evaluate import evaluate
from qpjax._solution.fields.places import Places, locate
from qpjax._solution.fields.refine import Interior, Refiner
from qpjax._solution.fields.rule import rule_of
from qpjax._solver.model import Model
from qpjax._solver.sections.corners.solver import Inside

_CHUNK = 128  # points in work at once
_FEW = 32  # up to this many points make one small chunk
_SOME, _MANY = 2**12, 2**16


def _as_points(points: Numbers) -> Float[Array, "... 3"]:
    points = as_real(points, "points")
    if points.shape[-1:] != (3,):
        raise ValueError(
            f"`points` must hold x, y and z on its last axis, but has shape {points.shape}. "
            "Use, for example, np.stack([x, y, z], axis=-1)."
        )
    if not is_traced(points) and not np.isfinite(points).all():
        index = np.argwhere(~np.isfinite(points).all(axis=-1))[0].tolist()
        raise ValueError(f"`points` must be finite, but that at index {index} is {show(points[tuple(index)])}.")
    return points


def _in_chunks(points: Float[Array, "points 3"], is_eager: bool) -> Float[Array, "chunks size 3"]:
    """Return the points, padded. Chunks of padding are skipped, so eager calls share a few compiled sizes."""
    count = len(points)
    if count <= _FEW:
        size = step = _FEW if is_eager else max(count, 1)
    else:
        size, step = _CHUNK, (_SOME if count <= _SOME else _MANY) if is_eager else _CHUNK
    return namespace(points).pad(points, [(0, -count % step if count else step), (0, 0)]).reshape(-1, size, 3)


def _known_places(interior: Interior, chunks: Float[Array, "chunks size 3"], count: int) -> Places:
    places = locate(interior.model, chunks)
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[2:])[:count], places)


def _first(values: Complex[Array, "points cols"], count: int) -> Complex[Array, "count cols"]:
    with jax.ensure_compile_time_eval():  # concrete values stay concrete inside `jit`, so that they can be judged
        return values[:count]


def _evaluate_batch(
    interior: Interior, wave: PlaneWave, chunks: Float[Array, "chunks size 3"], count: int, quantity: Quantity
) -> Complex[Array, "... points cols"]:
    batch, jones = interior.traces.shape[:-5], to_numpy(wave).jones
    model, traces, inside = interior[1:]
    source: PyTree = (model, traces, inside, np.ones((*batch, 1), complex) if jones is None else jones)

    def one(model: Model, traces: Array, inside: Inside, jones: Array) -> Complex[Array, "points cols"]:
        if model.cross_section:
            return evaluate_with_corners(model, (traces, inside), jones, chunks, np.int64(count), quantity)
        rule = rule_of(interior.resolution._plan, model.cell.settings)
        return evaluate(model, traces, jones, chunks, np.int64(count), rule, quantity)

    if not batch:
        return _first(one(*source), count)
    members = jax.tree.map(lambda leaf: jnp.reshape(leaf, (prod(batch), *leaf.shape[len(batch) :])), source)
    return jax.lax.map(lambda member: one(*member), members)[:, :count]  # under vmap no chunk could be skipped


def field_at(
    interior: Interior, refiner: Refiner | None, wave: PlaneWave, points: Numbers, quantity: Quantity
) -> Complex[Array, "..."]:
    """Return the quantity, with the solution's batch axes, then those of the points, then its own."""
    if wave.is_unpolarized:
        raise ValueError(
            'Unpolarised light has no single field. Take those of solution.for_polarization("s") and of "p", '
            "and average their intensities."
        )
    points = _as_points(points)
    count, mirror = prod(points.shape[:-1]), np.array([1, 1, 1 + 2 * wave._source])  # as the model is mirrored
    chunks = _in_chunks(points.reshape(count, 3) * mirror, is_eager=not is_traced(points, interior, wave))
    field = partial(_evaluate_batch, wave=wave, chunks=chunks, count=count, quantity=quantity)
    if refiner is not None and interior.model.cross_section:
        if not is_traced(chunks, wave):
            interior = refiner.interior_with_corners(interior, np.reshape(chunks, (-1, 3))[:count], field, quantity)
    elif refiner is not None:
        places = None if is_traced(chunks, wave) else _known_places(interior, chunks, count)
        interior = refiner.interior_for(interior, places, field)
    own = (3,) * ((wave.jones is not None) + quantity.gradient)
    values = field(interior).reshape(interior.traces.shape[:-5] + points.shape[:-1] + own)
    if wave.side == "above":
        return values
    signs = np.ones(()) if wave.jones is None else mirror if quantity.curl else -mirror  # H is an axial vector
    return values * (signs[..., None] * mirror if quantity.gradient else signs)
