"""What the design loop adds to a value with its gradient."""

import time

import jax
import numpy as np
import optax

import qpjax as qp
from benchmarks.cases import Problem
from benchmarks.measure import Run

_BASIS = qp.design.SurfaceBasis(4, scale=0.02, decay=1)


def _splitter(variables: np.ndarray) -> Problem:
    return qp.Stack.optical(3.9, 0.633, [1, 1.46], [_BASIS.surface(variables)]), qp.PlaneWave(polarization="s")


def _coupler(variables: np.ndarray) -> Problem:
    ridges = qp.shapes.lamellar(0.1 * variables[0], period=0.38, slant_deg=10 * variables[1])
    return qp.Stack.optical(0.38, 0.532, [1, 1.9], [ridges]), qp.PlaneWave(polarization="s")


def loop(run: Run, name: str) -> None:
    """Time the steps of Adam, each of which is one evaluation, and then the bare gradient at the last point."""
    build, start = {"splitter": (_splitter, _BASIS.random(0, 0.15)), "coupler": (_coupler, np.array([3.0, 3.0]))}[name]
    objective, seen = qp.design.maximize_order((-1, 0), "transmitted"), []
    options = {"optimizer": optax.adam(0.03), "steps": 2 if run.quick else 12, "tol": run.tol(1e-3)}
    qp.design.run(build, objective, start, **options, callback=lambda one: seen.append((time.perf_counter(), one)))
    times, (*_, last, _) = zip(*seen)
    resolution = last.solution.resolution
    both = jax.jit(jax.value_and_grad(lambda x: objective(qp.solve(*build(x), resolution), x)))
    bare = run.time(lambda: both(last.params))[1]["seconds"]
    run.save(name, modes=resolution.modes, seconds=float(np.median(np.diff(times[:-1]))), bare=bare)
