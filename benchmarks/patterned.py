"""Pillars and pixel maps: against fmmax, as a library, and in wide cells."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy import ndimage

import qpjax as qp
from benchmarks.cases import Problem
from benchmarks.measure import Run, peak_gb, planned
from qpjax._solution.assemble import solution_at
from qpjax._solver.task import Request

# The wavelength, the period, the height and the substrate; the pillar's index and its outline.
_PILLARS = {
    "silicon_disc": ((1.55, 0.8, 0.5, 1.45), 3.48, {"circle": (0, 0, 0.25)}),
    "titania_fin": ((0.532, 0.35, 0.6, 1.46), 2.4, {"rectangle": (0, 0, 0.25, 0.09)}),
    "gold_disc": ((0.8, 0.3, 0.04, 1.5), 0.16 + 5.1j, {"circle": (0, 0, 0.07)}),
}
_TERMS = [100, 200, 400, 600, 900]
_BLOBS = 9  # patterns, since on any one the error of either solver may pass through zero
_PIXELS = 700  # each way, of fmmax's cell


def _on_glass(wavelength: float, period: object, height: float, substrate: float, parts: list) -> Problem:
    faces = qp.shapes.planes([height])
    stack = qp.Stack.optical(period, wavelength, [1, 1, substrate], faces, inclusions=parts)
    return stack, qp.PlaneWave(polarization="p")


def _specular(solution: qp.Solution) -> np.ndarray:
    return np.array([side.jones((0, 0), basis="xy")[0, 0] for side in (solution.reflected, solution.transmitted)])


def pillars(run: Run, name: str) -> None:
    """Refine fmmax until its amplitudes are within 1e-3, or its next solve would take a tenth of the budget."""
    from benchmarks.staircase import PatternedLayer

    cell, index, outline = _PILLARS[name]
    problem = _on_glass(*cell, [qp.Pillar(1, index, **outline)])
    wanted = _specular(qp.solve(*problem, tol=run.tol(1e-4), progress=False))
    for tol in run.ladder([1e-2, 1e-3]):
        solution, figures = run.solve(problem, tol=tol)
        error = abs(_specular(solution) - wanted).max()
        run.save(f"{name}, qpjax at {tol}", solver="qpjax", pillar=name, **figures, error=error)
    [(kind, (_, _, *sizes))], (x, y) = outline.items(), ((np.indices((_PIXELS,) * 2) + 0.5) / _PIXELS - 0.5) * cell[1]
    is_inside = np.hypot(x, y) < sizes[0] if kind == "circle" else (2 * abs(x) < sizes[0]) & (2 * abs(y) < sizes[1])
    for terms in run.ladder(_TERMS):
        layer = PatternedLayer(problem[0], terms)
        found, figures = run.time(partial(jax.jit(layer.specular), np.where(is_inside, index**2, 1 + 0j)))
        error = float(abs(found - wanted).max())
        run.save(f"{name}, fmmax at {terms}", solver="fmmax", pillar=name, terms=terms, **figures, error=error)
        if error <= 1e-3 or 3 * figures["seconds"] > run.budget / 10:
            break


def library(run: Run, _: str) -> None:
    """Sweep the diameter of a silicon disc and the wavelength."""
    build = lambda diameter, wavelength: _on_glass(
        wavelength, 0.8, 0.5, 1.45, [qp.Pillar(1, 3.48, circle=(0, 0, diameter / 2))]
    )
    axes = {"diameter": run.ladder(list(np.linspace(0.2, 0.6, 50))), "wavelength": np.linspace(1.5, 1.6, 5)}
    start = time.perf_counter()
    found = qp.sweep(build, axes, tol=run.tol(1e-3), progress=False)
    figures = {"seconds": time.perf_counter() - start, "estimate": float(found.error_estimate.max())}
    run.save("library", points=found.failed.size, failed=int(found.failed.sum()), **figures, peak_gb=peak_gb())


def _blobs(seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=(118, 45))
    return 1.0 * (ndimage.gaussian_filter(noise + noise[:, ::-1], 5, mode="wrap") > 0)


def metagrating(run: Run, _: str) -> None:
    """Time the efficiency of order (1, 0) with its gradient by every pixel, on seeded random blobs of silicon."""
    from benchmarks.staircase import PatternedLayer

    fills, period = list(map(_blobs, run.ladder(list(range(_BLOBS))))), (1.05 / np.sin(np.radians(50)), 0.525)
    faces, wave = qp.shapes.planes([0.325]), qp.PlaneWave(polarization="p")
    stack = lambda fill: qp.Stack.optical(period, 1.05, [1.45, 1, 1], faces, inclusions=[qp.Pattern(1, 3.45, fill)])

    def ours(modes: int) -> tuple[str, Callable]:
        resolution = planned([(stack(fills[0]), wave)], 0.1)
        while resolution.modes < modes and not run.quick:
            resolution = resolution.refined()
        request = Request(other_polarization=False, estimate=False)
        efficiency = lambda fill: solution_at(stack(fill), wave, resolution, request).transmitted.efficiency((1, 0))
        return f"qpjax, {resolution.modes:,} modes", efficiency

    layer = PatternedLayer(stack(fills[0]), 45 if run.quick else 400)
    theirs = lambda fill: layer.efficiency((1 + 2.45 * fill.repeat(2, 0).repeat(2, 1)) ** 2 + 0j, (1, 0))
    wanted = np.array(list(map(ours(1.5 * fills[0].size)[1], fills)))
    for name, function in [("fmmax, 400 terms", theirs), *map(ours, run.ladder([400, 1000, 2000]))]:
        both = jax.jit(jax.value_and_grad(function))
        (first, _), figures = run.time(partial(both, fills[0]))
        errors = abs(np.array([first, *(both(fill)[0] for fill in fills[1:])]) - wanted)
        run.save(name, solver=name, **figures, median=np.median(errors), error=errors.max())


def lens(run: Run, job: str) -> None:
    """Solve a square of titania pillars of random diameters, 0.6 wavelengths apart."""
    count, pitch = 1 if run.quick else int(job), 0.6 * 0.532
    radii = np.random.default_rng(0).uniform(0.15, 0.38, (count, count)) * pitch
    parts = [qp.Pillar(1, 2.4, circle=(i * pitch, j * pitch, radius)) for (i, j), radius in np.ndenumerate(radii)]
    start = time.perf_counter()
    solution = qp.solve(*_on_glass(0.532, count * pitch, 0.6, 1.46, parts), tol=3e-2)
    figures = {"estimate": float(solution.error_estimate), "seconds": time.perf_counter() - start}
    run.save(job, unknowns=solution.resolution.unknowns, **figures, peak_gb=peak_gb())
