"""Where the time goes, how it grows with the layers, and what each feature costs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import qpjax as qp
from benchmarks import cases
from benchmarks.measure import Run, planned
from qpjax._solver.driver import answer_to, cold_start
from qpjax._solver.equations import equations_of
from qpjax._solver.task import Request, task_of


def _stage_times(run: Run, problem: cases.Problem, resolution: qp.Resolution) -> dict[str, float]:
    """Return the seconds of each stage of one solve, and the steps of GMRES."""
    times = {}

    def timed(name: str, stage: Any, *inputs: Any) -> Any:
        result, figures = run.time(partial(stage, *inputs))
        times[name] = figures["seconds"]
        return result

    task = task_of(resolution._plan, *problem, Request())
    equations = timed("tables and stencils", equations_of, task.model, False)
    shared = timed("preconditioner", equations.preconditioners), task.residual, 1.0
    return {
        "steps": int(timed("GMRES", answer_to, equations, shared, task.excitations[0], cold_start(task)[0]).steps)
    } | times


def stages(run: Run, job: str) -> None:
    problem = run.problem(cases.table(int(job)))
    solution, figures = run.solve(problem)
    run.save(job, **figures, **_stage_times(run, problem, solution.resolution))
    run.save(job, **run.value(problem, solution.resolution), **run.gradient(problem, solution.resolution)[1])


def width(run: Run, job: str) -> None:
    problem = run.problem(cases.diffuser(int(job)))
    solution, figures = run.solve(problem, tol=1e-4)
    run.save(job, **figures, **_stage_times(run, problem, solution.resolution))


def scaling(run: Run, job: str) -> None:
    problem = run.problem(cases.table(int(job), (3.0, 4.0), 0.05))
    run.save(job, **run.solve(problem, planned([problem], run.tol(1e-5)), interior=False)[1])


def ratios(run: Run, job: str) -> None:
    """Save pairs of times, each pair from one process."""
    problem = run.problem(cases.table(1))
    solution, lone = run.solve(problem)
    for name, seconds, base in globals()[f"_{job}"](run, problem, solution.resolution):
        run.save(name, seconds=seconds, base=base or lone["seconds"])


Pairs = Iterator[tuple[str, float, float | None]]  # a name, its seconds, and its base's if that is not the lone solve


def _shapes(run: Run, *_: Any) -> Pairs:
    for case in (cases.ridges, cases.thin_coatings, cases.on_mirror):
        yield case.__name__, run.solve(run.problem(case()))[1]["seconds"], None


def _field(run: Run, problem: cases.Problem, resolution: qp.Resolution) -> Pairs:
    count, solution = 10 if run.quick else 200, qp.solve(*problem, resolution, progress=False)
    x, z = np.meshgrid(np.linspace(0, 1, count), np.linspace(-0.5, 0.5, count))
    points = np.stack([x, np.full_like(x, 0.1), z], axis=-1)
    yield "field_cut", run.time(lambda: solution.field(points))[1]["seconds"], None


def _sweep(run: Run, problem: cases.Problem, _: qp.Resolution) -> Pairs:
    angles = np.linspace(20, 30, 12)
    build = lambda polar: (problem[0], qp.PlaneWave(polar_deg=polar, azimuth_deg=45))
    sweep = lambda: qp.sweep(build, {"polar": angles}, tol=run.tol(1e-6), progress=False).reflectance.values
    if not np.isfinite(sweep()).all():  # this call also pays for importing xarray
        raise ArithmeticError("A point of the sweep failed.")
    yield "sweep_point", run.time(sweep)[1]["seconds"] / len(angles), None


def _light(run: Run, *_: Any) -> Pairs:
    for count in run.ladder([1, 10]):
        problem = run.problem(cases.table(count))
        solution, scalar = run.solve(problem)
        light = cases.as_light(problem)
        yield f"light_{count}", run.solve(light, solution.resolution)[1]["seconds"], scalar["seconds"]
