"""The one policy for choosing and refining resolutions. Solves, sweeps, designs and fields all follow it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, isfinite, log10
from typing import TypeVar

from qpjax._accuracy.choose import Problems, Scope, first_plan
from qpjax._accuracy.cost import Workload, bytes_for, seconds_for, unknowns_in
from qpjax._accuracy.errors import AccuracyError
from qpjax._accuracy.memory import free_bytes, reporting_exhaustion
from qpjax._accuracy.resolution import Resolution, resolution_for
from qpjax._problem.arrays import as_positive
from qpjax._problem.stack import Stack
from qpjax._solver.layout import layout_of

LEAST_TOLERANCE = 1e-12

_MOST_TRIES = 6
_MOST_STEPS = 3  # digits in one refinement: a rate is not trusted further
_CHEAP = 1.0  # seconds; a solve this quick is refined two digits at a time, so that there are fewer levels

T = TypeVar("T")


def workload_of(resolution: Resolution, stack: Stack) -> Workload:
    """Return the plan's workload for this stack. A resolution that was chosen for sound may be used for light."""
    return resolution._plan.workload._replace(parts=layout_of(stack).physics.parts)


@dataclass(frozen=True)
class Policy:
    """What is asked for. Make one with `policy_for`."""

    tol: float
    interior: bool
    memory_limit: float
    is_shared: bool  # whether resolutions come from a few widely spaced levels, or fit their problems tightly
    scope: Scope = Scope()

    def first(self, problems: Problems) -> Resolution:
        """Return where to start for concrete problems of one structure: a tight fit, if a shared level is too large."""
        stack = problems[0][0]
        resolution = resolution_for(stack, first_plan(problems, self.tol, self.is_shared, self.scope))
        if self.is_shared and not self.fits(resolution, stack):
            return resolution_for(stack, first_plan(problems, self.tol, False, self.scope))
        return resolution

    def next(self, resolution: Resolution, estimates: list[float]) -> Resolution:
        """Return the resolution that should close the gap to `tol`, or raise if refining has stopped helping."""
        if has_stalled(estimates) or resolution.refined() == resolution:
            raise AccuracyError(
                f"The error estimate stops at {min(estimates):.1e}, above tol={self.tol:g}. The problem is close to "
                "singular (a sharp resonance, or a permittivity near zero or near minus its neighbour's), too steep or "
                f"too thin. Add a little loss or smooth the shapes, or accept tol={2 * min(estimates):.0e}."
            )
        gap = log10(max(estimates[-1] / self.tol, 1)) if isfinite(estimates[-1]) else 1.5
        steps = min(ceil(gap + 0.3), _MOST_STEPS)
        is_cheap = seconds_for(resolution._settings, resolution._plan.workload) < _CHEAP
        return refined(resolution, steps + steps % 2 if self.is_shared and is_cheap else steps)

    def bytes_for(self, resolution: Resolution, stack: Stack, interior: bool | None = None) -> float:
        interior = self.interior if interior is None else interior
        return bytes_for(resolution._settings, workload_of(resolution, stack), interior)

    def fits(self, resolution: Resolution, stack: Stack) -> bool:
        return self.bytes_for(resolution, stack) <= self.memory_limit

    def require_memory(self, problems: Problems, resolution: Resolution, estimates: list[float]) -> None:
        """Raise, with what would fit instead, if a solve needs more than the limit."""
        stack, settings = problems[0][0], resolution._settings
        if self.fits(resolution, stack):
            return
        if estimates:
            looser = 2 * min(estimates) if min(estimates) < 0.1 else None
        else:
            candidates = (10.0**-digits for digits in range(ceil(-log10(self.tol)) - 1, 1, -1))
            tight = lambda tol: resolution_for(stack, first_plan(problems, tol, False, self.scope))
            looser = next((tol for tol in candidates if self.fits(tight(tol), stack)), None)
        cure = (
            f"tol={looser:.0e} would fit."
            if looser
            else "No tolerance would fit: use a smaller cell or smoother shapes, and check the units of length."
        )
        if self.bytes_for(resolution, stack, False) <= self.memory_limit:
            cure = f"With interior=False it would fit. {cure}"
        unknowns = unknowns_in(settings, workload_of(resolution, stack))
        raise AccuracyError(
            f"tol={self.tol:g} needs about {unknowns:,} unknowns and "
            f"{self.bytes_for(resolution, stack) / 1e9:.3g} GB, but memory_limit is "
            f"{self.memory_limit / 1e9:.3g} GB. {cure}"
        )

    def meet(self, problems: Problems, resolution: Resolution, attempt: Callable[[Resolution], tuple[T, float]]) -> T:
        """Return the first attempt, from this resolution up, whose estimate is within `tol`."""
        estimates: list[float] = []
        while True:
            self.require_memory(problems, resolution, estimates)
            with reporting_exhaustion():
                outcome, estimate = attempt(resolution)
            if estimate <= self.tol:
                return outcome
            estimates.append(estimate)
            resolution = self.next(resolution, estimates)


def has_stalled(estimates: list[float]) -> bool:
    """Return whether refining has stopped helping, given the estimate at each resolution so far."""
    return len(estimates) >= _MOST_TRIES or (len(estimates) > 2 and estimates[-1] > 0.3 * min(estimates[:-2]))


def refined(resolution: Resolution, steps: int) -> Resolution:
    for _ in range(steps):
        resolution = resolution.refined()
    return resolution


def widened(resolution: Resolution, growth: float) -> Resolution:
    """Return a finer resolution with its modes' radius grown this much. The rest of it gains one digit."""
    finer = resolution.refined()
    digits = finer._plan.digits
    while finer._settings.modes < growth * resolution._settings.modes:
        finer = finer.refined()
    return replace(finer, _plan=replace(finer._plan, digits=digits))


def graded_further(resolution: Resolution) -> Resolution:
    """Return a finer resolution of a stack with corners, whose panels at the corners are far shorter."""
    plan = resolution.refined()._plan
    assert plan.panels
    return replace(resolution, _plan=replace(plan, panels=plan.panels.cut_at_corners().cut_at_corners()))


def policy_for(tol: float, interior: bool = True, memory_limit: float | None = None, is_shared: bool = True) -> Policy:
    """Return the policy for a user's arguments, which are checked."""
    tol = as_positive(tol, "tol")
    limit = free_bytes() if memory_limit is None else as_positive(memory_limit, "memory_limit")
    if not isfinite(tol):
        raise ValueError("`tol` must be finite. Use 1e-2 for the quickest answer.")
    if tol < LEAST_TOLERANCE:
        raise AccuracyError(f"tol={tol:g} is below what 64-bit numbers allow. Use {LEAST_TOLERANCE:g} or more.")
    return Policy(tol, bool(interior), limit, is_shared)
