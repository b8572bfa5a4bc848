"""Which resolution each job of a sweep gets: few in all, because each one compiles."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpjax._accuracy.policy import Policy, Refinement
from qpjax._numerics.programs import signature_of
from qpjax._problem.errors import AccuracyError
from qpjax._sweep.jobs import Batch, Job

_WIDEST_BAND = 2  # a job shares a resolution only with those whose cell is at most this many times as wide,
_SMALL = 25  # or no wider than this many radians
_BATCH = 8  # neighbours that a worker solves in turn, at most; more would save little more, and lose more to a kill
_LEAST_TASKS = 32  # so that the workers all have some


class Group(NamedTuple):
    """Jobs that go to the tolerance together. Planning takes longer than a small solve, so a few stand for all."""

    jobs: list[Job]
    refinement: Refinement

    def batches(self, is_spread: bool) -> Iterator[Batch]:
        """Yield the jobs in turn. If they are spread over workers, neighbours go together."""
        size = min(max(len(self.jobs) // _LEAST_TASKS, 1), _BATCH) if is_spread else 1
        return (tuple(self.jobs[start : start + size]) for start in range(0, len(self.jobs), size))


@dataclass(frozen=True)
class Planner:
    """A job is handed to `fail` only where `solve` would raise on it too."""

    policy: Policy
    fail: Callable[[Job, BaseException], None]

    def first(self, jobs: list[Job]) -> list[Group]:
        """Return a group for all jobs that are alike and of a similar size."""
        kinds = defaultdict(list)
        for job in jobs:
            kinds[signature_of(job.problem)[0], job.is_critical].append(job)
        return [group for alike in kinds.values() for band in _bands(alike) for group in self._planned(band)]

    def next(self, group: Group, missed: dict[Job, float]) -> list[Group]:
        """Return what becomes of the jobs that missed the tolerance. An estimate of NaN means an unfit plan."""
        unlike = [job for job, estimate in missed.items() if np.isnan(estimate) and len(group.refinement.problems) > 1]
        groups, rest = self._in_halves(unlike), [job for job in missed if job not in set(unlike)]
        try:
            if rest and not group.refinement.meets(float(np.max([missed[job] for job in rest]))):
                groups.append(Group(rest, group.refinement))
        except AccuracyError as error:
            if len(group.refinement.problems) == 1:
                self.fail(rest[0], error)
            else:  # the shared start may be to blame, so each starts again by itself
                groups += [one for job in rest for one in self._planned([job])]
        return groups

    def _planned(self, jobs: list[Job]) -> list[Group]:
        sizes = np.array([job.sizes for job in jobs])
        chosen = sorted({0, len(jobs) // 2, len(jobs) - 1, *sizes.argmax(axis=0).tolist()})
        try:
            return [Group(jobs, Refinement(self.policy, [jobs[place].problem for place in chosen]))]
        except Exception as error:
            if len(jobs) > 1:
                return self._in_halves(jobs)
            self.fail(jobs[0], error)
            return []

    def _in_halves(self, jobs: list[Job]) -> list[Group]:
        halves = jobs[: len(jobs) // 2], jobs[len(jobs) // 2 :]
        return [group for half in halves if half for group in self._planned(half)]


def _bands(jobs: list[Job]) -> list[list[Job]]:
    widths = np.maximum([job.sizes[0] for job in jobs], _SMALL)
    bands = np.floor(np.log(widths.max() / widths) / np.log(_WIDEST_BAND) * (1 - 1e-9))
    return [[job for job, own in zip(jobs, bands) if own == band] for band in np.unique(bands)]
