"""A solve with its derivatives, in stages that are compiled apart from what uses them.

The forward stages are those of a plain solve, so a design compiles only the way back. One compilation serves every like
problem, every start and every objective. Only the leaves that move are differentiated: derivatives by the others cost
time, and are infinite at an anomaly.
"""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, compiled_ahead, map_over, program
from qpjax._numerics.trees import Leaves, Mask, inexact, select, substitute, to_numpy
from qpjax._solution.assemble import Problem, assemble, solution_of, unchecked_solution
from qpjax._solution.solution import Solution
from qpjax._solver.adjoint import adjoints_of, at_fixed_unknowns
from qpjax._solver.driver import TURNS, Solved, mean_over_turns, scatter_and_keep
from qpjax._solver.equations import Readout, Vector
from qpjax._solver.plan import Plan
from qpjax._solver.task import Answers, Request, Scattering, Start, Task, task_of

_UNOPTIMISED = 3.0  # the time that the last stage loses if it is not optimised, in solves


class Kept(NamedTuple):
    """What the way back needs of a solve."""

    problem: Problem
    task: Task
    solved: Solved


class Pulled(NamedTuple):
    cotangents: Leaves  # of the moving leaves
    correction: Float[ArrayLike, ""]  # to the value, for the residual that GMRES left


def solve_for_gradient(
    problem: Problem, resolution: Resolution, request: Request, start: Start | None
) -> tuple[Solution, Kept]:
    solution, kept = _forward(resolution._plan, problem, request, start)
    return solution._replace(resolution=resolution), kept


@compiled_ahead
def _forward(plan: Plan, problem: Problem, request: Request, start: Start | None) -> tuple[Solution, Kept]:
    task = task_of(plan, *problem, request)
    answers, solved = scatter_and_keep(task, start, request.estimate, True)
    return assemble(plan, problem, task, answers, True, None), Kept(problem, task, cast(Solved, solved))


def _results(plan: Plan, problem: Problem, task: Task, fine: list[Scattering]) -> Leaves:
    answers = mean_over_turns(Answers(fine, None)) if task.model.is_detuned else Answers(fine, None)
    solution = unchecked_solution(plan, problem, task, answers, True)[0]
    return select(solution, inexact(solution))


@program(Effort.LOW)
def _of_outputs(plan: Plan, problem: Problem, task: Task, fine: list[Scattering], cotangents: Leaves) -> list[Readout]:
    """Return the cotangents of each excitation's outputs."""

    def results(outputs: list[Readout]) -> Leaves:
        return _results(plan, problem, task, [one._replace(**new._asdict()) for one, new in zip(fine, outputs)])

    return jax.vjp(results, [Readout(*one[:3]) for one in fine])[1](cotangents)[0]


@program(lambda effort, *_: effort)
def _of_problem(
    effort: Effort,
    plan: Plan,
    problem: Problem,
    mask: Mask,
    fine: list[Scattering],
    cotangents: tuple[Leaves, dict[int, tuple[Vector, Readout]]],
) -> Pulled:
    """Return the cotangents of the moving leaves, from those of the results and of some excitations' equations."""
    columns = sorted(cotangents[1])

    def of_moving(moving: Leaves) -> tuple[Leaves, dict[int, tuple[Vector, Readout]]]:
        moved = substitute(problem, mask, moving)
        task = task_of(plan, moved[0], moved[1], Request(other_polarization=len(fine) > 1))
        excitations, unknowns = [task.excitations[j] for j in columns], [fine[j].unknowns for j in columns]
        if task.model.is_detuned:
            at_turn = lambda job: at_fixed_unknowns(task.model.detuned(job[0]), excitations, job[1])
            equations = jax.lax.map(at_turn, (TURNS, unknowns))
        else:
            equations = at_fixed_unknowns(task.model, excitations, unknowns)
        return _results(plan, moved, task, fine), dict(zip(columns, equations))

    (_, equations), pull = jax.vjp(of_moving, select(problem, mask))
    return Pulled(pull(cotangents)[0], sum((cotangents[1][j][0] * equations[j][0]).real.sum() for j in columns))


@compiled_ahead
def _backward(
    effort: Effort, plan: Plan, kept: Kept, mask: Mask, cotangents: Leaves, outputs: dict[int, Readout]
) -> Pulled:
    def adjoint(cotangent: Readout) -> Vector:
        if not kept.task.model.is_detuned:
            return adjoints_of(kept.task.residual, kept.solved, cotangent)
        return map_over(adjoints_of, (kept.task.residual,), (kept.solved, cotangent))

    equations = {column: (adjoint(cotangent), cotangent) for column, cotangent in outputs.items()}
    return _of_problem(effort, plan, kept.problem, mask, kept.solved.answers, (cotangents, equations))


def pull_back(resolution: Resolution, kept: Kept, mask: Mask, cotangents: Leaves, solves: float) -> Pulled:
    """Return the cotangents of a concrete problem's moving leaves, from those of its solution's inexact ones.

    The last stage is the longest to compile, so it is optimised only if that repays over so many `solves`.
    """
    if not any(mask):
        return Pulled([], 0.0)
    outputs = _of_outputs(resolution._plan, kept.problem, kept.task, kept.solved.answers, cotangents)
    cost = resolution._plan.cost()
    effort = Effort.MEDIUM if _UNOPTIMISED * solves * cost.seconds > cost.compiling else Effort.LOW
    is_read = lambda column, one: column == 0 or any(np.any(leaf) for leaf in jax.tree.leaves(to_numpy(one)))
    return _backward(
        effort, resolution._plan, kept, mask, cotangents, {j: one for j, one in enumerate(outputs) if is_read(j, one)}
    )


def solve_with_tangents(
    problem: Problem, resolution: Resolution, mask: Mask, tangents: Leaves
) -> tuple[Solution, Leaves]:
    """Return the solution, and the tangents of its inexact leaves for each direction along the leading axis."""
    solution, pushed = _with_tangents(resolution._plan, problem, mask, tangents)
    return solution._replace(resolution=resolution), pushed


@program(Effort.FULL)
def _with_tangents(plan: Plan, problem: Problem, mask: Mask, tangents: Leaves) -> tuple[Solution, Leaves]:
    def of_moving(moving: Leaves) -> tuple[Leaves, Solution]:
        solution = solution_of(plan, substitute(problem, mask, moving), Request(), None, None)
        return select(solution, inexact(solution)), solution

    _, push, solution = jax.linearize(of_moving, select(problem, mask), has_aux=True)
    return solution, jax.lax.map(push, tangents) if tangents else []
