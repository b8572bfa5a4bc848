"""Where the time goes, how it grows with the layers, and what each feature costs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from qpjax._core import block_lu
from qpjax._layer.ports import curved_port
from qpjax._layer.potentials import Correction, Pairing, potential_block
from qpjax._periodize.proxies import far_field
from qpjax._system.curved import CurvedChain, far_fields
from qpjax._system.row import dense
from qpjax._system.spans import spans_of

import qpjax as qp
from benchmarks import cases
from benchmarks.measure import Run, planned
from qpjax._solver.model import Model, model_of


def _random_like(shapes: Any) -> Any:
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: jnp.asarray(rng.normal(size=leaf.shape).astype(leaf.dtype)), shapes)


def _first_row(model: Model) -> Any:
    spans = spans_of(model)
    return CurvedChain(model, far_fields(model), spans.links, spans.coarse_links).rows(jnp.zeros((), int))[0]


def _stage_times(run: Run, problem: cases.Problem, resolution: qp.Resolution) -> Iterator[tuple[str, float]]:
    """Yield the seconds of one call of each stage, compiled by itself. Dense algebra runs on random blocks."""

    def timed(function: Any, *inputs: Any) -> tuple[Any, float]:
        result, figures = run.time(partial(jax.jit(function), *inputs))
        return result, figures["seconds"]

    model, seconds = timed(partial(model_of, settings=resolution._settings), *problem)
    yield "set-up", seconds
    cell, medium, face = model.cell, model.medium(1), model.face(0)
    far, seconds = timed(far_field, cell, medium)
    yield "proxy fit", seconds
    pairing = Pairing(medium, far, face, face, jnp.array(True), jnp.array(int(Correction.ZETA)))
    yield "potential block", timed(partial(potential_block, corrections=frozenset([Correction.ZETA])), cell, pairing)[1]
    yield "port", timed(partial(curved_port, indices=cell.mesh.channels), cell, face, -1.0, model.orders_of(1))[1]
    row = _random_like(jax.eval_shape(_first_row, model))
    blocks, seconds = timed(partial(dense, physics=model.layout.physics), row)
    yield "interface conditions", seconds
    below = jax.jit(block_lu.eliminate)(blocks, block_lu.placeholder(blocks), True)
    yield "LU step", timed(block_lu.eliminate, blocks, below, False)[1]


def stages(run: Run, job: str) -> None:
    problem = run.problem(cases.table(int(job)))
    solution, figures = run.solve(problem)
    run.save(job, **figures)
    run.save(job, **run.gradient(problem, solution.resolution)[1])
    for stage, seconds in _stage_times(run, problem, solution.resolution):
        run.save(job, **{stage: seconds})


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
    count, solution = 10 if run.quick else 200, qp.solve(*problem, resolution)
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
        seconds = run.solve(light, solution.resolution)[1]["seconds"]
        yield f"light_{count}", seconds, scalar["seconds"]
        yield f"light_gradient_{count}", run.gradient(light, solution.resolution)[1]["gradient_seconds"], seconds
