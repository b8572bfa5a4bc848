"""A smooth glass surface that splits a laser beam into 7 x 7 equal beams, as in the challenge of invrs-gym."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
WAVELENGTH, GLASS = 0.6328, 1.46  # lengths in micrometres
PERIOD, REACH, MAX_ORDER = (1.9, 1, 1) if study.quick else (7.2, 3, 7)
BEAMS = np.stack(np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1], axis=-1)

# Two mirror planes make the beams (±m, ±n) equal. The polarisation tells x from y, so the symmetry is not the square's.
basis = qp.design.SurfaceBasis(MAX_ORDER, scale=0.02, symmetry="mirror_xy", decay=0.5)
smooth = qp.design.SurfaceBasis(MAX_ORDER, scale=0.02, symmetry="mirror_xy", decay=3)


def build(variables):
    stack = qp.Stack.optical(PERIOD, WAVELENGTH, [GLASS, 1.0], [basis.surface(variables)])
    return stack, qp.PlaneWave(polarization="p")


objective = qp.design.beam_array(BEAMS, "transmitted", uniformity=15)
starts = [basis.variables(smooth.surface(smooth.random(seed, rms=0.4))) for seed in range(2 if study.quick else 60)]
rough = qp.design.beam_array(BEAMS, "transmitted", uniformity=0.5)
start = qp.design.thin_element_start(build, rough, starts, limits=[qp.design.max_slope(1.1)])
result = qp.design.run(
    build,
    objective,
    start,
    optimizer=optax.lbfgs(memory_size=40),
    steps=1 if study.quick else 14,
    tol=1e-2,
    limits=[qp.design.max_slope(1.5)],
    checkpoint=study.checkpoint,
)

beams = result.solution.transmitted.efficiencies(BEAMS)
print(f"{basis.size} variables. Power in the {beams.size} beams: {beams.sum():.2%}")
print(f"Uniformity error, (max - min) / (max + min): {np.ptp(beams) / (beams.max() + beams.min()):.2%}")
print(f"Error estimate: {result.error_estimate:.0e}")

stack, wave = build(result.params)
left, middle, right = study.panels(3)
qp.plot.surface(stack.interfaces[0], PERIOD, cells=1, unit="um", ax=left)
qp.plot.order_map(result.solution, "transmitted", ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
