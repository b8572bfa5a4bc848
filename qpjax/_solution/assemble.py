"""From the answers of a stack's sections to a Solution with its error estimate."""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from qpjax._accuracy.cost import is_streamed
from qpjax._accuracy.estimate import error_estimate
from qpjax._accuracy.policy import workload_of
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, program
from qpjax._problem.checks import is_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.solution import Solution
from qpjax._solution.waves import GRAZING_ROUNDING, Waves
from qpjax._solver.model import SIDES, Model
from qpjax._solver.scatter import cold_start, sections_for, task_of
from qpjax._solver.sections.curved import Answers, Start, Task, mixed
from qpjax._solver.sections.joining import exits_of


def solution_at(
    stack: Stack, wave: PlaneWave, resolution: Resolution, interior: bool, start: Start | None = None
) -> Solution:
    """Return the solution. A `start` saves steps of GMRES, and changes the answer by no more than GMRES leaves."""
    settings = resolution._settings
    task, streams = task_of(settings, stack, wave), is_streamed(settings, workload_of(resolution, stack), interior)
    answers = sections_for(settings)(task, start or cold_start(stack, settings), streams)
    return _assemble(resolution, (stack, wave), task, answers, interior)


def _waves(model: Model, side: int, amplitudes: list[Array], stack: Stack, wave: PlaneWave, is_lossy: Array) -> Waves:
    """Return the waves in the top half-space (`side` 0) or the bottom one."""
    physics, kappa, k = model.layout.physics, model.plane.kappa, model.wavenumbers[-side]
    beta, origins = (part[side] for part in exits_of(model))
    exists, vectors = side == 0 or physics.backing is None, jnp.column_stack([kappa, SIDES[side] * beta])
    is_open = exists & ((kappa**2).sum(axis=1) <= (k**2).real * (1 + GRAZING_ROUNDING))
    return Waves._unchecked(
        _amplitudes=tuple(column[side].T for column in amplitudes),
        _shifts=1j * vectors[:, 2] * (side * model.last_z - origins) * exists,
        _wave_vectors=vectors / model.unit,
        _weights=jnp.where(is_open, beta.real * physics.admittance(model.densities[-side]) / model.cell.top_beta, 0),
        _is_open=is_open,
        _is_lossy=is_lossy[-side] & exists,
        _wavenumber=k / model.unit,
        _lattice=jnp.asarray(stack.lattice),
        _wave=wave,
        _settings=model.cell.settings,
        _exists=exists,
    )


def _estimate(solution: Solution, task: Task, answers: Answers) -> Float[Array, ""]:
    columns, coarse = answers
    sides = solution.reflected, solution.transmitted
    moves = jnp.stack([jnp.where(w._is_open, jnp.exp(jnp.where(w._is_open, w._shifts.real, 0)), 0) for w in sides])
    fine = mixed(task.mixture, [column.amplitudes for column in columns])
    # A resonance magnifies a residual by about as much as it does the field, and many open orders share it out.
    field = jnp.maximum(jnp.linalg.norm(coarse.unknowns.ravel()) / max(len(coarse.unknowns), 1) ** 0.5, 1)
    algebraic = coarse.residual * field * jnp.minimum(10 / jnp.sqrt(jnp.count_nonzero(moves)), 1)
    first, second = (part.swapaxes(1, 2) * moves[..., None] for part in (fine, coarse.amplitudes))
    estimate = len(columns) ** 0.5 * error_estimate(solution._model, first, second, task.coarser_modes, algebraic)
    return jnp.fmax(estimate, solution.flux_error / 10)


@program(Effort.LOW)
def _assemble(
    resolution: Resolution, problem: tuple[Stack, PlaneWave], task: Task, answers: Answers, interior: bool
) -> Solution:
    model, columns, k, valid = task.model, answers.fine, task.model.wavenumbers, is_valid(*problem)
    validity = jnp.where(valid, 1.0, jnp.nan)  # a factor, so that it reaches the gradients too
    is_lossy = (k.real * k.imag != 0) | (model.densities.imag != 0)
    amplitudes = [column.amplitudes * validity for column in columns]
    solution = Solution._unchecked(
        reflected=_waves(model, 0, amplitudes, *problem, is_lossy),
        transmitted=_waves(model, 1, amplitudes, *problem, is_lossy),
        error_estimate=validity,
        valid=valid,
        resolution=resolution,
        _has_interior=interior,
        _is_lossy=is_lossy,
        _traces=tuple(column.traces[0 if interior else -1 :] * validity for column in columns),
        _start=tuple(column.unknowns for column in columns),
        _steps=columns[0].steps,
        _model=model,
    )
    estimate = _estimate(*stop_gradient((solution, task, answers)))
    return solution._replace(error_estimate=estimate * validity)
