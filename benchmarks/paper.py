"""The computations of the paper's section on numerical results."""

import jax
import numpy as np
import xarray

import qpjax as qp
from benchmarks import cases, pictures
from benchmarks.measure import Figures, Run

_CHECKED_ANGLES = (0.0, 0.2, 0.6, 1.0, 1.4)  # radians; the spectrum has reference values at these


def _error(run: Run, solution: qp.Solution, wanted: dict) -> Figures:
    """Return the error, unless a toy stood in for the problem that has these answers."""
    return {} if run.quick else {"error": cases.error(solution, wanted)}


def convergence(run: Run, job: str) -> None:
    """Solve the two-layer problem ever more finely. The level interface takes the resolutions of the shallow one."""
    height, name = (0.5, "two_layer_deep") if job == "deep" else (0.2, "two_layer")
    for tol in run.ladder([1e-2, 1e-4, 1e-7] if job == "deep" else [1e-3, 1e-6, 1e-10]):
        solution, figures = run.solve(run.problem(cases.two_layer(height)), tol=tol)
        run.save(f"{height} at {tol}", height=height, **figures, **_error(run, solution, cases.reference(name)))
        if job == "shallow":
            level = cases.two_layer(0.0)
            solution, figures = run.solve(run.problem(level), solution.resolution)
            run.save(f"0 at {tol}", height=0.0, **figures, **_error(run, solution, cases.fresnel(level)))


def table(run: Run, job: str) -> None:
    solution, figures = run.solve(run.problem(cases.table(int(job))))
    run.save(job, **figures, **_error(run, solution, cases.reference(f"table_{job}")))


def layers(run: Run, job: str) -> None:
    problem = run.problem(cases.hundred_and_one())
    solution, figures = run.solve(problem)
    unknowns = 2 * solution.resolution.modes * len(problem[0].interfaces)
    run.save(job, **figures, **_error(run, solution, cases.reference("101_layers")), unknowns=unknowns)
    run.save(job, **run.gradient(problem, solution.resolution)[1])
    fixed = jax.tree.map(lambda leaf: leaf, solution)  # a copy never solves again, more finely, for its fields
    pictures.outer_fields(fixed, problem[0], 8 if run.quick else 1, run.path.with_name("layers.png"))


def wood_anomalies(top: float, k: float) -> list[float]:
    """Return the polar angles, at azimuth 0 on a unit cell, at which an order grazes in a layer of wavenumber k."""
    m, n = 2 * np.pi * (np.indices((21, 21)).reshape(2, -1) - 10)
    m, along = m[abs(n) <= k], np.sqrt(k**2 - n[abs(n) <= k] ** 2)
    sines = np.unique((np.concatenate([along - m, -along - m]) / top).round(9))
    return np.degrees(np.arcsin(sines[(sines >= 0) & (sines < 1)])).tolist()


def _swept_error(point: xarray.Dataset, wanted: dict[tuple[str, int, int], complex]) -> float:
    """Return `cases.error` for one point of a sweep, which holds no amplitude for an order that nothing couples to."""

    def amplitude(side: str, m: int, n: int) -> complex:
        both = (point[f"{side}_amplitude_real"] + 1j * point[f"{side}_amplitude_imag"]).reindex(
            order_m=[m], order_n=[n]
        )
        return both.fillna(0).item()

    return max(abs(amplitude(*key) - value) for key, value in wanted.items())


def spectra(run: Run, job: str) -> None:
    """Sweep the angle from 0 to 89 degrees. Negative angles give the mirror image."""
    stack = run.problem(cases.eleven_layers(flat=job == "flat"))[0]
    angles = np.linspace(0, 1.55, 3 if run.quick else 621 if job == "flat" else 156).round(6)
    build = lambda polar: (stack, qp.PlaneWave(polar_rad=polar))
    data, times = run.time(lambda: qp.sweep(build, {"polar": angles}, tol=run.tol(1e-4), progress=False))
    if data.failed.any():
        raise ArithmeticError("A point of the sweep failed.")
    names = ("reflectance", "transmittance", "flux_error", "error_estimate")
    curves = {name: data[name].values.tolist() for name in names}
    top, inner = np.asarray(stack.wavenumbers).real[:2]
    anomalies = {"outer": wood_anomalies(top, top), "inner": wood_anomalies(top, inner)}
    run.save(job, **times, **curves, polar_deg=np.degrees(angles).tolist(), anomalies=anomalies)
    if job == "corrugated" and not run.quick:
        errors = (_swept_error(data.sel(polar=a), cases.reference(f"spectra_{a}")) for a in _CHECKED_ANGLES)
        run.save(job, error=max(errors))
