"""Slanted ridges that couple green light into a waveguide, over ±10°, in s and p, despite errors of shape."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, PERIOD, INDEX, ORDER = 532.0, 380.0, 1.9, (-1, 0)  # nanometres; that order is guided at every angle
DESIGNED, JUDGED = ([0.0], [0.0, 5.0]) if study.quick else ([-10.0, 0.0, 10.0], np.linspace(-10, 10, 21))
ERRORS = list(itertools.product((-5, 5), (-5, 5), (-1, 1)))[: 1 if study.quick else None]  # depth, width, slant
UNITS = {"depth": 100.0, "width": 50.0, "slant_deg": 10.0, "taper_deg": 5.0}  # of the variables
LOWER = {"depth": 1.0, "width": 1.6, "slant_deg": 0.0, "taper_deg": 0.0}
UPPER = {"depth": 5.0, "width": 6.0, "slant_deg": 5.5, "taper_deg": 2.0}
STEPS = 1 if study.quick else 12


def coupler(variables, polar_deg=0.0, errors=(0, 0, 0)):
    """A variable that is left out is zero, so a depth and a width alone give an upright binary grating."""
    shape = {name: unit * variables.get(name, 0.0) for name, unit in UNITS.items()}
    ridges = qp.shapes.lamellar(
        shape["depth"] + errors[0],
        period=PERIOD,
        duty=(shape["width"] + errors[1]) / PERIOD,
        slant_deg=shape["slant_deg"] + errors[2],
        wall_deg=90 - shape["taper_deg"],
    )
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [1.0, INDEX], [ridges], unit="nm")
    return stack, qp.PlaneWave(polar_deg=polar_deg, polarization="unpolarized")


def build(variables, angles=DESIGNED):
    return [coupler(variables, angle, errors) for angle in angles for errors in ERRORS]


def coupled(solutions):
    return jnp.array([[one.for_polarization(p).transmitted.efficiency(ORDER) for p in "sp"] for one in solutions])


def designed(starts):
    """Return the best result from these starts, and its efficiencies by angle, error of shape and polarisation."""
    bounds = [{name: bound[name] for name in starts[0]} for bound in (LOWER, UPPER)]
    options = {"optimizer": optax.lbfgs(), "steps": STEPS, "tol": 1e-2, "bounds": bounds}
    best, *_ = qp.design.run_starts(build, objective, starts, limits=[qp.design.min_feature(50.0)], **options)
    solutions = [qp.solve(*problem, best.solution[0].resolution) for problem in build(best.params, JUDGED)]
    shares = np.reshape(coupled(solutions), (len(JUDGED), -1, 2))
    shape = ", ".join(f"{name} {UNITS[name] * value:.1f}" for name, value in best.params.items())
    error = max(solution.error_estimate for solution in solutions)
    print(f"{shape}: at worst {shares.min():.2%}, and {shares.mean():.2%} on average (error estimate {error:.0e})")
    return best, shares


objective = qp.design.worst_case(
    lambda solution, _: jnp.logaddexp(*-coupled([solution])[0] / 0.005) * 0.005, softness=0.005
)
result, slanted = designed([{"depth": 3.0, "width": 3.8, "slant_deg": 3.0, "taper_deg": 0.4}])
_, upright = (None, slanted) if study.quick else designed([{"depth": d, "width": 3.4} for d in (2.2, 3.6)])

stack, wave = coupler(result.params)
left, middle, right = study.panels(3)
qp.plot.section(stack, ax=left)
curves = {f"slanted, {p}": slanted[..., j].min(axis=1) for j, p in enumerate("sp")}
curves |= {f"upright, {p}": upright[..., j].min(axis=1) for j, p in enumerate("sp")}
qp.plot.spectrum(JUDGED, curves, xlabel="polar angle (degrees)", ax=middle)
middle.set(ylabel="efficiency at the worst error of shape", ylim=(0, 1))
qp.plot.history(result, ax=right)
study.save(stack, wave)
