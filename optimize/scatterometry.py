"""Scatterometry: recover a grating's hidden profile and index from noisy efficiencies, with standard errors."""

import jax.numpy as jnp
import numpy as np
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, PERIOD, NOISE = 0.633, 1.0, 5e-4  # lengths in micrometres; the noise is in each efficiency
ANGLES = [10, 50] if study.quick else [0, 10, 30, 40, 50, 60]
# Efficiencies do not change when a grating slides sideways, so the first harmonic has no sine.
HIDDEN = {"cos 1": 0.080, "cos 2": -0.015, "sin 2": 0.020, "cos 3": 0.005, "index": 1.52}
GUESS = {"cos 1": 0.070, "cos 2": -0.005, "sin 2": 0.010, "cos 3": 0.000, "index": 1.45}
TOL = 1e-2 if study.quick else 1e-4


def build(params):
    cos, sin = [params[f"cos {m}"] for m in (1, 2, 3)], [0.0, params["sin 2"], 0.0]
    profile = qp.Surface(0.0, [(1, 0), (2, 0), (3, 0)], cos=cos, sin=sin)
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [1.0, params["index"]], [profile])
    return [(stack, qp.PlaneWave(polar_deg=angle, polarization="s")) for angle in ANGLES]


def efficiencies(solutions):
    """Return what the instrument reads: two reflected orders and three transmitted, in each polarisation."""
    polarized = [solution.for_polarization(name) for solution in solutions for name in "sp"]
    reflected = [one.reflected.efficiency((m, 0)) for one in polarized for m in (-1, 0)]
    return jnp.array(reflected + [one.transmitted.efficiency((m, 0)) for one in polarized for m in (-2, -1, 0)])


# The data come from a finer solve than the fit uses.
resolution = qp.choose_resolution(*zip(*build(HIDDEN)), tol=TOL if study.quick else 1e-7)
exact = efficiencies([qp.solve(*problem, resolution) for problem in build(HIDDEN)])
data = exact + NOISE * np.random.default_rng(0).standard_normal(len(exact))

residuals = lambda solutions, params: (efficiencies(solutions) - data) / NOISE
result = qp.design.fit(build, residuals, GUESS, tol=TOL, absolute_sigma=True)

misses = {name: float((result.params[name] - HIDDEN[name]) / result.standard_errors[name]) for name in HIDDEN}
print("         hidden     found  standard error  miss in errors")
for name, hidden in HIDDEN.items():
    found, error = result.params[name], result.standard_errors[name]
    print(f"{name}  {hidden:8.5f}  {found:8.5f}  {error:14.5f}  {misses[name]:14.2f}")
print(f"Chi squared: {result.residuals @ result.residuals:.1f} on {len(data) - len(HIDDEN)} degrees of freedom")
print(f"Largest miss: {max(map(abs, misses.values())):.2f} standard errors")

stack, wave = build(result.params)[0]
left, middle, right = study.panels(3)
qp.plot.section(stack, cells=1, ax=left)
s = np.linspace(0, 1, 41)
left.plot(PERIOD * s, build(HIDDEN)[0][0].interfaces[0].height(s, 0), ".", color="C3", label="hidden")
left.plot(PERIOD * s, build(GUESS)[0][0].interfaces[0].height(s, 0), ":", color="0.3", label="first guess")
left.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)
middle.plot(result.residuals, ".")
middle.set(xlabel="measurement", ylabel="residual / noise")
right.errorbar(list(misses), list(misses.values()), yerr=1, fmt="o", capsize=3)
right.axhline(0, color="0.6")
right.set(ylabel="(found - hidden) / standard error")
study.save(stack, wave)
