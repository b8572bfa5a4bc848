"""Shape a glass surface six wavelengths square, by 80 variables, so that it splits light into nine equal beams."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, GLASS = 0.633, 1.46  # lengths in micrometres
PERIOD, MAX_ORDER = (1.2, 1) if study.quick else (3.9, 4)
BEAMS = [(m, n) for m in (-1, 0, 1) for n in (-1, 0, 1)]
basis = qp.design.SurfaceBasis(MAX_ORDER, scale=0.02, decay=1)


def build(variables):
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [1.0, GLASS], [basis.surface(variables)])
    return stack, qp.PlaneWave(polarization="s")


objective = qp.design.beam_array(BEAMS, "transmitted", uniformity=3)
starts = [basis.random(seed, rms=0.2) for seed in range(8)]
start = qp.design.thin_element_start(build, objective, starts, limits=[qp.design.max_slope(1.0)])
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=1 if study.quick else 8, tol=1e-2)

beams = result.solution.transmitted.efficiencies(BEAMS)
print(np.round(beams.reshape(3, 3), 4))
print(f"The nine beams carry {beams.sum():.1%}, and are equal to {np.ptp(beams) / (beams.max() + beams.min()):.1%}")
print(f"The error estimate is {result.error_estimate:.0e}")

stack, wave = build(result.params)
left, middle, right = study.panels(3)
qp.plot.surface(stack.interfaces[0], PERIOD, cells=1, unit="um", ax=left)
qp.plot.order_map(result.solution, "transmitted", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
