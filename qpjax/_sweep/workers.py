"""Where the solves run: in this thread, on the local devices, or on an executor."""

import contextlib
import itertools
import queue
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import jax.experimental

from qpjax._answer import answer
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution
from qpjax._sweep.jobs import Job
from qpjax._sweep.reading import Reading, read

_MOST_IN_FLIGHT = 2048

Task = Callable[[], list[Reading]]
Outcomes = Generator[tuple[Job, list[Reading] | BaseException], None, None]


def task_for(job: Job, resolution: Resolution, interior: bool) -> Task:
    """Return a picklable call that gives a reading for each of the job's points."""
    return partial(_solve, job.stack, job.wave, list(job.points.values()), resolution, interior)


def _solve(
    stack: Stack, wave: PlaneWave, waves: list[PlaneWave], resolution: Resolution, interior: bool
) -> list[Reading]:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where older versions of JAX have it
    with home.enable_x64(True):  # for this call only, so that a shared worker keeps its settings
        solution = answer(stack, wave, resolution, interior)
        return [read(solution, each) for each in waves]


def as_executor(executor: Any) -> Executor | None:
    """Return the executor of a Dask client, and any other as it is."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(f"`executor` is {executor!r}. Give a concurrent.futures executor, a Dask client or None.")
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
        raise ValueError(
            "This ProcessPoolExecutor forks its workers, and JAX hangs in a forked process. Make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return executor


def run_tasks(tasks: Iterable[tuple[Job, Task]], executor: Executor | None) -> Outcomes:
    """Yield each job with its readings, or with the error that stopped it, as it ends."""
    if executor is not None:
        return _on_executor(iter(tasks), executor)
    return _on_devices(tasks) if jax.local_device_count() > 1 else _here(tasks)


def _here(tasks: Iterable[tuple[Job, Task]]) -> Outcomes:
    for job, task in tasks:
        yield job, _outcome(task)


def _outcome(task: Task) -> list[Reading] | BaseException:
    try:
        return task()
    except Exception as error:
        return error


def _on_devices(tasks: Iterable[tuple[Job, Task]]) -> Outcomes:
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in jax.local_devices():
        idle.put(device)

    def on_idle_device(task: Task) -> list[Reading]:
        device = idle.get()
        try:
            with jax.default_device(device):
                return task()
        finally:
            idle.put(device)

    with ThreadPoolExecutor(idle.qsize()) as pool:
        yield from _on_executor(((job, partial(on_idle_device, task)) for job, task in tasks), pool)


def _on_executor(tasks: Iterator[tuple[Job, Task]], executor: Executor) -> Outcomes:
    running: dict[Future, Job] = {}
    try:
        while True:
            for job, task in itertools.islice(tasks, _MOST_IN_FLIGHT - len(running)):
                running[_submit(executor, task)] = job
            if not running:
                return
            # A future that its executor cancels wakes no waiter, so look for those now and then.
            wait(running, timeout=1, return_when=FIRST_COMPLETED)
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
