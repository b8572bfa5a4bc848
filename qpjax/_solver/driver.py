"""The pure solve, for every kind of section: GMRES for each excitation, and then the coarser solve.

Each stage is a compiled program. The second polarisation and the coarser solve differ from the first solve only in
data, so they run the same programs. Under a user's `jit` the stages are inlined, and those that nothing reads dropped.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from qpjax._numerics import gmres
from qpjax._numerics.derivatives import differentiated_as
from qpjax._numerics.programs import Effort, compiled_ahead, map_over, program
from qpjax._numerics.trees import constant, is_traced
from qpjax._sections.interface import Preconditioner, Response, SideWaves, Traces
from qpjax._sections.layout import Layout
from qpjax._solver.equations import Equations, Vector, equations_of, size_of, spans_for
from qpjax._solver.joining import Excitation, Spans, all_traces, outgoing, sent_by_ends
from qpjax._solver.task import Answers, Scattering, Start, Task

TURNS = np.exp(0.25j * np.pi * np.array([1, 3, 5, 7]))  # over which a detuned model's answer is the mean

_WIDER = np.float64(1.3)  # the coarser solve's circle of detuning, over the first's
_TIGHTER = np.float64(0.1)  # the coarser solve's residual over the first's, so that it shows what GMRES left


class Solved(NamedTuple):
    """What the adjoint needs of a solve."""

    equations: Equations
    preconditioners: list[Preconditioner]
    answers: list[Scattering]


def _residual(parameters: tuple, x: Vector, drive: Float[ArrayLike, ""] | None) -> tuple[Vector, list[Response]]:
    equations, preconditioners, excitation = parameters
    rows, responses = equations.responses(x, jnp.zeros_like(excitation) if drive is None else drive * excitation)
    return equations.used(equations.preconditioned(preconditioners, rows), x), responses


@program(lambda equations, *_: equations.effort)
def _iterate(
    equations: Equations,
    preconditioners: list[Preconditioner],
    tol: Float[Array, ""],
    share: Float[Array, ""],
    excitation: Excitation,
    guess: Vector,
) -> Scattering:
    """Return the answer to one excitation, by GMRES from a guess down to a share of `tol`."""
    equations, found = equations.prepared(), gmres.Outcome(guess, [], jnp.zeros(()), jnp.zeros((), int), jnp.zeros(()))
    if equations.operators:
        parameters, start = (equations, preconditioners, excitation), stop_gradient(equations.used(guess))
        found = gmres.solve(_residual, equations.vectors, parameters, start, share * tol)
    return Scattering(
        *equations.outputs(found.outputs, excitation), stop_gradient(found.x), found.residual, found.steps
    )


def answer_to(equations: Equations, shared: tuple, excitation: Excitation, guess: PyTree) -> Scattering:
    """Return `_iterate` for one excitation, or for each of a batch."""
    iterate: Callable[..., Scattering] = _iterate
    shared = equations, *shared
    return (
        iterate(*shared, excitation, guess) if excitation.ndim == 3 else map_over(iterate, shared, (excitation, guess))
    )


@program(Effort.LOW)
def mixed(mixture: Complex[Array | np.ndarray, " excitations"], columns: list[PyTree]) -> PyTree:
    """Return the weighted sum of arrays, or of like trees of them."""
    return jax.tree.map(lambda *leaves: sum(weight * leaf for weight, leaf in zip(mixture, leaves)), *columns)


def _at_turn(task: Task, start: Start, has_estimate: bool, keeps: bool, *turns: Array) -> tuple[Answers, Solved | None]:
    """Return the answers for one pair of turns, that of the fine solve and that of the coarser, or with no detuning."""
    (model, excitations, tol), fixed = task, constant(task)
    equations = equations_of(model.detuned(turns[0]) if turns else model, False)
    preconditioners = equations.preconditioners()
    fine = [answer_to(equations, (preconditioners, tol, 1.0), *pair) for pair in zip(excitations, start)]
    solved = Solved(equations, preconditioners, fine) if keeps else None
    del equations  # before the coarser ones take as much memory again
    if not has_estimate:
        return Answers(fine, None), solved
    equations = equations_of(fixed.model.detuned(turns[1]) if turns else fixed.model, True)
    pairs = [(one, found.unknowns) for one, found in zip(fixed.excitations, fine)]
    check = mixed(task.mixture, pairs) if len(pairs) > 1 else pairs[0]
    return Answers(
        fine, answer_to(equations, (equations.preconditioners(preconditioners), tol, _TIGHTER), *check)
    ), solved


@program(Effort.LOW)
def mean_over_turns(answers: Answers) -> Answers:
    def mean(one: Scattering) -> Scattering:
        amplitudes, traces, unknowns = (part.mean(axis=0) for part in (one.amplitudes, one.traces, one.unknowns))
        return Scattering(amplitudes, traces, one.insides, unknowns, one.residual.max(axis=0), one.steps.sum(axis=0))

    return Answers(list(map(mean, answers.fine)), answers.coarse and mean(answers.coarse))


def cold_start(task: Task) -> Start:
    return tuple(np.zeros((*one.shape[:-3], size_of(task.model)), complex) for one in task.excitations)


def scatter_and_keep(task: Task, start: Start | None, has_estimate: bool, keeps: bool) -> tuple[Answers, Solved | None]:
    """Return the answers, and if it `keeps` them the equations: with a first axis for the turns, if there are any."""
    at_turn = partial(_at_turn, task, start or cold_start(task), has_estimate, keeps)
    if not task.model.is_detuned:
        return at_turn()
    answers, solved = map_over(lambda _, *turns: at_turn(*turns), ((task, start),), (TURNS, _WIDER * TURNS))
    return mean_over_turns(answers), solved


@compiled_ahead
def scatter(task: Task, start: Start | None = None, has_estimate: bool = True) -> Answers:
    """Return the answers. A `start` saves steps of GMRES, and changes them by no more than GMRES leaves."""
    return scatter_and_keep(task, start, has_estimate, False)[0]


def stream(task: Task) -> Answers:
    """Return the answers in little memory, if the plan says that it can. Only the last face's traces are right."""
    if not is_traced(task):
        return _by_streaming(task)
    return differentiated_as(lambda task: _without_insides(scatter(task)))(_by_streaming)(task)


def _without_insides(answers: Answers) -> Answers:
    bare = lambda one: one._replace(insides=(), unknowns=one.unknowns[:0])
    return Answers(list(map(bare, answers.fine)), answers.coarse and bare(answers.coarse))


def _by_streaming(task: Task) -> Answers:
    def solved(excitations: tuple[Excitation, ...], is_coarse: bool) -> list[Scattering]:
        spans = spans_for(task.model, is_coarse)
        ends = task.model.sections[0].streamed(spans.of_runs[0], is_coarse, excitations)
        return [_from_ends(task.model.layout, spans, one, *pair) for one, pair in zip(excitations, ends)]

    check = (mixed(task.mixture, list(task.excitations)),) * len(task.excitations)  # the same shapes, so one program
    return Answers(solved(task.excitations, False), solved(check, True)[0])


@program(Effort.LOW)
def _from_ends(
    layout: Layout, spans: Spans, excitation: Excitation, leaving: SideWaves, crossings: Traces
) -> Scattering:
    sent = sent_by_ends(layout, excitation, [leaving])
    outputs = outgoing(layout, spans, sent), all_traces(layout, spans, sent, [crossings])
    return Scattering(*outputs, (), jnp.zeros(0, complex), jnp.zeros(()), jnp.zeros((), int))
