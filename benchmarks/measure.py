"""Clocks, peak memory, and the record of one job."""

import datetime
import json
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.monitoring
import numpy as np

import qpjax as qp
from benchmarks import cases
from benchmarks.cases import Problem
from qpjax._accuracy.policy import policy_for
from qpjax._io.atomic import atomic_path

VERSION = 1  # of the files of results
_LONG = 4.0  # seconds; a longer call is not repeated
_REPEATS = 5

Figures = dict[str, Any]


def peak_gb() -> float:
    """Return the most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{cores} core{'s' * (cores != 1)} of {name[1] if name else platform.machine()}, "
        f"with JAX {jax.__version__} on the {jax.default_backend().upper()}"
    )


def _covered(spans: list[tuple[float, float]]) -> float:
    """Return the length of a union of intervals."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def planned(problems: list[Problem], tol: float) -> qp.Resolution:
    """Return the resolution at which `choose_resolution` would start, without its trial solves."""
    return policy_for(tol, is_shared=False).planned(jax.device_get(problems))


class Run:
    """One job: it times calls, and saves its rows of results. Making one sets JAX up for the process."""

    def __init__(self, path: Path, quick: bool, budget: float) -> None:
        self.path, self.quick, self.budget = path, quick, budget
        self._rows: dict[str, Figures] = {}
        self._compiling: list[tuple[float, float]] = []
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_cpu_enable_async_dispatch", False)  # so that nothing runs while JAX compiles
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):  # tracing, lowering, and compiling or loading from the cache
            self._compiling.append((start, end))

    def save(self, name: str, **figures: Any) -> None:
        """Add figures to a row, and write the file."""
        self._rows.setdefault(name, {}).update(figures)
        record = {"version": VERSION, "machine": _machine(), "date": str(datetime.date.today()), "rows": self._rows}
        with atomic_path(self.path) as temporary:
            temporary.write_text(json.dumps(record, indent=1), encoding="utf-8")
        shown = (f"{key}={value:.3g}" for key, value in figures.items() if isinstance(value, int | float))
        print(f"  {name}:", *shown, flush=True)

    def problem(self, problem: Problem) -> Problem:
        return cases.toy(problem) if self.quick else problem

    def tol(self, tol: float) -> float:
        return 1e-2 if self.quick else tol

    def ladder(self, rungs: list) -> list:
        return rungs[:1] if self.quick else rungs

    def time(self, call: Callable[[], Any], again: Callable[[Any], Any] | None = None) -> tuple[Any, Figures]:
        """Return a call's result, the seconds of the first call and of compiling in it, and those of a compiled call.

        The last is the best of a few repeats, which may be given as `again(result)`.
        Without that, a long call is made only once.
        """
        self._compiling.clear()
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        first, compiling, repeats = time.perf_counter() - start, _covered(self._compiling), []
        while (again and not repeats) or (first - compiling + sum(repeats) < _LONG and len(repeats) < _REPEATS):
            start = time.perf_counter()
            jax.block_until_ready(again(result) if again else call())
            repeats.append(time.perf_counter() - start)
        return result, {"first": first, "compiling": compiling, "seconds": min(repeats, default=first - compiling)}

    def solve(
        self, problem: Problem, resolution: qp.Resolution | None = None, tol: float = 1e-6, interior: bool = True
    ) -> tuple[qp.Solution, Figures]:
        """Return a solution, with the times of `time` and what else every table needs."""
        options = {"interior": interior, "progress": False}

        def first() -> qp.Solution:
            chosen = resolution or qp.choose_resolution(*problem, tol=self.tol(tol), **options)
            return qp.solve(*problem, chosen, **options)

        solution, figures = self.time(first, lambda found: qp.solve(*problem, found.resolution, **options))
        figures |= {"peak_gb": peak_gb(), "modes": solution.resolution.modes}
        figures |= {"estimate": float(solution.error_estimate), "flux_error": float(solution.flux_error)}
        return solution, figures | ({} if resolution else {"tol": self.tol(tol)})

    def value(self, problem: Problem, resolution: qp.Resolution) -> Figures:
        """Time the reflectance under `jit`, which drops the error estimate and any second polarisation."""
        value = jax.jit(lambda *problem: qp.solve(*problem, resolution, progress=False).reflectance)
        return {"value_seconds": self.time(lambda: value(*problem))[1]["seconds"]}

    def gradient(self, problem: Problem, resolution: qp.Resolution) -> tuple[Any, Figures]:
        """Time the reflectance with its gradient by every shape, and for scalar waves every height and wavenumber."""
        stack, wave = jax.device_get(problem)
        faces = stack.interfaces
        fixed = {name: np.array([getattr(face, name) for face in faces]) for name in ("z", "cos", "sin")}
        fixed["k"] = np.asarray(stack.wavenumbers).real

        def reflectance(varied: dict) -> jax.Array:
            p = fixed | varied
            built = [qp.Surface(z, faces[0].orders, cos, sin) for z, cos, sin in zip(p["z"], p["cos"], p["sin"])]
            if stack.is_optical:
                changed = qp.Stack.optical(stack.period, stack.wavelength, stack.indices, built)
            else:
                changed = qp.Stack(stack.period, p["k"], built)
            return qp.solve(changed, wave, resolution, progress=False).reflectance

        both = jax.jit(jax.value_and_grad(reflectance))
        varied = {name: fixed[name] for name in (("cos", "sin") if stack.is_optical else fixed)}
        (_, gradient), figures = self.time(lambda: both(varied))
        if not all(np.isfinite(part).all() for part in gradient.values()):
            raise ArithmeticError(f"The gradient is not finite: {gradient}")
        return gradient, {f"gradient_{key}": value for key, value in (figures | {"peak_gb": peak_gb()}).items()}
