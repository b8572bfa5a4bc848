"""From the answers of a stack's sections to a Solution with its error estimate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from qpjax._accuracy.cost import is_streamed
from qpjax._accuracy.estimate import error_estimate, has_orders_beyond, left_out
from qpjax._accuracy.policy import workload_of
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, program
from qpjax._problem.anisotropic import extreme_eigenvalues
from qpjax._problem.checks import is_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.solution import Solution
from qpjax._solution.waves import GRAZING_ROUNDING, Powers, Waves, recombined
from qpjax._solver import incoherent
from qpjax._solver.excitations import polarizations
from qpjax._solver.incoherent import Forms
from qpjax._solver.layout import layout_of
from qpjax._solver.model import SIDES, Model
from qpjax._solver.scatter import scatter, task_of
from qpjax._solver.sections.curved import Answers, Start, Task, mixed
from qpjax._solver.sections.joining import flux_forms, ports_of

Problem = tuple[Stack, PlaneWave]


def solution_at(
    stack: Stack, wave: PlaneWave, resolution: Resolution, interior: bool, start: Start | None = None
) -> Solution:
    """Return the solution. A `start` saves steps of GMRES, and changes the answer by no more than GMRES leaves.

    Where `has_spare_column`, a start for the first column alone leaves out the other polarisation.
    """
    settings = resolution._settings
    task, streams = task_of(settings, stack, wave), is_streamed(settings, workload_of(resolution, stack), interior)
    if start and len(start) < len(task.excitations):
        task = task._replace(excitations=task.excitations[:1], mixture=jnp.ones(1, complex))
    solution = _assemble(
        replace(resolution, _problems=()), (stack, wave), task, scatter(task, start, streams), interior
    )
    return solution._replace(resolution=resolution)


def has_spare_column(stack: Stack, wave: PlaneWave) -> bool:
    """Return whether the wave's own powers and amplitudes need no solve for the other polarisation."""
    return wave.jones is not None and not stack.incoherent and layout_of(stack).has_plain_bottom


def _side(model: Model, side: int, stack: Stack, wave: PlaneWave) -> tuple[dict[str, object], Array, Array]:
    """Return the fields of `Outgoing` at the top (`side` 0) or the bottom, the open orders and their weights."""
    layout, k = model.layout, model.wavenumbers[-side]
    exists, limit = side == 0 or layout.physics.backing is None, (k**2).real
    if side and not layout.has_plain_bottom:
        limit = (model.shear_wavenumbers[-1] ** 2).real if layout.solids else _crystal_limit(model)
    is_open = exists & ((model.plane.kappa**2).sum(axis=1) <= limit * (1 + GRAZING_ROUNDING))
    weights = ports_of(model).beta[-side].real * layout.physics.admittance(model.densities[-side]) / model.cell.top_beta
    fields = {
        "_is_open": is_open,
        "_is_lossy": model.is_lossy[-side] & exists,
        "_wavenumber": k / model.unit,
        "_bloch": model.cell.bloch / model.unit,
        "_lattice": jnp.asarray(stack.lattice),
        "_wave": wave,
        "_settings": model.cell.settings,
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
        _wave_vectors=jnp.column_stack([model.plane.kappa, rate]) * mirror / model.unit,
        _weights=weights,
    )


def _powers(model: Model, side: int, forms: Forms, stack: Stack, wave: PlaneWave) -> Powers:
    (fields, is_open, weights), is_coupled = (
        _side(model, side, stack, wave),
        side == 1 and not model.layout.has_plain_bottom,
    )
    if is_coupled:
        powers = forms.fluxes[-1, : len(is_open)] * is_open[:, None, None] / model.cell.top_beta
    else:
        powers = forms.squares[side] * weights[:, None, None]
    return Powers._unchecked(**fields, _forms=powers, _is_coupled=is_coupled)


def _coherent(task: Task, answers: Answers, problem: Problem, validity: Array, interior: bool) -> tuple[dict, Array]:
    """Return the fields of the Solution that hold its results, and how much they changed from the coarser solve."""
    model, (columns, coarse) = task.model, answers
    amplitudes = [column.amplitudes * validity for column in columns]
    sides = [_waves(model, side, amplitudes, *problem) for side in (0, 1)]
    traces = tuple(column.traces[0 if interior else -1 :] * validity for column in columns)
    fine, moves = mixed(task.mixture, [column[:2] for column in columns]), jnp.stack([abs(w._moves()) for w in sides])
    sizes, changes = (jnp.linalg.norm(part.swapaxes(1, 2) * moves, axis=-1) for part in (fine[0], fine[0] - coarse[0]))
    change = changes.max() + left_out(model, sizes, task.coarser_modes) / 2
    fields = {"reflected": sides[0], "transmitted": sides[1], "_traces": traces, "_fluxes": None}
    fields["_inside"] = tuple(jax.tree.map(lambda part: part * validity, one.inside) for one in columns) * interior
    if not model.layout.has_plain_bottom:
        last = jnp.stack(recombined(tuple(one[-1] for one in traces), polarizations(problem[1]).conj().T))
        fluxes = jnp.moveaxis(flux_forms(last[:, None], last), -1, 0)[None]
        fields["transmitted"] = _powers(model, 1, Forms(fluxes, fluxes), *problem)
        first, second = (flux_forms(one[-1], one[-1]) for one in (fine[1], coarse.traces))
        change = jnp.maximum(change, abs(first - second).max() / model.cell.top_beta)
    return fields, len(columns) ** 0.5 * change


def _incoherent(task: Task, answers: Answers, problem: Problem, validity: Array, interior: bool) -> tuple[dict, Array]:
    model = task.model
    fine, coarse = (incoherent.forms_of(model, answer) for answer in (answers.fine[0], answers.coarse))
    fine = jax.tree.map(lambda part: part * validity, fine)
    first, second = ([_powers(model, side, forms, *problem) for side in (0, 1)] for forms in (fine, coarse))
    fluxes = fine.fluxes.sum(axis=1)
    changes = [a._forms - b._forms for a, b in zip(first, second)]
    changes.append((fluxes - coarse.fluxes.sum(axis=1)) / model.cell.top_beta)
    is_whole = incoherent.has_every_channel(model) & ~has_orders_beyond(model)[:-1].any()
    change = jnp.where(is_whole, jnp.linalg.norm(jnp.concatenate(changes), axis=(-2, -1)).max(), np.inf)
    return {"reflected": first[0], "transmitted": first[1], "_traces": (), "_inside": (), "_fluxes": fluxes}, change


@program(Effort.LOW)
def _assemble(resolution: Resolution, problem: Problem, task: Task, answers: Answers, interior: bool) -> Solution:
    model, valid = task.model, is_valid(*problem, resolution._settings.graph)
    validity = jnp.where(valid, 1.0, jnp.nan)  # a factor, so that it reaches the gradients too
    fields, change = (_incoherent if model.layout.incoherent else _coherent)(task, answers, problem, validity, interior)
    solution = Solution._unchecked(
        **fields,
        error_estimate=validity,
        valid=valid,
        resolution=resolution,
        _has_interior=interior,
        _absorbs=model.absorbs,
        _start=tuple(column.unknowns for column in answers.fine),
        _steps=answers.fine[0].steps.sum(),
        _model=model,
    )
    fixed, change, coarse = stop_gradient((solution, change, answers.coarse))
    estimate = error_estimate(
        fixed._model, change, coarse, fixed.reflected._is_open.sum() + fixed.transmitted._is_open.sum()
    )
    return solution._replace(error_estimate=jnp.fmax(estimate, fixed.flux_error / 10) * validity)
