"""The numbers that are kept of a solution: small, free of JAX, and fit for JSON."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex

from qpjax._bie.mesh import mesh_of
from qpjax._numerics.programs import Effort, program
from qpjax._problem.wave import PlaneWave
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Waves

SIDES = ("reflected", "transmitted")

# Numbers and lists by name. Each side is a dict of lists, with an entry for each order that is open and coupled.
Record = dict[str, Any]


def record_of(solution: Solution, wave: PlaneWave) -> Record:
    """Return the results for `wave`, which may differ from the one that was solved for in its polarisation."""
    arrays = jax.device_get(_arrays(solution, wave.jones, wave.is_unpolarized))
    orders = np.array(list(mesh_of(solution.resolution._settings).places))
    sides = {side: _open_orders(arrays.pop(side), orders) for side in SIDES}
    return {name: value.tolist() for name, value in arrays.items()} | {"modes": len(orders)} | sides


@program(Effort.LOW)
def _arrays(solution: Solution, jones: Complex[Array, "2"] | None, is_unpolarized: bool) -> Record:
    names = ["reflectance", "transmittance", "error_estimate", "flux_error"]
    if solution._has_interior:
        names.append("absorptance")
    if is_unpolarized or jones is not None:
        solution = solution.for_polarization("unpolarized" if is_unpolarized else jones)
        names += ["psi_deg", "delta_deg"]
    return {name: getattr(solution, name) for name in names} | {s: _every_mode(getattr(solution, s)) for s in SIDES}


def _every_mode(waves: Waves) -> dict[str, Array]:
    # As a batch of waves with one mode each, so that one call reads them all.
    by_mode = {name: getattr(waves, name) for name in ("_amplitudes", "_shifts", "_weights")}
    batch = waves._replace(**jax.tree.map(lambda leaf: leaf[:, None], by_mode))
    arrays = {"is_open": waves._is_open, "is_lossy": waves._is_lossy, "efficiency": batch.efficiency((0, 0))}
    if not waves._wave.is_unpolarized:
        amplitude = batch.amplitude((0, 0))
        arrays |= {"amplitude_real": amplitude.real, "amplitude_imag": amplitude.imag}
    return arrays


def _open_orders(arrays: dict[str, np.ndarray], orders: np.ndarray) -> Record:
    is_lossy = bool(arrays.pop("is_lossy"))
    places = sorted(np.flatnonzero(arrays.pop("is_open")), key=lambda place: tuple(orders[place]))
    return {name: values[places].tolist() for name, values in (arrays | {"orders": orders}).items()} | {
        "is_lossy": is_lossy
    }
