"""The one policy for choosing resolutions, and the one loop that refines: for solves, sweeps, designs and fields."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, inf, isfinite, log10
from typing import TypeVar, cast

from qpjax._accuracy.compiled import compiled_plans
from qpjax._accuracy.memory import free_bytes, reporting_exhaustion
from qpjax._accuracy.resolution import Resolution, resolution_for
from qpjax._problem.arrays import as_positive
from qpjax._problem.errors import AccuracyError
from qpjax._sections.survey import Problems, Scope, TooLarge
from qpjax._solver.plan import Plan, plan_for

LEAST_TOLERANCE = 1e-12

_MOST_TRIES = 4  # beside those over which the estimate must fall
_MOST_STEPS = 3  # in one refinement, if each gains a digit: a rate is not trusted further
_CHEAP = 1.0  # seconds; a solve this quick is refined two digits at a time, so that there are fewer levels
_LONG = 8.0  # seconds; a solve this slow is approached in short steps, since the error often falls faster than planned
_FIRST_DIGIT = 0.1
_MOST_WASTE = 12  # the time of a plan that is used again, over that of one which fits tightly
_GRADIENT = 2.5  # the memory of a solve with its gradient, over that of the solve

T = TypeVar("T")


@dataclass(frozen=True)
class Policy:
    """What is asked for. Make one with `policy_for`."""

    tol: float
    interior: bool
    memory_limit: float
    is_shared: bool  # whether resolutions come from a few widely spaced levels, or fit their problems tightly
    scope: Scope = Scope()
    solves: float = 10  # that may follow, and so share a compilation. If endless, no other resolution is used again.
    has_gradient: bool = False

    def _plan(self, problems: Problems, tol: float, is_shared: bool) -> Plan | TooLarge:
        try:
            return plan_for(problems, tol, self.scope, is_shared, self.memory_limit)
        except TooLarge as error:
            return error

    def planned(self, problems: Problems) -> Resolution:
        """Return a resolution for concrete problems of one structure: a tight fit, if a shared level is too large."""
        plan = self._plan(problems, self.tol, self.is_shared)
        if self.is_shared and not self._fits(plan):
            plan = self._plan(problems, self.tol, False)
        self.require_memory(problems, plan, [])
        return resolution_for(problems[0][0], cast(Plan, plan))

    def reused(self, problems: Problems) -> Resolution | None:
        """Return a resolution that is compiled and should be good enough, if it costs less than compiling would."""
        if not isfinite(self.solves) or not (known := compiled_plans(*problems[0])):
            return None
        if isinstance(tight := self._plan(problems, self.tol, False), TooLarge):
            return None
        seconds = tight.seconds()
        most = min(1.2 * seconds + tight.cost().compiling / self.solves, _MOST_WASTE * seconds + 0.1)
        fit = [plan for plan in known if plan.serves(tight) and plan.seconds() <= most and self._fits(plan)]
        return resolution_for(problems[0][0], min(fit, key=Plan.seconds)) if fit else None

    def next(self, resolution: Resolution, estimates: list[float]) -> Resolution:
        """Return the resolution that should close the gap to `tol`."""
        gap, plan = log10(max(estimates[-1] / self.tol, 1)), resolution._plan
        gap = gap if estimates[-1] < 1 else min(gap, 1.5)
        if plan.gain < 1:  # Such a series is slow only once it has its first digit.
            gap -= min(log10(max(estimates[-1] / _FIRST_DIGIT, 1)), gap, 1) / 2
        steps = min(ceil(gap / plan.gain + 0.3), round(_MOST_STEPS / plan.gain**0.3))
        steps = max(steps, 1 + (plan.gain < 1 and len(estimates) > 1))
        while plan.gain < 1 and steps > 2 and refined(resolution, steps)._plan.seconds() > _LONG:
            steps -= 1
        even = refined(resolution, steps + steps % 2)
        is_cheap = plan.cost().seconds < _CHEAP and even._plan.cost().seconds < 3 * _CHEAP
        return even if self.is_shared and is_cheap else refined(resolution, steps)

    def bytes_for(self, plan: Plan, interior: bool | None = None) -> float:
        cost = plan.cost()
        if self.has_gradient:
            return _GRADIENT * cost.bytes
        return cost.streamed_bytes if plan.is_streamed(self.interior if interior is None else interior) else cost.bytes

    def _fits(self, plan: Plan | TooLarge) -> bool:
        return isinstance(plan, Plan) and self.bytes_for(plan) <= self.memory_limit and not plan.out_of_reach

    def require_memory(self, problems: Problems, plan: Plan | TooLarge, estimates: list[float]) -> None:
        """Raise, with what would fit instead, if a solve is out of reach or needs more memory than the limit."""
        if self._fits(plan):
            return
        if estimates:
            looser = 2 * min(estimates) if min(estimates) < 0.2 else None
        else:
            candidates = [10.0**-digits for digits in range(1, ceil(-log10(self.tol)))]
            fitting = itertools.takewhile(lambda tol: self._fits(self._plan(problems, tol, False)), candidates)
            looser = min(fitting, default=None)
        cure = "No tolerance would fit: use a smaller cell or smoother shapes, and check the units of length."
        cure = f"tol={looser:.0e} would fit." if looser else cure
        if isinstance(plan, Plan) and plan.out_of_reach:
            raise AccuracyError(f"tol={self.tol:g} is out of reach. {plan.out_of_reach} {cure}")
        if isinstance(plan, Plan) and self.bytes_for(plan, False) <= self.memory_limit:
            cure = f"With interior=False it would fit. {cure}"
        unknowns, size = (plan.cost().unknowns, self.bytes_for(plan)) if isinstance(plan, Plan) else plan.args
        raise AccuracyError(
            f"tol={self.tol:g} needs {'about' if isinstance(plan, Plan) else 'over'} {unknowns:,.0f} unknowns and "
            f"{size / 1e9:.3g} GB{' with its gradient' * self.has_gradient}, but memory_limit is "
            f"{self.memory_limit / 1e9:.3g} GB. {cure}"
        )


class Refinement:
    """Some problems on their way to the tolerance: the resolution to try next, and the estimates so far."""

    def __init__(self, policy: Policy, problems: Problems, start: Resolution | None = None) -> None:
        self.policy, self.problems = policy, problems
        reused = None if start else policy.reused(problems)
        self.resolution, self._is_reused = start or reused or policy.planned(problems), reused is not None
        self.estimates: list[float] = []

    def meets(self, estimate: float) -> bool:
        """Return whether the estimate at the present resolution will do. If not, move on, or raise an AccuracyError."""
        if estimate <= self.policy.tol:
            return True
        if self._is_reused:
            self._is_reused = False
            if (own := self.policy.planned(self.problems)) != self.resolution:
                self.resolution = own
                return False
        self.estimates.append(estimate if estimate < inf else inf)
        plan, last = self.resolution._plan, self.estimates[-1]
        patience = 2 if plan.gain >= 1 else 4  # a slow series does not fall at every step
        past = self.estimates[:-patience]
        if (
            len(self.estimates) >= _MOST_TRIES + patience
            or (past and last > 0.3**plan.gain * min(past))
            or not plan.runs
        ):
            raise self.stalled()
        self.refine()
        return False

    def meet(self, attempt: Callable[[Resolution], tuple[T, float]]) -> T:
        """Return the first attempt whose estimate is within `tol`."""
        while True:
            with reporting_exhaustion():
                outcome, estimate = attempt(self.resolution)
            if self.meets(estimate):
                return outcome

    def refine(self) -> None:
        finer = self.policy.next(self.resolution, self.estimates)
        self.policy.require_memory(self.problems, finer._plan, self.estimates)
        self.resolution = finer

    def stalled(self) -> AccuracyError:
        least = min(self.estimates)
        return AccuracyError(
            f"The error estimate stops at {least:.1e}, above tol={self.policy.tol:g}. The problem is close to "
            "singular (a sharp resonance, or a permittivity near zero or near minus its neighbour's), too steep or "
            f"too thin. Add a little loss or smooth the shapes, or accept tol={2 * least:.0e}."
        )


def refined(resolution: Resolution, steps: int) -> Resolution:
    for _ in range(steps):
        resolution = resolution.refined()
    return resolution


def policy_for(tol: float, interior: bool = True, memory_limit: float | None = None, is_shared: bool = True) -> Policy:
    """Return the policy for a user's arguments, which are checked."""
    tol = as_positive(tol, "tol")
    limit = free_bytes() if memory_limit is None else as_positive(memory_limit, "memory_limit")
    if not isfinite(tol):
        raise ValueError("`tol` must be finite. Use 1e-2 for the quickest answer.")
    if tol < LEAST_TOLERANCE:
        raise AccuracyError(f"tol={tol:g} is below what 64-bit numbers allow. Use {LEAST_TOLERANCE:g} or more.")
    return Policy(tol, bool(interior), limit, is_shared)
