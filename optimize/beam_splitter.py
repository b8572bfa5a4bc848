"""Shape a doubly periodic rigid surface so that it splits a wave into five beams with given shares."""

import numpy as np
import optax
from common import Study

import qpjax as qp

study = Study(__file__, __doc__)
SHARES = {(0, 0): 0.30, (1, 0): 0.25, (-1, 0): 0.15, (0, 1): 0.20, (0, -1): 0.10}
ORDERS = [(1, 0), (0, 1), (2, 0), (0, 2)]
WAVELENGTH = 0.78  # in periods, so that just these five orders are open


def build(params):
    # In tenths of a period: L-BFGS's first step has a length of up to 1.
    surface = qp.Surface(0.0, ORDERS, cos=0.1 * params["cos"], sin=0.1 * params["sin"])
    return qp.Stack(1.0, [2 * np.pi / WAVELENGTH], [surface], backing="rigid"), qp.PlaneWave()


start = {"cos": np.array([0.6, 0.6, 0.0, 0.0]), "sin": np.zeros(4)}
steps, tol = (2, 1e-2) if study.quick else (60, 1e-3)
objective = qp.design.match(SHARES)
result = qp.design.run(build, objective, start, optimizer=optax.lbfgs(), steps=steps, tol=tol, target=1e-12)

found = {order: float(result.solution.reflected.efficiency(order)) for order in SHARES}
miss = max(abs(found[order] - share) for order, share in SHARES.items())
print("  order   wanted     found")
for order, share in SHARES.items():
    print(f"{order!s:>7}  {share:7.4f}  {found[order]:8.6f}")
print(f"Largest miss: {miss:.1e}, checked at a finer resolution with an error estimate of {result.error_estimate:.0e}")

stack, wave = build(result.params)
left, middle, right = study.panels(3)
qp.plot.surface(stack.interfaces[0], stack.period, ax=left)
qp.plot.orders(result.solution, ax=middle)
qp.plot.history(result, ax=right)
study.save(stack, wave)
