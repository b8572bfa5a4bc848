"""What is asked of the solver, and what it gives back."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from qpjax._numerics.programs import Effort, program
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.interface import Traces
from qpjax._sections.model import Model
from qpjax._solver import incoherent
from qpjax._solver.excitations import plane_wave, polarizations
from qpjax._solver.joining import Excitation
from qpjax._solver.modelling import model_of
from qpjax._solver.plan import Plan

Start = tuple[
    Complex[Array | np.ndarray, "*batch unknowns"], ...
]  # the unknowns of a like problem, for each excitation

_MIXTURES = {1: np.ones(1, complex), 2: np.array([1, np.exp(1j)]) / np.sqrt(2)}  # of one excitation, and of two


class Request(NamedTuple):
    """What is wanted of a solve, beside the amplitudes for the wave's own polarisation."""

    other_polarization: bool = True
    interior: bool = True  # absorptance and fields
    estimate: bool = True


class Task(NamedTuple):
    """A solve for each excitation, and then one that is a step coarser in every respect, for a mixture of them.

    An excitation may be a batch, and its answer is then one too.
    """

    model: Model
    excitations: tuple[Excitation, ...]
    residual: Float[Array, ""]  # at which an iteration may stop

    @property
    def mixture(self) -> Complex[np.ndarray, " excitations"]:
        return _MIXTURES[len(self.excitations)]


class Scattering(NamedTuple):
    """The answer to one excitation."""

    amplitudes: Complex[Array, "ports parts modes"]  # at the heights of `ports_of`
    traces: Traces
    insides: tuple[PyTree, ...]  # of each run; if the model is detuned, with a first axis for the `TURNS`
    unknowns: Complex[Array, " unknowns"]
    residual: Float[Array, ""]
    steps: Int[Array, ""]


class Answers(NamedTuple):
    fine: list[Scattering]
    coarse: Scattering | None


def task_for(plan: Plan, model: Model, excitations: tuple[Excitation, ...]) -> Task:
    return Task(model, excitations, jnp.array(plan.residual, float))


@program(Effort.LOW)
def _plane_wave_task(plan: Plan, stack: Stack, wave: PlaneWave) -> Task:
    model = model_of(stack, wave, plan)
    if stack.incoherent:
        return task_for(plan, model, (incoherent.excitations_of(model),))
    return task_for(plan, model, tuple(plane_wave(model, jones) for jones in polarizations(wave)))


def task_of(plan: Plan, stack: Stack, wave: PlaneWave, request: Request) -> Task:
    """Return the task of an incident plane wave. Powers that are not those of plane waves need both polarisations."""
    task = _plane_wave_task(plan, stack, wave)
    is_spare = not (request.other_polarization or wave.is_unpolarized) and task.model.layout.has_plain_bottom
    return task._replace(excitations=task.excitations[:1]) if is_spare or plan.lacks_polarization else task
