"""From the answers of a stack's sections to a Solution with its error estimate."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from qpjax._accuracy.estimate import error_estimate, has_orders_beyond, is_credible, left_out
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, compiled_ahead, program
from qpjax._orders.physics import SIDES
from qpjax._problem.anisotropic import extreme_eigenvalues
from qpjax._problem.checks import is_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.model import Model
from qpjax._solution.solution import Solution
from qpjax._solution.waves import GRAZING_ROUNDING, Powers, Waves, recombined
from qpjax._solver import incoherent
from qpjax._solver.driver import mixed, scatter, stream
from qpjax._solver.excitations import polarizations
from qpjax._solver.incoherent import Forms
from qpjax._solver.joining import flux_forms, ports_of
from qpjax._solver.plan import Plan
from qpjax._solver.task import Answers, Request, Scattering, Start, Task, task_of

Problem = tuple[Stack, PlaneWave]


def solution_at(
    stack: Stack,
    wave: PlaneWave,
    resolution: Resolution,
    request: Request,
    start: Start | None = None,
    most_error: float | None = None,
) -> Solution:
    """Return the solution. If it is given `most_error`, it is not valid where the estimate is larger."""
    return solution_of(resolution._plan, (stack, wave), request, start, most_error)._replace(resolution=resolution)


@compiled_ahead
def solution_of(
    plan: Plan, problem: Problem, request: Request, start: Start | None, most_error: float | None
) -> Solution:
    task = task_of(plan, *problem, request)
    is_streamed = plan.is_streamed(request.interior, task.model.layout.physics.parts)
    answers = stream(task) if is_streamed else scatter(task, start, request.estimate)
    return assemble(plan, problem, task, answers, request.interior, most_error)


def _side(model: Model, side: int, stack: Stack, wave: PlaneWave) -> tuple[dict[str, object], Array, Array]:
    """Return the fields of `Outgoing` at the top (`side` 0) or the bottom, the open orders and their weights."""
    layout, k = model.layout, model.wavenumbers[-side]
    exists, limit = side == 0 or layout.physics.backing is None, (k**2).real
    if side and not layout.has_plain_bottom:
        limit = (model.shear_wavenumbers[-1] ** 2).real if layout.solids else _crystal_limit(model)
    is_open = exists & ((model.plane.kappa**2).sum(axis=1) <= limit * (1 + GRAZING_ROUNDING))
    weights = ports_of(model).beta[-side].real * layout.physics.admittance(model.densities[-side]) / model.cell.top_beta
    mirror, rate = np.array([1, 1, model.mirror]), SIDES[side] * ports_of(model).beta[-side]
    fields = {
        "_is_open": is_open,
        "_is_lossy": model.is_lossy[-side] & exists,
        "_wavenumber": k / model.unit,
        "_bloch": model.cell.bloch / model.unit,
        "_lattice": jnp.asarray(stack.lattice),
        "_wave_vectors": jnp.column_stack([model.plane.kappa, rate]) * mirror / model.unit,
        "_wave": wave,
        "_is_upward": (side == 0) == (model.mirror > 0),
        "_modes": model.cell.modes,
        "_has_one_period": stack._has_one_period,
        "_lacks": "",
        "_exists": exists,
    }
    return fields, is_open, jnp.where(is_open, weights, 0)


def _crystal_limit(model: Model) -> Float[Array, ""]:
    """Return the kappa^2 beyond which no wave travels in the last crystal. A hyperbolic one has no such limit."""
    least, largest = extreme_eigenvalues(stop_gradient(model.tensors[-1] + model.tensors[-1].conj().T) / 2)
    return jnp.where(least * largest < 0, np.inf, largest * model.cell.top_wavenumber**2 * (1 + 1e-7))


def _waves(model: Model, side: int, amplitudes: list[Array], stack: Stack, wave: PlaneWave) -> Waves:
    (fields, _, weights), ports = _side(model, side, stack, wave), ports_of(model)
    mirror, rate = np.array([1, 1, 1 + 2 * wave._source]), SIDES[side] * ports.beta[side]
    return Waves._unchecked(
        **fields,
        _amplitudes=tuple(column[side].T * mirror[: model.layout.physics.parts] for column in amplitudes),
        _shifts=1j * rate * (side * model.last_z - ports.heights[side]) * fields["_exists"],
        _weights=weights,
    )


def _powers(model: Model, side: int, forms: Forms, stack: Stack, wave: PlaneWave) -> Powers:
    fields, is_open, weights = _side(model, side, stack, wave)
    if side == 1 and not model.layout.has_plain_bottom:
        powers = forms.fluxes[-1, : len(is_open)] * is_open[:, None, None] / model.cell.top_beta
        return Powers._unchecked(**fields, _forms=powers, _products=None)
    mirror = np.array([1, 1, model.mirror])[: model.layout.physics.parts]
    products = forms.products[side] * (weights[:, None, None] * np.outer(mirror, mirror))[..., None, None]
    return Powers._unchecked(**fields, _forms=jnp.trace(products, axis1=1, axis2=2), _products=products)


def _coherent(task: Task, answers: Answers, problem: Problem, interior: bool) -> tuple[dict, Array]:
    """Return the fields of the Solution that hold its results, and how much they changed from the coarser solve."""
    model, (columns, coarse) = task.model, answers
    sides = [_waves(model, side, [column.amplitudes for column in columns], *problem) for side in (0, 1)]
    traces = tuple(column.traces[0 if interior else -1 :] for column in columns)
    fields = {"reflected": sides[0], "transmitted": sides[1], "_traces": traces, "_fluxes": None}
    fields["_insides"] = tuple(column.insides for column in columns) * interior
    if not model.layout.has_plain_bottom:
        last = jnp.stack(recombined(tuple(one[-1] for one in traces), polarizations(problem[1]).conj().T))
        fluxes = jnp.moveaxis(flux_forms(last[:, None], last), -1, 0)[None]
        fields["transmitted"] = _powers(model, 1, Forms(fluxes, fluxes), *problem)
    if coarse is None:
        return fields, jnp.zeros(())
    fine = mixed(task.mixture, stop_gradient([column[:2] for column in columns]))
    moves = jnp.stack([abs(waves._moves()) for waves in stop_gradient(sides)])
    sizes, changes = (jnp.linalg.norm(part.swapaxes(1, 2) * moves, axis=-1) for part in (fine[0], fine[0] - coarse[0]))
    change = changes.max() + left_out(stop_gradient(model), sizes) / 2
    if not model.layout.has_plain_bottom:
        first, second = (flux_forms(one[-1], one[-1]) for one in (fine[1], coarse.traces))
        change = jnp.maximum(change, abs(first - second).max() / model.cell.top_beta)
    return fields, len(columns) ** 0.5 * change


def _incoherent(task: Task, answers: Answers, problem: Problem, interior: bool) -> tuple[dict, Array]:
    model = task.model

    def results(answer: Scattering) -> tuple[Powers, Powers, Array]:
        forms = incoherent.forms_of(model, (answer.amplitudes, answer.traces))
        return _powers(model, 0, forms, *problem), _powers(model, 1, forms, *problem), forms.fluxes.sum(axis=1)

    fine = results(answers.fine[0])
    fields = {"reflected": fine[0], "transmitted": fine[1], "_traces": (), "_insides": (), "_fluxes": fine[2]}
    if answers.coarse is None:
        return fields, jnp.zeros(())
    coarse = results(answers.coarse)
    changes = [fine[0]._forms - coarse[0]._forms, fine[1]._forms - coarse[1]._forms]
    changes.append((fine[2] - coarse[2]) / model.cell.top_beta)
    products = [(a._products, b._products) for a, b in zip(fine[:2], coarse[:2])]
    changes += [(a - b).reshape(-1, *a.shape[-2:]) for a, b in products if a is not None and b is not None]
    is_whole = incoherent.has_every_channel(model) & ~has_orders_beyond(model)[:-1].any()
    return fields, jnp.where(is_whole, jnp.linalg.norm(jnp.concatenate(changes), axis=(-2, -1)).max(), np.inf)


def unchecked_solution(
    plan: Plan, problem: Problem, task: Task, answers: Answers, interior: bool
) -> tuple[Solution, Array]:
    """Return the results with no resolution and no estimate, and how much they changed from any coarser solve."""
    model = task.model
    fields, change = (_incoherent if model.layout.incoherent else _coherent)(task, answers, problem, interior)
    for side in ("reflected", "transmitted"):
        fields[side] = fields[side]._replace(_lacks=plan.lacks_polarization)
    solution = Solution._unchecked(
        **fields,
        error_estimate=jnp.array(np.nan, float),
        valid=jnp.array(True),
        resolution=None,
        _has_interior=interior,
        _absorbs=model.absorbs,
        _start=tuple(column.unknowns for column in answers.fine),
        _steps=answers.fine[0].steps.sum(),
        _model=model,
        _stack=problem[0],
        _tol=jnp.array(np.inf, float),
        _memory_limit=jnp.array(np.inf, float),
    )
    return solution, change


@program(Effort.LOW)
def assemble(
    plan: Plan, problem: Problem, task: Task, answers: Answers, interior: bool, most_error: Float[ArrayLike, ""] | None
) -> Solution:
    """Return the solution, but for its resolution. With no coarser answer, its estimate is NaN."""
    model, is_possible = task.model, is_valid(*problem, plan.rules(*problem))
    solution, change = unchecked_solution(plan, problem, task, answers, interior)
    fixed, change, coarse = stop_gradient((solution, change, answers.coarse))
    flux_error, estimate = fixed.flux_error, jnp.array(np.nan, float)
    is_right = is_credible(model, answers.fine[0], jnp.fmax(flux_error, fixed.reflectance + fixed.transmittance - 1))
    if coarse is not None:
        estimate = error_estimate(fixed._model, change, coarse, jnp.array([one._is_open for one in fixed._sides]).sum())
        estimate = jnp.fmax(estimate, jnp.where(is_right, flux_error / 10, 1))
    valid = is_possible & is_right & (True if most_error is None else estimate <= most_error)
    return solution._times(jnp.where(valid, 1.0, np.nan))._replace(
        valid=valid, error_estimate=jnp.where(is_possible, estimate, np.nan)
    )
