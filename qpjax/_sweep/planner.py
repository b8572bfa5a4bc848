"""Which resolution each job of a sweep gets: few in all, because each one compiles."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass

from qpjax._accuracy.errors import AccuracyError
from qpjax._accuracy.policy import Policy
from qpjax._accuracy.resolution import Resolution, structure_of
from qpjax._solver.layout import layout_of
from qpjax._sweep.jobs import Batch, Job

_WIDEST_BAND = 4  # a job shares a resolution only with those that need at most this many times its modes
_BATCH = 8  # neighbours that a worker solves in turn, at most; more would save little more, and lose more to a kill
_LEAST_TASKS = 32  # so that the workers all have some

Assignment = dict[Job, Resolution]


@dataclass(frozen=True)
class Planner:
    """A job is handed to `fail` only where `solve` would raise on it too."""

    policy: Policy
    fail: Callable[[Job, BaseException], None]

    def first(self, jobs: list[Job]) -> Assignment:
        """Return one resolution for all jobs that are alike and of a similar size."""
        assignment: Assignment = {}
        for alike in _grouped(filter(self._plan_alone, jobs), _kind):
            for band in self._bands(alike):
                # Jobs with one plan of their own ask the same of a shared one, so one of them stands for all.
                shared = self.policy.first([same[0].problem for same in band])
                fits = self.policy.fits(shared, band[0][0].stack)
                assignment |= {job: shared if fits else job.own for same in band for job in same}
        return assignment

    def next(self, missed: list[Job]) -> Assignment:
        """Return finer resolutions for jobs that missed the tolerance. Those that missed together stay together."""
        assignment: Assignment = {}
        for together in _grouped(missed, lambda job: (_kind(job), job.tried[-1][0])):
            finer = {job: resolution for job in together if (resolution := self._finer(job))}
            going_on = [job for job in finer if job.tried]
            if going_on:
                finest = max({finer[job] for job in going_on}, key=lambda r: (r.modes, r._plan.modes))
                finer |= dict.fromkeys(going_on, finest)
            assignment |= finer
        return assignment

    def batches(self, assignment: Assignment, is_spread: bool) -> Iterator[Batch]:
        """Yield the jobs of each resolution in turn. If they are spread over workers, neighbours go together."""
        for alike in _grouped(assignment, lambda job: (_kind(job), assignment[job])):
            size = min(max(len(alike) // _LEAST_TASKS, 1), _BATCH) if is_spread else 1
            for start in range(0, len(alike), size):
                yield tuple(alike[start : start + size])

    def _plan_alone(self, job: Job) -> bool:
        try:
            job.own = self.policy.first([job.problem])
            self.policy.require_memory([job.problem], job.own, [])
        except Exception as error:
            self.fail(job, error)
            return False
        return True

    def _bands(self, jobs: list[Job]) -> list[list[list[Job]]]:
        """Return the jobs by their own resolution, in bands from the largest down."""
        size = lambda same: same[0].own.modes
        bands: list[list[list[Job]]] = []
        for same in sorted(_grouped(jobs, lambda job: job.own), key=size, reverse=True):
            if not bands or size(bands[-1][0]) > _WIDEST_BAND * size(same):
                bands.append([])
            bands[-1].append(same)
        return bands

    def _finer(self, job: Job) -> Resolution | None:
        estimates = [estimate for _, estimate in job.tried]
        try:
            resolution = self.policy.next(job.tried[-1][0], estimates)
            self.policy.require_memory([job.problem], resolution, estimates)
        except AccuracyError as error:
            if job.tried[0][0] == job.own:
                self.fail(job, error)
                return None
            job.tried.clear()  # the shared start may be to blame, so it starts again by itself
            return job.own
        return resolution


def _kind(job: Job) -> Hashable:
    settings = job.own._settings
    return structure_of(job.stack), layout_of(job.stack), settings.basis, settings.shape, settings.graph


def _grouped(jobs: Iterable[Job], key: Callable[[Job], Hashable]) -> list[list[Job]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[key(job)].append(job)
    return list(groups.values())
