"""The pure solve: from a problem and a resolution to a Solution with its error estimate.

It is a few compiled stages with Python between them. The second polarisation and the coarser solve behind the
estimate differ from the first solve only in data, so they run the same programs. Under a user's `jit` the stages are
inlined, and those whose results are not read are dropped.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from qpjax._accuracy.cost import is_streamed
from qpjax._accuracy.estimate import ROUNDING, TIGHTER, coarser_modes, error_estimate
from qpjax._accuracy.policy import workload_of
from qpjax._accuracy.resolution import Resolution
from qpjax._bie.rules import rules_of
from qpjax._bie.settings import Settings
from qpjax._numerics.derivatives import differentiated_as
from qpjax._numerics.programs import Effort, Program
from qpjax._problem.checks import is_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution import Solution
from qpjax._solver.equations import Equations, potentials_for
from qpjax._solver.model import SIDES, Model, layout_of, model_of
from qpjax._solver.preconditioner import preconditioner_of
from qpjax._solver.scatter import Scattering, scatter, scatter_flat
from qpjax._solver.spans import exits_of, spans_of
from qpjax._solver.streaming import stream
from qpjax._waves import GRAZING_ROUNDING, Waves, polarizations, recombined

Start = tuple[Complex[Array | np.ndarray, "curved parts 2 modes"], ...]  # a like solution's `_start`

_KEPT_RESOLUTIONS = 8  # whose programs stay compiled. Each holds many memory maps, of which a process may have few.
_MIXTURE = np.array([[1, np.exp(1j)]]) / np.sqrt(2)  # of light's two columns, which the coarser solve takes


class _Prepared(NamedTuple):
    model: Model
    columns: tuple[Complex[Array, " polarizations"], ...]
    mixture: Complex[Array, " polarizations"]
    coarser_modes: Bool[Array, " modes"]


def _mixed(columns: tuple[Array, ...]) -> Array:
    return columns[0] if len(columns) == 1 else recombined(columns, jnp.asarray(_MIXTURE))[0]


def _prepare(settings: Settings, stack: Stack, wave: PlaneWave) -> _Prepared:
    model, columns = model_of(stack, wave, settings), tuple(polarizations(wave))
    kept = coarser_modes(stop_gradient(model)) if settings.basis else jnp.ones(1, bool)
    return _Prepared(model, columns, _mixed(columns), kept)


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


def _estimate(solution: Solution, kept: Array, columns: list[Scattering], coarse: Scattering) -> Float[Array, ""]:
    sides = solution.reflected, solution.transmitted
    moves = jnp.stack([jnp.where(w._is_open, jnp.exp(jnp.where(w._is_open, w._shifts.real, 0)), 0) for w in sides])
    fine = _mixed(tuple(column.amplitudes for column in columns))
    # A resonance magnifies a residual by about as much as it does the field, and many open orders share it out.
    field = jnp.maximum(jnp.linalg.norm(coarse.unknowns.ravel()) / max(len(coarse.unknowns), 1) ** 0.5, 1)
    algebraic = coarse.residual * field * jnp.minimum(10 / jnp.sqrt(jnp.count_nonzero(moves)), 1)
    first, second = (part.swapaxes(1, 2) * moves[..., None] for part in (fine, coarse.amplitudes))
    estimate = len(columns) ** 0.5 * error_estimate(solution._model, first, second, kept, algebraic)
    return jnp.fmax(estimate, solution.flux_error / 10)


def _finish(
    resolution: Resolution,
    problem: tuple[Stack, PlaneWave],
    prepared: _Prepared,
    columns: list[Scattering],
    coarse: Scattering,
    interior: bool,
) -> Solution:
    model, k, valid = prepared.model, prepared.model.wavenumbers, is_valid(*problem)
    poison = jnp.where(valid, 1.0, jnp.nan)  # a factor, so that it reaches the gradients too
    is_lossy, amplitudes = (
        (k.real * k.imag != 0) | (model.densities.imag != 0),
        [c.amplitudes * poison for c in columns],
    )
    solution = Solution._unchecked(
        reflected=_waves(model, 0, amplitudes, *problem, is_lossy),
        transmitted=_waves(model, 1, amplitudes, *problem, is_lossy),
        error_estimate=poison,
        valid=valid,
        resolution=resolution,
        _has_interior=interior,
        _is_lossy=is_lossy,
        _traces=tuple(column.traces[0 if interior else -1 :] * poison for column in columns),
        _start=tuple(column.unknowns for column in columns),
        _steps=columns[0].steps,
        _model=model,
    )
    estimate = _estimate(*stop_gradient((solution, prepared.coarser_modes, columns, coarse)))
    return solution._replace(error_estimate=estimate * poison)


class _Stages:
    """The programs of one set of settings. They are freed with it."""

    def __init__(self, settings: Settings) -> None:
        self.prepare, self.spans = Program(partial(_prepare, settings), Effort.LOW), Program(spans_of, Effort.LOW)
        self.potentials = Program(potentials_for, Effort.MEDIUM)
        self.preconditioner = Program(preconditioner_of, Effort.MEDIUM if settings.factored else Effort.LOW)
        self.scatter, self.scatter_flat = Program(scatter, Effort.FULL), Program(scatter_flat, Effort.LOW)
        self.stream = Program(stream, Effort.MEDIUM)
        self.finish = [Program(partial(_finish, interior=interior), Effort.LOW) for interior in (False, True)]
        self.is_used = False


stages_of = lru_cache(maxsize=_KEPT_RESOLUTIONS)(_Stages)


def cold_start(stack: Stack, resolution: Resolution) -> Start:
    layout = layout_of(stack)
    return (np.zeros((len(layout.curved), layout.physics.parts, 2, resolution.modes), complex),) * (
        1 + stack.is_optical
    )


def _by_gmres(stages: _Stages, start: Start, prepared: _Prepared) -> tuple[list[Scattering], Scattering]:
    model, settings, layout = prepared.model, prepared.model.cell.settings, prepared.model.layout
    rules = partial(rules_of, settings, layout.neighbours(settings).pairings)
    every, tol = np.ones(len(prepared.coarser_modes), bool), np.float64(settings.residual)

    def equations_of(model: Model, is_coarse: bool) -> Equations:
        spans = stages.spans(model, np.float64(ROUNDING * is_coarse))
        return Equations(model, spans, *stages.potentials(model, rules(is_coarse)))

    equations = equations_of(model, False)
    preconditioner = stages.preconditioner(stop_gradient(equations))
    columns = [
        stages.scatter(equations, preconditioner, *column, every, tol) for column in zip(prepared.columns, start)
    ]
    del equations  # before the coarser ones take as much memory again
    model, _, mixture, kept = stop_gradient(prepared)
    equations, guess = equations_of(model, True), _mixed(tuple(column.unknowns for column in columns))
    return columns, stages.scatter(equations, preconditioner, mixture, guess, kept, TIGHTER * tol)


def _by_streaming(stages: _Stages, prepared: _Prepared) -> tuple[list[Scattering], Scattering]:
    model, columns, mixture, kept = prepared
    rules = partial(rules_of, model.cell.settings, model.layout.neighbours(model.cell.settings).pairings)
    coarse = stages.stream(model, rules(True), np.float64(ROUNDING), (mixture,) * len(columns), kept)[0]
    return stages.stream(model, rules(False), np.float64(0), columns, np.ones(len(kept), bool)), coarse


def _flat(stages: _Stages, prepared: _Prepared) -> tuple[list[Scattering], Scattering]:
    spans, (model, _, mixture, _) = stages.spans(prepared.model, np.float64(0)), stop_gradient(prepared)
    coarse = stages.scatter_flat(model, stages.spans(model, np.float64(ROUNDING)), mixture)
    return [stages.scatter_flat(prepared.model, spans, jones) for jones in prepared.columns], coarse


def answer(
    stack: Stack, wave: PlaneWave, resolution: Resolution, interior: bool, start: Start | None = None
) -> Solution:
    """Return the solution. A `start` saves steps of GMRES, and changes the answer by no more than GMRES leaves."""
    settings, start = resolution._settings, start or cold_start(stack, resolution)
    stages = stages_of(settings)
    prepared = stages.prepare(stack, wave)
    if not settings.basis:
        found = _flat(stages, prepared)
    elif is_streamed(settings, workload_of(resolution, stack), interior):
        found = differentiated_as(partial(_by_gmres, stages, start))(partial(_by_streaming, stages))(prepared)
    else:
        found = _by_gmres(stages, start, prepared)
    stages.is_used = True
    return stages.finish[interior](resolution, (stack, wave), prepared, *found)
