"""The sweep itself: build, plan, solve, and refine what missed."""

import contextlib
import math
from collections.abc import Generator, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qpjax._accuracy.policy import policy_for
from qpjax._accuracy.progress import Progress
from qpjax._accuracy.resolution import Resolution
from qpjax._io.stored.checkpoint import owned
from qpjax._io.stored.dataset import dataset_of, require_free_names
from qpjax._io.stored.sweep_checkpoint import SweepCheckpoint
from qpjax._io.text import FilePath
from qpjax._problem.arrays import Numbers, require_x64
from qpjax._problem.errors import warn
from qpjax._problem.tolerance import tolerance_for
from qpjax._solution.record import Outputs, Record, as_per_order, require_per_order
from qpjax._solution.resonances import as_band
from qpjax._solver.task import Start
from qpjax._sweep.axes import as_axes, shape_of
from qpjax._sweep.jobs import Batch, Build, Job, build_all, reason_for
from qpjax._sweep.planner import Group, Planner
from qpjax._sweep.workers import as_executor, is_spread, local_workers, run_tasks, task_for

if TYPE_CHECKING:
    import distributed
    import xarray

_MANY = 10  # solves; a sweep of this many repays the compilation of a resolution that fits it tightly


def sweep(
    build: Build,
    axes: Mapping[str, Iterable[object]],
    *,
    tol: float | None = None,
    executor: "Executor | distributed.Client | None" = None,
    checkpoint: FilePath | None = None,
    interior: bool = True,
    memory_limit: float | None = None,
    progress: bool = True,
    band: Numbers | None = None,
    matrix: bool = False,
    per_order: Iterable[str] = (),
) -> "xarray.Dataset":
    """Return the results at every combination of some parameters, each within `tol`.

    A point that cannot be built or solved is NaN, with its reason in `failure`, and a warning counts them.

    Args:
        build: `build(**point)` returns (stack, wave). It runs in this process, once for each point.
        axes: maps each argument of `build` to a list of values, or to a dict from labels to values.
        tol, interior: as for `solve`. Without the interior there is no `absorptance`.
        executor: a `concurrent.futures` executor or a Dask client. By default the local JAX devices serve.
        checkpoint: a file that keeps the finished points, from which the same call goes on.
        memory_limit: in bytes, for one solve. By default this machine's workers share what it has free.
        progress: whether to show progress on stderr.
        band: if given, each point also gets its `resonances` in this band.
        matrix: whether each point also gets its `scattering_matrix`.
        per_order: more results for each open order, by name: "phase", "mueller", and the Jones matrix as "jones",
            "jones_power", "jones_xy" or "jones_xy_power", which stand for the `basis` and the `power` of `jones`.

    Raises:
        ValueError: for bad arguments, or a checkpoint of another sweep.
    """
    require_x64()
    policy, workers, grid = (
        policy_for(tolerance_for(tol, ()), interior, memory_limit),
        as_executor(executor),
        as_axes(axes),
    )
    labels = {axis.name: axis.labels for axis in grid}
    band = None if band is None else as_band(band)
    per_order = as_per_order(per_order)
    require_free_names(labels, band is not None or matrix)
    built, total = build_all(build, grid, tol), math.prod(shape_of(grid))
    for job in built.jobs:
        require_per_order(per_order, job.stack)
    policy = replace(
        policy,
        tol=tolerance_for(tol, (job.stack for job in built.jobs)),
        is_shared=len(built.jobs) < _MANY,
        solves=np.inf if checkpoint else max(len(built.jobs), 1),  # a resumed sweep must choose as the first did
        memory_limit=policy.memory_limit / (local_workers(workers) if memory_limit is None else 1),
    )
    identity: dict[str, object] = {
        "tol": policy.tol,
        "interior": policy.interior,
        "axes": {a: b.tolist() for a, b in labels.items()},
    }
    identity |= {"band": band, "matrix": bool(matrix) or None, "per_order": per_order or None}
    with owned(checkpoint) as file:
        saved = SweepCheckpoint(file, identity, built.digests)
        with Progress("sweep", total, done=len(saved.records) + len(built.failures), enabled=progress) as shown:
            outputs = Outputs(policy.tol, policy.interior, band, bool(matrix), per_order)
            results = _Results(saved, built.failures, shown, outputs)
            try:
                _solve_all(built.jobs, Planner(policy, results.fail), workers, results)
            finally:
                saved.write()
    if built.failures:
        first = built.failures[min(built.failures)]
        message = f"{len(built.failures)} of {total} points failed, as `failure` records. The first: {first}"
        warn(message, RuntimeWarning)
    return dataset_of(labels, saved.records, built.failures, policy.tol)


class _Results:
    """Where finished and failed jobs go."""

    def __init__(self, saved: SweepCheckpoint, failures: dict[int, str], progress: Progress, outputs: Outputs) -> None:
        self.outputs = outputs
        self._saved, self._failures, self.progress = saved, failures, progress

    def is_open(self, job: Job) -> bool:
        return any(index not in self._saved.records for index in job.points)

    def finish(self, job: Job, records: list[Record]) -> None:
        self._saved.add(dict(zip(job.points, records)))
        self._advance(job)

    def fail(self, job: Job, error: BaseException) -> None:
        if self.is_open(job):
            self._failures |= dict.fromkeys(job.points, reason_for(error))
            self._advance(job)

    def _advance(self, job: Job) -> None:
        self.progress.advance(len(job.points), status=f"{len(self._failures)} failed" if self._failures else "")


def _solve_all(jobs: list[Job], planner: Planner, executor: Executor | None, results: _Results) -> None:
    if not any(map(results.is_open, jobs)):
        return
    # Finished jobs are planned too, so that a resumed sweep starts at the same resolutions.
    groups = [Group(list(filter(results.is_open, one.jobs)), one.refinement) for one in planner.first(jobs)]
    while groups := [group for group in groups if group.jobs]:
        missed = _solve_once(groups, executor, results)
        groups = [
            after
            for group in groups
            for after in planner.next(group, {job: missed[job] for job in group.jobs if job in missed})
        ]
        if groups:
            results.progress.note(f"refining {sum(len(job.points) for one in groups for job in one.jobs)} point(s)")


def _outcomes(
    batches: Iterable[Batch], assignment: dict[Job, Resolution], outputs: Outputs, executor: Executor | None
) -> Generator[tuple[Job, list[Record] | BaseException], None, None]:
    """Yield each job with its records or its error. The jobs of a batch that fails are tried again one by one."""
    again: list[Batch] = []
    starts: dict[Hashable, Start] = {}
    tasks = (
        (batch, task_for(batch, assignment[batch[0]], outputs, {} if is_spread(executor) else starts))
        for batch in batches
    )
    with contextlib.closing(run_tasks(tasks, executor)) as outcomes:
        for batch, outcome in outcomes:
            if not isinstance(outcome, BaseException):
                yield from dict(zip(batch, outcome)).items()
            elif len(batch) == 1:
                yield batch[0], outcome
            else:
                again += [(job,) for job in batch]
    if again:
        yield from _outcomes(again, assignment, outputs, executor)


def _solve_once(groups: list[Group], executor: Executor | None, results: _Results) -> dict[Job, float]:
    """Solve each job at its group's resolution, and return the estimates of those that missed the tolerance."""
    assignment, missed = {job: group.refinement.resolution for group in groups for job in group.jobs}, {}
    batches, compiled = (batch for group in groups for batch in group.batches(is_spread(executor))), set()
    with contextlib.closing(_outcomes(batches, assignment, results.outputs, executor)) as outcomes:
        for job, outcome in outcomes:
            is_first = assignment[job] not in compiled
            compiled.add(assignment[job])
            with results.progress.untimed() if is_first else contextlib.nullcontext():
                if isinstance(outcome, BaseException):
                    results.fail(job, outcome)
                elif (estimate := outcome[0]["error_estimate"]) <= results.outputs.tol:
                    results.finish(job, outcome)
                else:
                    missed[job] = estimate
    return missed
