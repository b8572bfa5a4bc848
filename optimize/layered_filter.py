"""An edge filter of 20 ridged interfaces, with each one's relief and each inner layer's wavenumber as variables."""

import jax.numpy as jnp
import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
FACES, SPACING = 20, 0.6  # lengths are in periods, and a frequency is the wavenumber outside the stack
STOP, PASS = (1.5, 1.85), (1.0, 1.3)


def bands(count):
    return np.concatenate([np.linspace(*PASS, count), np.linspace(*STOP, count)])


def build(params, frequencies=None):
    faces = [qp.shapes.sinusoid(params["amplitudes"][i], z=-SPACING * i) for i in range(FACES)]
    relative = jnp.pad(params["wavenumbers"], 1, constant_values=1.0)
    frequencies = bands(1 if study.quick else 5) if frequencies is None else frequencies
    return [(qp.Stack(1.0, frequency * relative, faces), qp.PlaneWave()) for frequency in frequencies]


def leaks(solutions):
    """Return what is reflected in the pass band, and what gets through in the stop band."""
    half = len(solutions) // 2
    return jnp.array([[s.reflectance for s in solutions[:half]], [s.transmittance for s in solutions[half:]]])


# Start from a Bragg mirror that fades in and out.
fade = np.sin(np.pi * np.arange(1, FACES) / FACES) ** 0.7
start = {"amplitudes": np.full(FACES, 0.08), "wavenumbers": 1 + fade * (0.6 + 0.55 * (-1) ** np.arange(FACES - 1))}
bounds = {"amplitudes": -0.12, "wavenumbers": 1.0}, {"amplitudes": 0.12, "wavenumbers": 2.4}
steps, tol = (1, 1e-2) if study.quick else (25, 1e-3)
objective = lambda solutions, params: jnp.log(leaks(solutions).mean())
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=steps, tol=tol, bounds=bounds)

# The filter is judged between the optimiser's frequencies too.
solve_at = lambda frequencies: [qp.solve(*p, result.solution[0].resolution) for p in build(result.params, frequencies)]
solutions = solve_at(bands(2 if study.quick else 25))
reflected, leaked = leaks(solutions).max(axis=1)
print(f"Pass band, {PASS}: at least {1 - reflected:.5f} is transmitted")
print(f"Stop band, {STOP}: at most {leaked:.5f} is transmitted")
print(f"Error estimate: {max(solution.error_estimate for solution in solutions):.0e}")

stack, wave = build(result.params, [PASS[1]])[0]
frequencies = np.linspace(0.9, 2.0, 2 if study.quick else 56)
left, middle, right = study.panels(3)
qp.plot.section(stack, cells=5, ax=left)
qp.plot.spectrum(frequencies, solve_at(frequencies), xlabel="wavenumber outside", ax=middle)
for band in (PASS, STOP):
    middle.axvspan(*band, color="0.92")
qp.plot.history(result, ax=right)
study.save(stack, wave)
