"""The resolutions of a design as it changes: few of them, since each costs a compilation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from qpjax._accuracy.cost import seconds_for
from qpjax._accuracy.errors import AccuracyError
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.policy import has_stalled, policy_for, refined
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.trees import to_numpy
from qpjax.design._derivatives import Problem
from qpjax.design._problems import Problems
from qpjax.design._variables import Vector

_HEADROOM = 1.3  # a resolution is planned for relief this much deeper too, and with a digit to spare,
_CHEAP = 0.3  # unless its solves take more seconds than this in all: then the steps cost more than a compilation
_TRUSTED = 1e3  # times tol: a trial point with a larger estimate is a step too far
_NEVER_TRUSTED = 0.1

Estimates = Float[np.ndarray, " problems"]
T = TypeVar("T")


class Level(NamedTuple):
    """All that fixes the resolutions, in numbers that a checkpoint can hold."""

    points: Float[np.ndarray, "kinds points variables"]  # the points that each kind's was planned for
    refinements: Int[np.ndarray, " kinds"]  # how often it was then refined
    stage: int = 0  # the place of the tolerance among those of the run


def _deepened(problem: Problem) -> Problem:
    """Return the problem stretched along z, which cannot make its interfaces cross."""
    stack, wave = problem
    if stack._has_corners:  # its panels have room to spare already
        return problem
    return to_numpy(stack._replace(_faces=jax.tree.map(lambda leaf: _HEADROOM * leaf, stack._faces))), wave


class Resolutions:
    """The present resolution of each problem, and how it is refined."""

    def __init__(
        self,
        problems: Problems,
        tolerances: Sequence[float],
        starts: Sequence[Vector],
        note: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._note = note
        self._problems, self._policies = problems, [policy_for(tol, is_shared=False) for tol in tolerances]
        count = max(problems.kinds) + 1
        self.move_to(Level(np.array([starts] * count), np.zeros(count, int)))

    def move_to(self, level: Level) -> None:
        """Move to a level, or raise an AccuracyError and stay if it does not fit in memory."""
        by_kind = [self._resolution(kind, *plan, level.stage) for kind, plan in enumerate(zip(*level[:2]))]
        self.level, self.by_problem = level, [by_kind[kind] for kind in self._problems.kinds]

    @property
    def tol(self) -> float:
        return self._policies[self.level.stage].tol

    @property
    def trusted(self) -> float:
        """The largest error estimate at which a trial point is of use."""
        return max(min(_TRUSTED * self.tol, _NEVER_TRUSTED), 3 * self.tol)

    @property
    def is_last_stage(self) -> bool:
        return self.level.stage == len(self._policies) - 1

    @property
    def modes(self) -> int:
        return max(resolution.modes for resolution in self.by_problem)

    def refine(self) -> None:
        """Give every problem more modes."""
        self.move_to(self.level._replace(refinements=self.level.refinements + 1))

    def tighten(self, x: Vector) -> None:
        """Go on to the next tolerance, with resolutions that are planned for the point `x`."""
        points, refinements, stage = self.level
        self.move_to(Level(np.broadcast_to(x, points.shape), np.zeros_like(refinements), stage + 1))

    def replan(self, x: Vector, estimates: Estimates) -> None:
        """Plan anew, for the point `x`, each kind that misses the tolerance there."""
        points, refinements, stage = self.level.points.copy(), self.level.refinements.copy(), self.level.stage
        kinds = np.array(self._problems.kinds)
        for kind in np.unique(kinds[~(estimates <= self.tol)]):
            wanted, worst = self.by_problem[np.argmax(kinds == kind)], estimates[kinds == kind].max()
            wanted = self._policies[stage].next(wanted, [worst])
            points[kind] = x
            planned = self._resolution(kind, points[kind], refinements[kind], stage)
            while planned.modes < wanted.modes:  # the estimate knows better than the plan
                planned, refinements[kind] = planned.refined(), refinements[kind] + 1
        self.move_to(Level(points, refinements, stage))
        self._note(f"the error estimate is {estimates.max():.1e}, so compiling for {self.modes} modes")

    def meet(self, x: Vector, attempt: Callable[[Vector], T], estimates_of: Callable[[T], Estimates]) -> T:
        """Return `attempt(x)` at resolutions that meet the tolerance, or raise an AccuracyError."""
        worst: list[float] = []
        while True:
            with reporting_exhaustion():
                outcome = attempt(x)
            worst.append(float(estimates_of(outcome).max()))
            if worst[-1] <= self.tol:
                return outcome
            if has_stalled(worst):
                raise AccuracyError(
                    f"The error estimate stops at {min(worst):.1e}, above tol={self.tol:g}. The design is too steep, "
                    "too thin or too sharp a resonance. Set `bounds` or `limits`, add a little loss, or loosen `tol`."
                )
            self.replan(x, estimates_of(outcome))

    def _resolution(
        self, kind: int, points: Float[np.ndarray, "points variables"], refinements: int, stage: int
    ) -> Resolution:
        policy = self._policies[stage]
        lists = [self._problems.at(x) for x in np.unique(points, axis=0)]
        like = [problem for items in lists for problem, other in zip(items, self._problems.kinds) if other == kind]
        resolution = policy.first([*like, *map(_deepened, like)]).refined()
        if self._problems.kinds.count(kind) * seconds_for(resolution._settings, resolution._plan.workload) > _CHEAP:
            resolution = policy.first(like)
        resolution = refined(resolution, int(refinements))
        policy.require_memory(like, resolution, [])
        return resolution
