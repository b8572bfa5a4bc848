"""Error against time, for qpjax and for its peers: the paper's scheme as printed, and fmmax."""

import time
from functools import partial

import jax
import numpy as np

import qpjax as qp
from benchmarks import cases
from benchmarks.measure import Figures, Run, peak_gb

# The last are the paper's own. In the others P, Mw and K are cut to what the quadrature's error leaves worth having.
_PUBLISHED_SIZES = [
    {"N": 24**2, "P": 600, "Mw": 12**2, "K": 7},
    {"N": 32**2, "P": 1000, "Mw": 14**2, "K": 7},
    {"N": 44**2, "P": 1300, "Mw": 16**2, "K": 8},
    {"N": 60**2, "P": 2380, "Mw": 20**2, "K": 10},
]

_FORMULATION = "FFT"  # the most accurate in the section `formulations`, and the least work
_FMMAX_SIZES = [(45, 12), (97, 24), (145, 24), (193, 32), (293, 40), (437, 56), (621, 72)]  # terms and slices
_RIDGE_SIZES = [(11, 8), (21, 16), (31, 32), (41, 64), (61, 96), (81, 128), (121, 192), (161, 256), (241, 384)]
_UPRIGHT_SIZES = [(terms, 1) for terms in (21, 41, 81, 161, 321, 481, 641, 961)]
_LARGEST_GRADIENT = 200  # terms; its tape takes some GB


def published(run: Run, job: str) -> None:
    problem, wanted = cases.table(1), cases.reference("table_1")
    if job == "qpjax":
        for tol in run.ladder([1e-2, 1e-4, 1e-5, 1e-6, 1e-8]):
            solution, figures = run.solve(problem, tol=tol)
            run.save(f"qpjax at {tol}", solver=job, **figures, error=cases.error(solution, wanted))
        return
    for sizes in run.ladder(_PUBLISHED_SIZES):
        result, figures = run.time(partial(qp.published.solve, *problem, **sizes))
        error = max(abs(getattr(result, side)[m, n] - value) for (side, m, n), value in wanted.items())
        figures |= {"error": error, "flux_error": result.flux_error, "peak_gb": peak_gb()}
        run.save(f"N={sizes['N']}, P={sizes['P']}", solver=job, **sizes, **figures)


def _staircase(run: Run, terms: int, slices: int, formulation: str, gradient: bool = False) -> Figures:
    """Return fmmax's time and errors; or its time for the s reflectance with its gradient, and that gradient."""
    from benchmarks.staircase import Staircase  # it needs fmmax, which the other sections do not

    model = Staircase(cases.dielectric_crossed(), terms, slices, formulation)
    if gradient:
        both = jax.jit(jax.value_and_grad(lambda shape: model.efficiencies(shape)[0, :, 0].sum()))
        (_, found), figures = run.time(lambda: both(model.shape))
        return {"gradient_seconds": figures["seconds"], "gradient": np.ravel(found).tolist()}
    efficiencies, figures = run.time(partial(jax.jit(model.efficiencies), model.shape))
    for column, polarization in enumerate("sp"):
        figures[f"error_{polarization}"] = max(
            abs(float(efficiencies[cases.SIDES.index(side), model.orders.index([m, n]), column]) - value)
            for (side, m, n), value in cases.reference(f"dielectric_crossed_{polarization}").items()
        )
    return figures | {"terms": len(model.orders), "slices": slices, "formulation": formulation}


def formulations(run: Run, _: str) -> None:
    """Try one of each kind that fmmax has. Of each vector kind, that is the cheaper `_FOURIER` variant."""
    for name in run.ladder(["FFT", "POL_FOURIER", "NORMAL_FOURIER", "JONES_FOURIER", "JONES_DIRECT_FOURIER"]):
        run.save(name, **_staircase(run, *_FMMAX_SIZES[0 if run.quick else 1], name))


def _ours(run: Run) -> None:
    problem = cases.dielectric_crossed()
    for rung, tol in enumerate(run.ladder([1e-2, 1e-4, 1e-7, 1e-8])):
        solution, figures = run.solve(problem, tol=tol)
        errors = {
            f"error_{p}": cases.error(
                solution.for_polarization(p), cases.reference(f"dielectric_crossed_{p}"), "efficiency"
            )
            for p in "sp"
        }
        run.save(f"qpjax at {tol}", solver="qpjax", **figures, **errors)
        if rung == 0:
            gradient, figures = run.gradient(problem, solution.resolution)
            run.save(f"qpjax at {tol}", **figures, gradient=np.ravel([gradient["cos"], gradient["sin"]]).tolist())
        if max(errors.values()) <= 1e-8:
            break


def _theirs(run: Run) -> None:
    """Refine until both errors are below 1e-3, or the next size would overrun the budget. Then time one gradient."""
    start, done = time.perf_counter(), {}
    for terms, slices in run.ladder(_FMMAX_SIZES):
        if done:
            last = list(done.values())[-1]
            expected = last["compiling"] + last["seconds"] * (terms / last["terms"]) ** 2.5 * slices / last["slices"]
            if max(last["error_s"], last["error_p"]) <= 1e-3 or time.perf_counter() - start + expected > run.budget:
                break
        done[terms, slices] = _staircase(run, terms, slices, _FORMULATION)
        run.save(f"fmmax at {terms}", solver="fmmax", budget=run.budget, **done[terms, slices])
    cheap = [size for size, row in done.items() if size[0] <= _LARGEST_GRADIENT and row["seconds"] < run.budget / 12]
    terms, slices = max(cheap, default=min(done))
    run.save(f"fmmax at {terms}", **_staircase(run, terms, slices, _FORMULATION, gradient=True))


def fmmax(run: Run, job: str) -> None:
    (_ours if job == "qpjax" else _theirs)(run)


def wide(run: Run, _: str) -> None:
    """Solve a cell four wavelengths wide by both. Errors are differences from qpjax at 1e-6."""
    from benchmarks.staircase import Staircase

    problem = cases.diffuser(2 if run.quick else 4, is_light=True)
    finest = jax.device_get(qp.solve(*problem, tol=run.tol(1e-6), progress=False))
    sides = {side: getattr(finest, side) for side in cases.SIDES}
    wanted = {(side, *order): float(waves.efficiency(order)) for side, waves in sides.items() for order in waves.orders}
    for tol in run.ladder([1e-2, 1e-4]):
        solution, figures = run.solve(problem, tol=tol)
        error = cases.error(solution, wanted, "efficiency")
        run.save(f"qpjax, `tol` {tol:g}", solver="qpjax", **figures, error=error)
    for terms, slices in run.ladder([(150, 8), (250, 12), (400, 16)]):
        model = Staircase(problem, terms, slices, _FORMULATION)
        found, figures = run.time(partial(jax.jit(model.efficiencies), model.shape))
        places = {(side, *order): (j, i, 0) for j, side in enumerate(sides) for i, order in enumerate(model.orders)}
        error = max(abs((float(found[places[key]]) if key in places else 0) - value) for key, value in wanted.items())
        run.save(f"fmmax, {len(model.orders)} terms, {slices} slices", solver="fmmax", **figures, error=error)


def corners(run: Run, name: str) -> None:
    """Refine fmmax until it reaches 1e-4, or its next solve would take a tenth of the budget."""
    from benchmarks.staircase import RidgeStaircase

    problem, wanted, is_p = cases.grating(name), cases.reference(name), name.endswith("p")
    for tol in run.ladder([1e-2, 1e-3, 1e-4, 1e-6]):
        solution, figures = run.solve(problem, tol=tol)
        error = cases.error(solution, wanted, "efficiency")
        run.save(f"{name}, qpjax at {tol}", solver="qpjax", grating=name, **figures, error=error)
    for terms, slices in run.ladder(_UPRIGHT_SIZES if name.startswith("lamellar") else _RIDGE_SIZES):
        model = RidgeStaircase(problem, terms, slices, "POL_FOURIER" if is_p else "FFT")  # Li's rules, or Laurent's
        found, figures = run.time(partial(jax.jit(model.efficiencies), model.shape))
        error = max(
            abs(float(found[cases.SIDES.index(side), model.orders.index([m, n]), int(is_p)]) - value)
            for (side, m, n), value in wanted.items()
        )
        sizes = {"terms": terms, "slices": slices}
        run.save(f"{name}, fmmax at {terms}", solver="fmmax", grating=name, **sizes, **figures, error=error)
        if error <= 1e-4 or 3 * figures["seconds"] > run.budget / 10:
            break
