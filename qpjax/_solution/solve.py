"""The public solve, and the choice of its resolution."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np

from qpjax._accuracy.compiled import note_compiled
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.policy import Policy, Refinement, policy_for
from qpjax._accuracy.resolution import Resolution, cut_for, require_fit, structure_of
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.programs import KEPT
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.arrays import as_positive
from qpjax._problem.checks import require_valid
from qpjax._problem.errors import AccuracyError
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for
from qpjax._problem.wave import PlaneWave
from qpjax._sections.layout import layout_of
from qpjax._sections.survey import Problems
from qpjax._solution.assemble import solution_at
from qpjax._solution.channels import with_channels
from qpjax._solution.solution import Solution
from qpjax._solver.plan import Plan
from qpjax._solver.task import Request

_LONG = 3.0  # seconds; a call that should take longer says so
_NO_DIGIT = 0.1  # an error estimate


def solve(
    stack: Stack,
    wave: PlaneWave,
    resolution: Resolution | None = None,
    *,
    tol: float | None = None,
    interior: bool = True,
    memory_limit: float | None = None,
    progress: bool = True,
) -> Solution:
    """Return the waves that scatter from a stack.

    Args:
        stack, wave: the problem.
        resolution: from `choose_resolution`. With one, `solve` is pure, works under every JAX
            transformation, and ignores `memory_limit`. Traced input needs one.
        tol: the most that any open order's amplitude may be off, for an incident wave of unit
            amplitude. Without a resolution the default is 1e-6; or 1e-3 with circular, elliptical and rectangular
            pillars, and 1e-2 with any other or a pattern. With a resolution, a `tol` is only checked.
        interior: if false, only the outgoing waves are kept. A forward solve's memory then stays
            bounded however many the layers, but there are no fields and no absorptance.
        memory_limit: in bytes; by default, what the machine has free.
        progress: whether a call that will take more than a few seconds says so on stderr.

    Raises:
        ValueError: for an impossible problem. If it is traced, `valid` is false instead.
        AccuracyError: if `tol` cannot be met, or not within `memory_limit`; or if a given resolution
            leaves no digit right. If the problem is traced, `valid` is false instead.
    """
    stack = cut_for(stack, resolution)
    if resolution is None:
        policy = policy_for(tolerance_for(tol, [stack]), interior, memory_limit)
        limits = jax.device_put((np.float64(policy.tol), np.float64(memory_limit or np.inf)))
        return _meet_tolerance([(stack, wave)], policy, progress)._replace(_tol=limits[0], _memory_limit=limits[1])
    require_valid(stack, wave)
    require_fit(resolution, stack, wave)
    tol, request = None if tol is None else as_positive(tol, "tol"), Request(interior=bool(interior))
    if progress:
        announce([(stack, wave)], resolution)
    if is_traced(stack, wave):
        return solution_at(stack, wave, resolution, request, None, tol)
    with reporting_exhaustion():
        solution = jax.block_until_ready(solution_at(stack, wave, resolution, request))
    require_accurate(float(solution.error_estimate), resolution, tol)
    return solution


def require_accurate(estimate: float, resolution: Resolution, tol: float | None) -> None:
    """Raise if a solve at a given resolution misses an explicit `tol`, or has no digit right."""
    if not estimate <= (tol or max(_NO_DIGIT, 30 * 10.0**-resolution._plan.digits)):
        missed = f"above tol={tol:g}" if tol else "so no digit can be trusted"
        raise AccuracyError(
            f"At this resolution the error estimate is {estimate:.1e}, {missed}. The problem is too unlike those that "
            "it was chosen for. Leave the resolution out, or give choose_resolution a list with the hardest problems."
        )


def choose_resolution(
    stack: Stack | Sequence[Stack],
    wave: PlaneWave | Sequence[PlaneWave],
    *,
    tol: float | None = None,
    interior: bool = True,
    memory_limit: float | None = None,
    progress: bool = True,
) -> Resolution:
    """Return a resolution that meets `tol`, as a trial solve has shown. It fits more tightly than that of `solve`.

    Given lists of stacks and waves, in pairs, it meets `tol` on each; a lone stack or wave goes
    with every entry of the other list. The stacks must share their layer count and `orders`.
    `interior` says which kind of solve `memory_limit` must cover. The rest is as for `solve`.
    """
    problems = _paired(stack, wave)
    tol = tolerance_for(tol, (stack for stack, _ in problems))
    policy = replace(policy_for(tol, interior, memory_limit, is_shared=False), solves=np.inf)
    return _meet_tolerance(problems, policy, progress).resolution


def _meet_tolerance(problems: Problems, policy: Policy, progress: bool) -> Solution:
    """Return the first problem's solution, at a resolution whose estimate meets the tolerance on all of them."""
    require_plannable(problems)
    warn_of_smoothing((stack for stack, _ in problems), policy.tol)
    cuts, problems = problems[0][0]._cuts, to_numpy(list(problems))

    def attempt(resolution: Resolution) -> tuple[Solution, float]:
        if progress:
            announce(problems, resolution)
        note_compiled(resolution._plan, *problems[0])
        solutions = (solution_at(*problem, resolution, Request(interior=policy.interior)) for problem in problems)
        first, rest = next(solutions), (solution.error_estimate for solution in solutions)
        return first, float(np.max([first.error_estimate, *rest]))

    solution = Refinement(policy, problems).meet(attempt)
    return solution._replace(resolution=replace(with_channels(solution.resolution, problems), _cuts=cuts))


@lru_cache(maxsize=KEPT)
def _calls_so_far(plan: Plan, is_traced: bool) -> Iterator[int]:
    """Count the announcements for a plan, so that only the first speaks of compiling."""
    return itertools.count()


def announce(problems: Problems, resolution: Resolution) -> None:
    """Say what is about to happen, if it will take long."""
    plan, parts = resolution._plan, layout_of(problems[0][0]).physics.parts
    cost, is_new = plan.cost(parts), next(_calls_so_far(plan, is_traced(problems))) == 0
    compiling, seconds = cost.compiling * (is_new and bool(plan.runs)), cost.seconds
    if is_traced(problems):
        doing, timing = "compiling a solve", f"each call should then take about {seconds:.2g} s"
        is_long = compiling > 0 or seconds >= _LONG
    else:
        seconds = len(problems) * plan.seconds(parts) + compiling
        doing, timing = "compiling and solving" if compiling else "solving", f"about {seconds:.0f} s"
        is_long = seconds >= _LONG
    if is_long:
        print(f"qpjax: {doing} with {cost.unknowns:,} unknowns; {timing}", file=sys.stderr, flush=True)


def require_plannable(problems: Problems) -> None:
    for index, (stack, wave) in enumerate(problems):
        require_valid(stack, wave)
        if is_traced(stack, wave):
            raise ValueError(
                "A resolution cannot be chosen for traced input. Call choose_resolution on concrete values, "
                "outside jit, grad and vmap, and pass the result: solve(stack, wave, resolution)."
            )
        if structure_of(stack) != structure_of(problems[0][0]):
            raise ValueError(
                f"Stack {index} differs from the first in its layers, `orders`, corners or rods, so they cannot share "
                "a resolution. Choose one for each kind."
            )


def _paired(stacks: Stack | Sequence[Stack], waves: PlaneWave | Sequence[PlaneWave]) -> Problems:
    lists = [list(item) if isinstance(item, list | tuple) else None for item in (stacks, waves)]
    sizes = {len(items) for items in lists if items is not None} or {1}
    if len(sizes) > 1 or 0 in sizes:
        counts = " and ".join(str(1 if items is None else len(items)) for items in lists)
        raise ValueError(
            f"The lists of stacks and waves have {counts} entries. Give one wave for each stack, and at least one."
        )
    size = sizes.pop()
    return list(zip(*(items or [item] * size for items, item in zip(lists, (stacks, waves)))))
