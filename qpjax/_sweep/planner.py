"""Which resolution each job of a sweep gets: few in all, because each one compiles."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from math import ceil

from qpjax._errors import AccuracyError
from qpjax._planning.choose import first_plan
from qpjax._planning.memory import predicted_bytes
from qpjax._resolution import Resolution, structure_of
from qpjax._search import next_resolution, require_memory
from qpjax._sweep.jobs import Batch, Job, digest_of
from qpjax._system.model import layout_of

_WIDEST_BAND = 4  # a job shares a resolution only with those that need at most this many times its modes
_BATCH = 8  # angles solved together; more would share little more, and lose more to a kill

Assignment = dict[Job, Resolution]


@dataclass(frozen=True)
class Planner:
    """A job is handed to `fail` only where `solve` would raise on it too."""

    tol: float
    interior: bool
    limit: float
    fail: Callable[[Job, BaseException], None]

    def first(self, jobs: list[Job]) -> Assignment:
        """Return one resolution for all jobs that are alike and of a similar size."""
        assignment: Assignment = {}
        for alike in _grouped(filter(self._plan_alone, jobs), _kind):
            for band in self._bands(alike):
                # Jobs with one plan of their own ask the same of a shared one, so one of them stands for all.
                shared = self._resolution([same[0] for same in band])
                fits = self._bytes(band[0][0], shared) <= self.limit
                assignment |= {job: shared if fits else job.own for same in band for job in same}
        return assignment

    def next(self, missed: list[Job]) -> Assignment:
        """Return finer resolutions for jobs that missed the tolerance. Those that missed together stay together."""
        assignment: Assignment = {}
        for together in _grouped(missed, lambda job: (_kind(job), job.tried[-1][0])):
            finer = {job: resolution for job in together if (resolution := self._finer(job))}
            going_on = [job for job in finer if job.tried]
            if going_on:
                finest = max({finer[job] for job in going_on}, key=lambda r: self._bytes(together[0], r))
                finer |= dict.fromkeys(going_on, finest)
            assignment |= finer
        return assignment

    def batches(self, assignment: Assignment) -> Iterator[Batch]:
        """Yield the jobs, with angles on one curved stack together.

        All batches of a resolution have one size, so that it compiles once. The last is filled up with repeats.
        """
        for alike in _grouped(assignment, lambda job: (_kind(job), assignment[job])):
            groups = _grouped(alike, lambda job: digest_of(job.stack))
            resolution, count = assignment[alike[0]], min(map(len, groups))
            size = ceil(count / ceil(count / _BATCH))
            fits = 2 * size * self._bytes(alike[0], resolution) <= self.limit
            if not resolution._plan.basis or size < _BATCH // 2 or not fits:
                size = 1
            for group in groups:
                for start in range(0, len(group), size):
                    yield tuple(group[min(start + index, len(group) - 1)] for index in range(size))

    def _resolution(self, jobs: list[Job]) -> Resolution:
        return Resolution(structure_of(jobs[0].stack)[0], first_plan([job.problem for job in jobs], self.tol))

    def _bytes(self, job: Job, resolution: Resolution) -> float:
        return predicted_bytes(resolution._settings, layout_of(job.stack), self.interior)

    def _plan_alone(self, job: Job) -> bool:
        try:
            job.own = self._resolution([job])
            require_memory([job.problem], job.own, self.tol, self.interior, self.limit, [])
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
            resolution = next_resolution(job.tried[-1][0], self.tol, estimates)
            require_memory([job.problem], resolution, self.tol, self.interior, self.limit, estimates)
        except AccuracyError as error:
            if job.tried[0][0] == job.own:
                self.fail(job, error)
                return None
            job.tried.clear()  # the shared start may be to blame, so it starts again by itself
            return job.own
        return resolution


def _kind(job: Job) -> Hashable:
    return structure_of(job.stack), layout_of(job.stack), job.own._plan.basis, job.own._plan.shape


def _grouped(jobs: Iterable[Job], key: Callable[[Job], Hashable]) -> list[list[Job]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[key(job)].append(job)
    return list(groups.values())
