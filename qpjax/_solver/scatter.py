"""The pure solve: from a problem and its settings to the answers of its sections."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from qpjax._bie.mesh import mesh_of
from qpjax._bie.settings import Settings
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import constant
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solver.excitations import plane_wave, polarizations
from qpjax._solver.model import Model, layout_of, model_of
from qpjax._solver.sections.curved import EXACT, ROUNDING, Answers, Scattering, Sections, Start, Task, mixed
from qpjax._solver.sections.joining import Excitation, Spans, all_traces, link, spans_of
from qpjax._solver.sections.smooth.coarser import coarser_modes
from qpjax._solver.sections.smooth.solver import solve_smooth

_MIXTURES = {1: np.ones(1, complex), 2: np.array([1, np.exp(1j)]) / np.sqrt(2)}  # for sound, and for light


@program(Effort.LOW)
def task_of(settings: Settings, stack: Stack, wave: PlaneWave) -> Task:
    model = model_of(stack, wave, settings)
    excitations = tuple(plane_wave(model, jones) for jones in polarizations(wave))
    kept = coarser_modes(stop_gradient(model)) if settings.basis else jnp.ones(1, bool)
    return Task(model, excitations, jnp.asarray(_MIXTURES[len(excitations)]), kept)


def sections_for(settings: Settings) -> Sections:
    return solve_smooth if settings.basis else _solve_flat


def cold_start(stack: Stack, settings: Settings) -> Start:
    layout = layout_of(stack)
    unknowns = np.zeros((len(layout.curved), layout.physics.parts, 2, len(mesh_of(settings).modes)), complex)
    return (unknowns,) * (1 + stack.is_optical)


def _solve_flat(task: Task, start: Start, is_streamed: bool) -> Answers:
    """Solve a stack that has no curved section."""
    spans, (model, excitations, mixture, _) = spans_of(task.model, EXACT), constant(task)
    coarse = _through_spans(model, spans_of(model, ROUNDING), mixed(mixture, list(excitations)))
    return Answers([_through_spans(task.model, spans, excitation) for excitation in task.excitations], coarse)


@program(Effort.LOW)
def _through_spans(model: Model, spans: Spans, excitation: Excitation) -> Scattering:
    amplitudes, sent = link(spans, excitation, excitation[:0])[1]
    none = jnp.zeros((0, excitation.shape[1], 2, 1), complex)
    return Scattering(amplitudes, all_traces(model, spans, none, sent), none, jnp.zeros(()), jnp.zeros((), int))
