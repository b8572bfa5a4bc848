"""Sound: a rigid corrugated panel that sends a wave from 50 degrees back toward its source, into order (-1, 0)."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
FREQUENCY, SPEED, DENSITY, PERIOD = 3430.0, 343.0, 1.2, 0.09  # in SI units; the wavelength is 0.1 m
AIM, ORDERS = (-1, 0), [(1, 0), (2, 0), (3, 0)]
SCALE = 0.01 / np.arange(1, 4) ** 2  # so that a step of length 1 is gentle in every harmonic


def build(params):
    panel = qp.Surface(0.0, ORDERS, cos=SCALE * params.real, sin=SCALE * params.imag)
    stack = qp.Stack.acoustic(PERIOD, FREQUENCY, [SPEED], [DENSITY], [panel], backing="rigid")
    return stack, qp.PlaneWave(polar_deg=50)


start = np.array([1.2, -1.0, 0.0], complex)
steps, tol = (2, 1e-2) if study.quick else (40, 1e-4)
result = qp.design.run(
    build,
    qp.design.maximize_order(AIM),
    start,
    optimizer=optax.lbfgs(),
    steps=steps,
    tol=tol,
    limits=[qp.design.max_slope(1.5)],
    target=-0.9999,
)
print(f"Share in order {AIM}: {-result.value:.6f} (error estimate {result.error_estimate:.0e})")

stack, wave = build(result.params)
left, middle, right = study.panels(3)
if study.quick:
    qp.plot.section(stack, ax=left)
else:
    qp.plot.field(result.solution, stack, "real", cells=3, z=(-0.03, 0.2), ax=left)
qp.plot.orders(result.solution, ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
