"""The public solve, and the choice of its resolution."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import jax

from qpjax._accuracy.choose import Problems
from qpjax._accuracy.cost import seconds_for, unknowns_in
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.policy import Policy, policy_for, workload_of
from qpjax._accuracy.resolution import Resolution, require_fit, structure_of
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._bie.settings import Settings
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.assemble import solution_at
from qpjax._solution.fields.refine import Interior, Refiner
from qpjax._solution.solution import Solution

_LONG = 3.0  # seconds; a call that should take longer says so
_COMPILING = 4.5  # seconds, for sound on curved faces without the block LU


def solve(
    stack: Stack,
    wave: PlaneWave,
    resolution: Resolution | None = None,
    *,
    tol: float = 1e-6,
    interior: bool = True,
    memory_limit: float | None = None,
    progress: bool = True,
) -> Solution:
    """Return the waves that scatter from a stack.

    Args:
        stack, wave: the problem.
        resolution: from `choose_resolution`. With one, `solve` is pure, works under every JAX
            transformation, and ignores `tol` and `memory_limit`. Traced input needs one.
        tol: without a resolution, the most that any open order's amplitude may be off, for an
            incident wave of unit amplitude.
        interior: if false, only the outgoing waves are kept. A forward solve's memory then stays
            bounded however many the layers, but there are no fields and no absorptance.
        memory_limit: in bytes; by default, what the machine has free.
        progress: whether a call that will take more than a few seconds says so on stderr.

    Raises:
        ValueError: for an impossible problem. If it is traced, `valid` is false instead.
        AccuracyError: if `tol` cannot be met, or not within `memory_limit`.
    """
    if resolution is None:
        policy = policy_for(tol, interior, memory_limit)
        solution = _meet_tolerance([(stack, wave)], policy, progress)
        problem = to_numpy((stack, wave))
        return solution._replace(_refiner=Refiner(partial(_interior_at, problem, progress), problem, policy))
    require_valid(stack, wave)
    require_fit(resolution, stack)
    if progress:
        announce([(stack, wave)], resolution)
    with reporting_exhaustion():
        solution = solution_at(stack, wave, resolution, bool(interior))
        return solution if is_traced(solution) else jax.block_until_ready(solution)


def choose_resolution(
    stack: Stack | Sequence[Stack],
    wave: PlaneWave | Sequence[PlaneWave],
    *,
    tol: float = 1e-6,
    interior: bool = True,
    memory_limit: float | None = None,
    progress: bool = True,
) -> Resolution:
    """Return a resolution that meets `tol`, as a trial solve has shown. It fits more tightly than that of `solve`.

    Given lists of stacks and waves, in pairs, it meets `tol` on each; a lone stack or wave goes
    with every entry of the other list. The stacks must share their layer count and `orders`.
    `interior` says which kind of solve `memory_limit` must cover. The rest is as for `solve`.
    """
    policy = policy_for(tol, interior, memory_limit, is_shared=False)
    return _meet_tolerance(_paired(stack, wave), policy, progress).resolution


def _interior_at(problem: tuple[Stack, PlaneWave], progress: bool, resolution: Resolution) -> Interior:
    return solve(*problem, resolution, progress=progress)._interior


def _meet_tolerance(problems: Problems, policy: Policy, progress: bool) -> Solution:
    """Return the first problem's solution, at a resolution whose estimate meets the tolerance on all of them."""
    require_plannable(problems)
    warn_of_smoothing((stack for stack, _ in problems), policy.tol)
    problems = to_numpy(list(problems))

    def attempt(resolution: Resolution) -> tuple[Solution, float]:
        if progress:
            announce(problems, resolution)
        solutions = (solution_at(stack, wave, resolution, policy.interior) for stack, wave in problems)
        first, rest = next(solutions), (solution.error_estimate for solution in solutions)
        return first, max(map(float, [first.error_estimate, *rest]))

    return policy.meet(problems, replace(policy.first(problems), _problems=tuple(problems)), attempt)


@lru_cache(maxsize=10)
def _calls_so_far(settings: Settings) -> Iterator[int]:
    """Count the announcements for some settings, so that only the first speaks of compiling."""
    return itertools.count()


def announce(problems: Problems, resolution: Resolution) -> None:
    """Say what is about to happen, if it will take long."""
    settings, work = resolution._settings, workload_of(resolution, problems[0][0])
    seconds, is_new = seconds_for(settings, work), next(_calls_so_far(settings)) == 0
    compiling = (
        _COMPILING * (work.parts**0.4 + 0.7 * bool(settings.factored or settings.panels)) * (is_new and work.curved > 0)
    )
    if is_traced(problems):
        doing, timing = "compiling a solve", f"each call should then take about {seconds:.2g} s"
        is_long = compiling > 0 or seconds >= _LONG
    else:
        seconds = len(problems) * seconds * (1.5 if work.parts == 1 else 2.5) + compiling  # with the estimate
        doing, timing = "compiling and solving" if compiling else "solving", f"about {seconds:.0f} s"
        is_long = seconds >= _LONG
    if not is_long:
        return
    unknowns = unknowns_in(settings, work)
    print(f"qpjax: {doing} with {unknowns:,} unknowns; {timing}", file=sys.stderr, flush=True)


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
