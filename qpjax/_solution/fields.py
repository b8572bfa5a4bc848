"""Fields in space. Each point goes to the sections and the flat layers that hold it, and their shares are added."""

from dataclasses import replace
from math import isfinite, prod
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from qpjax._accuracy.policy import Refinement, policy_for
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, compiled_ahead, map_over, program
from qpjax._numerics.trees import is_traced, namespace, pick, to_numpy
from qpjax._numerics.trigonometry import cis
from qpjax._orders.rayleigh import reach_of
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.errors import AccuracyError
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.flat.field import flat_share
from qpjax._sections.interface import RunPlan, Section, Traces
from qpjax._sections.model import Model
from qpjax._sections.points import (
    SOME_POINTS,
    WIDEST_MARGIN,
    Probe,
    Quantity,
    Query,
    Share,
    Shortfall,
    curl_scale,
    effort_for,
    is_under,
)
from qpjax._solver.driver import TURNS, scatter
from qpjax._solver.plan import Plan
from qpjax._solver.task import Request, task_of

_CHUNK = 128  # points in work at once
_FEW = 32  # up to this many points make one small chunk
_MANY = 2**16
_ALLOWANCE = 10  # the error of a field, in tolerances
_GRADIENT = 10  # the allowance of a gradient over that of a field, in units of the largest wavenumber

Chunks = Float[Array, "chunks size 3"]


class Interior(NamedTuple):
    """What fields need of a solution, for the wave's own polarisation."""

    model: Model
    traces: Traces
    insides: tuple[PyTree, ...]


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
        size, step = _CHUNK, (SOME_POINTS if count <= SOME_POINTS else _MANY) if is_eager else _CHUNK
    return namespace(points).pad(points, [(0, -count % step if count else step), (0, 0)]).reshape(-1, size, 3)


@program(Effort.MEDIUM)
def _located(model: Model, wave: PlaneWave, chunks: Chunks, count: Int[ArrayLike, ""]) -> tuple[Query, Array]:
    """Return the query for the first `count` points, and the order in which it has them."""
    layout, sides, points = (
        model.layout,
        model.sides,
        chunks.reshape(-1, 3) * np.array([1, 1, model.mirror]) / model.unit,
    )
    fixed, at = stop_gradient((model, points))

    def zones_of(points: Float[Array, "size 3"]) -> Int[Array, " size"]:
        flat = 2 * is_under(points, points[:, 2:] - fixed.levels[layout.flat]).sum(axis=1)
        return sum((section.depths(fixed.cell, points) for section in fixed.sections), flat)

    zones = jnp.where(np.arange(len(at)) < count, jax.lax.map(zones_of, at.reshape(chunks.shape)).ravel(), -1)
    order, far = jnp.lexsort((at[:, 2], zones)), stop_gradient(model.joint_heights(sides and sides.far))
    extents = jnp.concatenate([far[:1, 1] - far[:1, 0], far[:-1, 1] - far[1:, 0], far[-1:, 1] - far[-1:, 0]])
    reaches = reach_of(abs(extents) / 2 + WIDEST_MARGIN, model.wavenumbers)
    incident = model.incident @ (np.ones(1) if wave.jones is None else wave.jones)
    return Query(points[order].reshape(chunks.shape), zones[order].reshape(chunks.shape[:2]), reaches, incident), order


@program(lambda interior, shares, query, *_: effort_for(query))
def _total(interior: Interior, shares: list[Share], query: Query, order: Array, quantity: Quantity) -> Array:
    """Return the sum of all shares and of the incident wave, in the user's order, unit and frame."""
    (model, traces, insides), cell = interior, interior.model.cell
    planes = [section.planes(model, inside) for section, inside in zip(model.sections, insides)]
    on_faces = traces[int(0 in model.layout.inclusions) :][: model.layout.faces, ..., : len(cell.modes)]
    values = flat_share(model, on_faces, planes, query, quantity)
    for share in shares:
        values *= ~share.is_whole[..., None]
    vector, mirror = 1j * jnp.append(cell.bloch, -cell.top_beta), np.array([1, 1, model.mirror])
    scale = curl_scale(cell, model.wavenumbers[0])
    incident = quantity.derive(query.incident[None], lambda field: field[..., None] * vector, scale)[0]
    phases = jnp.where(query.zones == 0, cis(query.points @ vector.imag), 0)[..., None]
    values = sum((share.values for share in shares), values + phases * incident).reshape(len(order), -1)
    signs = np.ones(1) if len(query.incident) == 1 else mirror if quantity.curl else mirror * model.mirror  # H is axial
    signs = np.outer(signs, mirror).ravel() / model.unit if quantity.gradient else signs
    # Invalid input has NaN traces, and must give NaN behind a wall too.
    values = values * signs + 0 * stop_gradient(traces[0, 0, 0, 0])
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


@compiled_ahead
def _evaluate(
    plan: Plan, interior: Interior, wave: PlaneWave, chunks: Chunks, count: ArrayLike, quantity: Quantity
) -> Array:
    def at_turn(interior: Interior, query: Query, order: Array, insides: tuple, *turn: Array) -> Array:
        model = interior.model.detuned(*turn) if turn else interior.model
        runs = zip(model.sections, plan.runs, insides)
        shares = [section.field(run, model, inside, query, quantity) for section, run, inside in runs]
        return _total(Interior(model, interior.traces, insides), shares, query, order, quantity)

    shared = interior, *_located(interior.model, wave, chunks, count)
    if not interior.model.is_detuned:
        return at_turn(*shared, interior.insides)
    return _mean(map_over(at_turn, shared, (interior.insides, TURNS)))


@program(Effort.LOW)
def _mean(values: Complex[Array, "turns points cols"]) -> Complex[Array, "points cols"]:
    return values.mean(axis=0)


class _FieldRefinement(Refinement):
    """Next to an interface a field converges more slowly than the amplitudes, so each run says what it lacks."""

    shortfalls: list[Shortfall]

    def judged(self, interior: Interior, where: tuple[Chunks, ArrayLike] | None, quantity: Quantity) -> float:
        """Return the error of the field over its allowance, times `tol`, at some points or anywhere."""
        model, insides = interior.model, to_numpy(interior.insides)
        if model.is_detuned:
            model, insides = model.detuned(TURNS[0]), pick(insides, 0)
        query = where and to_numpy(_located(interior.model, self.problems[0][1], *where)[0])
        rate = max(float(abs(np.asarray(model.wavenumbers)).max()), 2 * np.pi)
        scale, allowed = _GRADIENT * rate if quantity.gradient else 1, _ALLOWANCE * self.policy.tol

        def shortfall(section: Section, run: RunPlan, inside: PyTree) -> Shortfall:
            share_of = lambda other: np.asarray(section.field(run, model, other, silent, quantity).values) / scale
            return section.field_error(run, Probe(inside, query, allowed, share_of))

        silent = cast(Query, query and query._replace(incident=0 * query.incident))
        self.shortfalls = list(map(shortfall, model.sections, self.resolution._plan.runs, insides))
        return max((one.error for one in self.shortfalls), default=0.0) / _ALLOWANCE

    def refine(self) -> None:
        plan, allowed = self.resolution._plan, _ALLOWANCE * self.policy.tol
        runs = (
            run if one.error <= allowed else run.refined_for_field(one) for run, one in zip(plan.runs, self.shortfalls)
        )
        plan = replace(plan, runs=tuple(runs))
        if (size := self.policy.bytes_for(plan)) > (limit := self.policy.memory_limit):
            raise self.stalled(f"A finer solve needs {size / 1e9:.3g} GB, but memory_limit is {limit / 1e9:.3g} GB.")
        self.resolution = replace(self.resolution, _plan=plan)

    def stalled(self, cause: str = "Refining has stopped helping.") -> AccuracyError:
        return AccuracyError(
            f"This close to an interface the field may be off by {_ALLOWANCE * min(self.estimates):.1e}, more than "
            f"tol={self.policy.tol:g} allows. {cause} Loosen tol, keep the points further from the interfaces, or take "
            "the field as it is, from solve(stack, wave, solution.resolution)."
        )


@compiled_ahead
def interior_at(plan: Plan, problem: tuple[Stack, PlaneWave]) -> Interior:
    task = task_of(plan, *problem, Request(other_polarization=False))
    answer = scatter(task, None, False).fine[0]
    return Interior(task.model, answer.traces, answer.insides)


def field_at(
    resolution: Resolution,
    problem: tuple[Stack, PlaneWave],
    interior: Interior,
    limits: tuple[Float[Array, "*batch"], Float[Array, "*batch"]],
    points: Numbers,
    quantity: Quantity,
) -> Complex[Array, "..."]:
    """Return the quantity, with the solution's batch axes, then those of the points, then its own.

    The `limits` are the tolerance and the memory within which a concrete solution is refined for these points.
    """
    if problem[1].is_unpolarized:
        raise ValueError(
            'Unpolarised light has no single field. Take those of solution.for_polarization("s") and of "p", '
            "and average their intensities."
        )
    points, batch = _as_points(points), np.shape(limits[0])
    count = prod(points.shape[:-1])
    where = _in_chunks(points.reshape(count, 3), is_eager=not is_traced(points, interior)), np.int64(count)

    def of_one(problem: tuple[Stack, PlaneWave], interior: Interior, tol: Array, memory: Array) -> Array:
        plan = resolution._plan
        if not is_traced(problem, interior, tol) and isfinite(tol) and plan.runs:
            policy = policy_for(float(tol), True, float(memory) if isfinite(memory) else None)
            refinement = _FieldRefinement(policy, [to_numpy(problem)], resolution)

            def attempt(finer: Resolution) -> tuple[Interior, float]:
                found = interior if finer == resolution else interior_at(finer._plan, problem)
                return found, refinement.judged(found, None if is_traced(where) else where, quantity)

            interior, plan = refinement.meet(attempt), refinement.resolution._plan
        return to_numpy(_evaluate(plan, interior, problem[1], *where, quantity))[:count]

    member = problem, interior, *limits
    if batch:  # one at a time, since under vmap no chunk could be skipped
        flattened = jax.tree.map(lambda leaf: leaf.reshape(prod(batch), *leaf.shape[len(batch) :]), to_numpy(member))
        values = map_over(lambda _, *member: of_one(*member), (where,), flattened)
    else:
        values = of_one(*member)
    values = values.reshape(batch + points.shape[:-1] + (3,) * (problem[0].is_optical + quantity.gradient))
    return values if is_traced(values) else jax.device_put(values)
