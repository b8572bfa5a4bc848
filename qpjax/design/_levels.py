"""The resolutions of a design as it changes: few of them, since each costs a compilation."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from qpjax._accuracy.policy import Policy, Refinement, policy_for, refined
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.trees import to_numpy
from qpjax._problem.errors import AccuracyError
from qpjax._solution.assemble import Problem
from qpjax.design._problems import Problems
from qpjax.design._variables import Vector

_HEADROOM = 1.3  # a resolution is planned for relief this much deeper too, and with a digit to spare,
_CHEAP = 0.3  # unless its solves take more seconds than this in all: then the steps cost more than a compilation
_TRUSTED = 1e3  # times tol: a trial point with a larger estimate is a step too far
_NEVER_TRUSTED = 0.1
_DRIFT = 1.6  # by which an estimate that has grown is expected to grow again
_NEARLY = 0.85
_MOST_REPLANS = 24  # in one run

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
    if stack.inclusions or stack._has_corners:  # whose plans have room to spare already
        return problem
    return to_numpy(stack._replace(_faces=jax.tree.map(lambda leaf: _HEADROOM * leaf, stack._faces))), wave


class Resolutions:
    """The present resolution of each problem, and how it is refined."""

    def __init__(
        self,
        problems: Problems,
        tolerances: Sequence[float],
        starts: Sequence[Vector],
        solves: float,
        note: Callable[[str], None] = lambda _: None,
    ) -> None:
        """`solves` is as for a `Policy`."""
        self.solves, self._problems, self._note, self._replans = solves, problems, note, 0
        policies = (policy_for(tol, is_shared=False) for tol in tolerances)
        self._policies = [replace(policy, solves=solves, has_gradient=True) for policy in policies]
        self._planned: dict[tuple[int, bytes, int], Resolution] = {}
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

    @property
    def unknowns(self) -> int:
        return max(resolution.unknowns for resolution in self.by_problem)

    def tighten(self, x: Vector) -> None:
        """Go on to the next tolerance, with resolutions that are planned for the point `x`."""
        points, refinements, stage = self.level
        self.move_to(Level(np.broadcast_to(x, points.shape), np.zeros_like(refinements), stage + 1))

    def refine_to(self, others: Sequence[Resolution]) -> None:
        """Refine until no problem has clearly fewer unknowns than the least of some other resolutions."""
        least, refinements = _NEARLY * min(other.unknowns for other in others), self.level.refinements.copy()
        for kind, resolution in dict(zip(self._problems.kinds, self.by_problem)).items():
            while 0 < resolution.unknowns < least:
                resolution, refinements[kind] = resolution.refined(), refinements[kind] + 1
        self.move_to(self.level._replace(refinements=refinements))

    def replan(self, x: Vector, estimates: Estimates) -> None:
        """Plan anew, for the point `x`, each kind that misses the tolerance there."""
        if (count := self._replans) >= _MOST_REPLANS:
            raise AccuracyError(f"The resolution has been planned anew {count} times. Set `bounds` or `limits`.")
        self._replans += 1
        points, refinements, stage = self.level.points.copy(), self.level.refinements.copy(), self.level.stage
        kinds = np.array(self._problems.kinds)
        for kind in np.unique(kinds[~(estimates <= self.tol)]):
            wanted, worst = self.by_problem[np.argmax(kinds == kind)], estimates[kinds == kind].max()
            wanted = self._policies[stage].next(wanted, [_DRIFT * worst])
            points[kind] = x
            planned = self._resolution(kind, points[kind], refinements[kind], stage)
            while planned.unknowns < wanted.unknowns:  # the estimate knows better than the plan
                planned, refinements[kind] = planned.refined(), refinements[kind] + 1
        self.move_to(Level(points, refinements, stage))
        self._note(f"the error estimate is {estimates.max():.1e}, so compiling for {self.unknowns:,} unknowns")

    def meet(self, x: Vector, attempt: Callable[[Vector], T], estimates_of: Callable[[T], Estimates]) -> T:
        """Return `attempt(x)` at resolutions that meet the tolerance, or raise an AccuracyError."""
        replanning = _Replanning(self._policies[self.level.stage], [], max(self.by_problem, key=attrgetter("unknowns")))

        def judged(_: Resolution) -> tuple[T, float]:
            estimates = estimates_of(outcome := attempt(x))
            replanning.replan = partial(self.replan, x, estimates)
            return outcome, float(estimates.max())

        return replanning.meet(judged)

    def _resolution(
        self, kind: int, points: Float[np.ndarray, "points variables"], refinements: int, stage: int
    ) -> Resolution:
        policy, key = self._policies[stage], (kind, points.tobytes(), stage)
        lists = [self._problems.at(x) for x in np.unique(points, axis=0)]
        like = [problem for items in lists for problem, other in zip(items, self._problems.kinds) if other == kind]
        if key not in self._planned:
            self._planned[key] = policy.reused(like) or _with_headroom(policy, like, self._problems.kinds.count(kind))
        resolution = refined(self._planned[key], int(refinements))
        policy.require_memory(like, resolution._plan, [])
        return resolution


def _with_headroom(policy: Policy, problems: list[Problem], count: int) -> Resolution:
    with contextlib.suppress(AccuracyError):
        resolution = policy.planned([*problems, *map(_deepened, problems)]).refined()
        if count * resolution._plan.cost().seconds <= _CHEAP:
            return resolution
    return policy.planned(problems)


class _Replanning(Refinement):
    """A design has moved since its resolutions were planned, so they are planned anew and not only refined."""

    replan: Callable[[], None]

    def refine(self) -> None:
        self.replan()

    def stalled(self) -> AccuracyError:
        return AccuracyError(
            f"The error estimate stops at {min(self.estimates):.1e}, above tol={self.policy.tol:g}. The design is too "
            "steep, too thin or too sharp a resonance. Set `bounds` or `limits`, add a little loss, or loosen `tol`."
        )
