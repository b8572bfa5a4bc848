"""The pure solve: from a problem and its settings to the answers of its sections."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from qpjax._bie.mesh import mesh_of
from qpjax._bie.panels.mesh import panel_mesh_of
from qpjax._bie.settings import Settings
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import constant
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solver import incoherent
from qpjax._solver.excitations import plane_wave, polarizations
from qpjax._solver.layout import Layout, layout_of
from qpjax._solver.model import Model, model_of
from qpjax._solver.sections.corners.solver import solve_corners
from qpjax._solver.sections.curved import EXACT, ROUNDING, Answers, Scattering, Sections, Start, Task, for_each, mixed
from qpjax._solver.sections.joining import Excitation, Spans, all_traces, link, spans_of
from qpjax._solver.sections.smooth.coarser import coarser_modes
from qpjax._solver.sections.smooth.solver import solve_smooth

_MIXTURES = {1: np.ones(1, complex), 2: np.array([1, np.exp(1j)]) / np.sqrt(2)}  # of one excitation, and of two


def task_for(model: Model, excitations: tuple[Excitation, ...]) -> Task:
    settings = model.cell.settings
    if settings.basis and not settings.panels:
        kept = coarser_modes(stop_gradient(model))
    else:
        kept = jnp.asarray(model.cell.mesh.radii <= settings.modes - settings.ring + 1e-6)
    return Task(model, excitations, jnp.asarray(_MIXTURES[len(excitations)]), kept, jnp.array(settings.residual, float))


@program(Effort.LOW)
def task_of(settings: Settings, stack: Stack, wave: PlaneWave) -> Task:
    """Return the task of an incident plane wave."""
    model = model_of(stack, wave, settings)
    if stack.incoherent:
        return task_for(model, (incoherent.excitations_of(model),))
    return task_for(model, tuple(plane_wave(model, jones) for jones in polarizations(wave)))


def scatter(task: Task, start: Start | None = None, is_streamed: bool = False) -> Answers:
    settings = task.model.cell.settings
    sections: Sections = solve_corners if settings.panels else solve_smooth if settings.basis else _solve_flat
    cold = (np.zeros(one.shape[:-3] + _unknowns(task.model.layout, settings), complex) for one in task.excitations)
    return sections(task, start or tuple(cold), is_streamed)


def cold_start(stack: Stack, settings: Settings) -> Start:
    """Return the start that `task_of` needs where there is no like solution."""
    layout = layout_of(stack, settings)
    if layout.incoherent:
        return (np.zeros((incoherent.solve_count(layout, settings.channels), *_unknowns(layout, settings)), complex),)
    return (np.zeros(_unknowns(layout, settings), complex),) * layout.physics.kinds


def _unknowns(layout: Layout, settings: Settings) -> tuple[int, ...]:
    if settings.panels:
        return layout.physics.kinds, panel_mesh_of(settings.panels).slots, settings.panels.nodes
    return len(layout.curved), layout.physics.parts, 2, len(mesh_of(settings).modes)


def _solve_flat(task: Task, start: Start, is_streamed: bool) -> Answers:
    """Solve a stack that has no curved section."""
    spans, (model, excitations, mixture, *_) = spans_of(task.model, EXACT), constant(task)
    coarse = for_each(_through_spans, (model, spans_of(model, ROUNDING)), mixed(mixture, list(excitations)))
    return Answers([for_each(_through_spans, (task.model, spans), one) for one in task.excitations], coarse)


@program(Effort.LOW)
def _through_spans(model: Model, spans: Spans, excitation: Excitation) -> Scattering:
    amplitudes, sent = link(model.layout, spans, excitation, excitation[:0])[1]
    none = jnp.zeros((0, excitation.shape[1], 2, 1), complex)
    return Scattering(amplitudes, all_traces(model, spans, none, sent), none, jnp.zeros(()), jnp.zeros((), int))
