"""Where the solves run: in this thread, on the local devices, or on an executor."""

import contextlib
import itertools
import queue
import re
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from functools import partial
from typing import TYPE_CHECKING, cast

import jax

from qpjax._accuracy.compiled import note_compiled
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.resolution import Resolution
from qpjax._problem.errors import warn
from qpjax._problem.wave import PlaneWave
from qpjax._sections.layout import layout_of
from qpjax._sections.survey import Problems
from qpjax._solution.assemble import solution_at
from qpjax._solution.record import Outputs, Record, record_of
from qpjax._solver.task import Request, Start
from qpjax._sweep.jobs import Batch

if TYPE_CHECKING:
    import distributed

_MOST_IN_FLIGHT = 2048

Task = Callable[[], list[list[Record]]]
Outcomes = Generator[tuple[Batch, list[list[Record]] | BaseException], None, None]


def task_for(batch: Batch, resolution: Resolution, outputs: Outputs, starts: dict[Hashable, Start]) -> Task:
    """Return a picklable call that gives a record for each point of each job.

    Each solve starts from the last one of its kind, which it finds in `starts` and replaces there.
    """
    points = [list(job.points.values()) for job in batch]
    return partial(_solve, [job.problem for job in batch], points, resolution, outputs, starts)


def _solve(
    problems: Problems,
    points: list[list[PlaneWave]],
    resolution: Resolution,
    outputs: Outputs,
    starts: dict[Hashable, Start],
) -> list[list[Record]]:
    records = []
    with jax.enable_x64(True), reporting_exhaustion():  # for this call only, so that a shared worker keeps its settings
        for (stack, wave), served in zip(problems, points):
            kind = resolution, layout_of(stack), wave.side
            note_compiled(resolution._plan, stack, wave)
            solution = solution_at(stack, wave, resolution, Request(interior=outputs.interior), starts.pop(kind, None))
            more = outputs.record_of(stack, wave) if solution.error_estimate <= outputs.tol else {}
            records.append([record_of(solution, wave, outputs.per_order) | more for wave in served])
            if solution.error_estimate < 1:
                starts[kind] = solution._start
    return records


def is_spread(executor: Executor | None) -> bool:
    """Return whether tasks run side by side, and not in turn in this thread."""
    return executor is not None or jax.local_device_count() > 1


def local_workers(executor: Executor | None) -> int:
    """Return how many solves at once draw on the memory that `free_bytes` tells of."""
    if isinstance(executor, _Cluster):
        return executor.local_workers()
    if executor is None:
        return jax.local_device_count() if jax.default_backend() == "cpu" else 1
    return int(getattr(executor, "_max_workers", 1))


class _Cluster(Executor):
    """A Dask client as an executor."""

    def __init__(self, client: "distributed.Client") -> None:
        self._client, self._had_workers = client, True
        self.submit = client.get_executor(pure=False).submit  # type: ignore[method-assign]

    def local_workers(self) -> int:
        threads = self._client.nthreads()
        return max(sum(count for address, count in threads.items() if re.search(r"^inproc:|//127\.", address)), 1)

    def watch(self) -> None:
        """Warn each time that the cluster is left with no worker. One that scales itself may yet start some."""
        with contextlib.suppress(OSError):  # if the scheduler is gone, the futures will say so
            had_workers, self._had_workers = self._had_workers, bool(self._client.nthreads())
            if had_workers and not self._had_workers:
                warn("The Dask cluster has no workers, and the sweep waits for one. Start it with `dask worker`.")


def as_executor(executor: "Executor | distributed.Client | None") -> Executor | None:
    """Return the executor of a Dask client, and any other as it is."""
    if executor is not None and hasattr(executor, "get_executor"):
        return _Cluster(cast("distributed.Client", executor))
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(f"`executor` is {executor!r}. Give a concurrent.futures executor, a Dask client or None.")
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
        raise ValueError(
            "This ProcessPoolExecutor forks its workers, and JAX hangs in a forked process. Make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return cast(Executor | None, executor)


def run_tasks(tasks: Iterable[tuple[Batch, Task]], executor: Executor | None) -> Outcomes:
    """Yield each batch with its records, or with the error that stopped it, as it ends."""
    if executor is not None:
        return _on_executor(iter(tasks), executor)
    return _on_devices(tasks) if is_spread(executor) else _here(tasks)


def _here(tasks: Iterable[tuple[Batch, Task]]) -> Outcomes:
    for batch, task in tasks:
        yield batch, _outcome(task)


def _outcome(task: Task) -> list[list[Record]] | BaseException:
    try:
        return task()
    except Exception as error:
        return error


def _on_devices(tasks: Iterable[tuple[Batch, Task]]) -> Outcomes:
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in jax.local_devices():
        idle.put(device)

    def on_idle_device(task: Task) -> list[list[Record]]:
        device = idle.get()
        try:
            with jax.default_device(device):
                return task()
        finally:
            idle.put(device)

    with ThreadPoolExecutor(idle.qsize()) as pool:
        yield from _on_executor(((batch, partial(on_idle_device, task)) for batch, task in tasks), pool)


def _on_executor(tasks: Iterator[tuple[Batch, Task]], executor: Executor) -> Outcomes:
    running: dict[Future, Batch] = {}
    try:
        while True:
            for batch, task in itertools.islice(tasks, _MOST_IN_FLIGHT - len(running)):
                running[_submit(executor, task)] = batch
            if not running:
                return
            # A future that its executor cancels wakes no waiter, so look for those now and then.
            if not wait(running, timeout=1, return_when=FIRST_COMPLETED).done and isinstance(executor, _Cluster):
                executor.watch()
            for future in [future for future in running if future.done()]:
                yield running.pop(future), _outcome(future.result)
    finally:
        for future in running:
            with contextlib.suppress(Exception):  # the executor may be gone, and the first error matters more
                future.cancel()


def _submit(executor: Executor, task: Task) -> Future:
    """Return the task's future. If the executor is broken it fails, so that the finished points are not lost."""
    try:
        return executor.submit(task)
    except Exception as error:
        future: Future = Future()
        future.set_exception(error)
        return future
