"""The numbers that are kept of a solution: small, free of JAX, and fit for JSON."""

from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._numerics.programs import Effort, program
from qpjax._problem.arrays import Numbers, as_list
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.matrix import scattering_matrix
from qpjax._solution.polarimetry import mueller_of
from qpjax._solution.resonances import resonances
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Powers, Waves

SIDE_NAMES = ("reflected", "transmitted")
PER_ORDER = ("phase", "jones", "jones_power", "jones_xy", "jones_xy_power", "mueller")  # given only if asked for

# Numbers and lists by name. Each side is a dict of lists, with an entry for each order that is open and coupled.
Record = dict[str, Any]


def as_per_order(names: Iterable[str]) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) else as_list(names, "per_order", "names")
    for name in listed:
        if not (isinstance(name, str) and name in PER_ORDER):
            raise ValueError(f"`per_order` holds {name!r}. The choices are {', '.join(PER_ORDER)}.")
    return tuple(name for name in PER_ORDER if name in listed)


def require_per_order(names: tuple[str, ...], stack: Stack) -> None:
    """Raise if a problem has no such results."""
    for name in names:
        if name != "phase" and not stack.is_optical:
            raise ValueError(f'A scalar wave has no {name!r}. Ask for "phase".')
        if name != "mueller" and stack.incoherent:
            raise ValueError(f'An incoherent layer keeps no phase, so there is no {name!r}. Ask for "mueller".')


def record_of(solution: Solution, wave: PlaneWave, per_order: tuple[str, ...] = ()) -> Record:
    """Return the results for `wave`, which may differ from the one that was solved for in its polarisation."""
    orders, bare = np.array(list(solution.reflected._modes.places)), solution._replace(resolution=None, _stack=None)
    arrays = jax.device_get(_arrays(bare, wave.jones, wave.is_unpolarized, per_order))
    sides = {side: _open_orders(arrays.pop(side), orders) for side in SIDE_NAMES}
    return {name: value.tolist() for name, value in arrays.items()} | {"modes": len(orders)} | sides


@program(Effort.LOW)
def _arrays(
    solution: Solution, jones: Complex[Array, "2"] | None, is_unpolarized: bool, per_order: tuple[str, ...]
) -> Record:
    found: Record = {}
    names = ["reflectance", "transmittance", "error_estimate", "flux_error"]
    if solution._has_interior:
        names.append("absorptance")
    if is_unpolarized or jones is not None:
        if has_both := solution.reflected._has_both:
            solution = solution.for_polarization("unpolarized" if is_unpolarized else jones)
        found |= {name: getattr(solution, name) if has_both else np.nan for name in ("psi_deg", "delta_deg")}
    return (
        found
        | {name: getattr(solution, name) for name in names}
        | {s: _every_mode(getattr(solution, s), per_order) for s in SIDE_NAMES}
    )


def _by_name(waves: Waves | Powers, name: str) -> dict[str, Array]:
    """Return one of `PER_ORDER` for every mode, or nothing if these orders have none."""
    places = np.arange(waves._is_open.shape[-1])
    if name == "phase":
        has_phase = isinstance(waves, Waves) and not waves._wave.is_unpolarized
        return {"phase_deg": jnp.degrees(jnp.angle(cast(Waves, waves)._copolarized(places)))} if has_phase else {}
    waves._require_both()
    if isinstance(waves, Powers) and waves._is_coupled:
        return {}
    if name == "mueller":
        return {name: mueller_of(waves._coherencies(places))}
    jones = cast(Waves, waves)._joneses(places, "xy" if "xy" in name else "sp", "power" in name)
    return {f"{name}_real": jones.real, f"{name}_imag": jones.imag}


def _every_mode(waves: Waves | Powers, per_order: tuple[str, ...]) -> dict[str, Array]:
    efficiency = jnp.where(waves._is_lossy, np.nan, waves._powers())
    arrays = {"is_open": waves._is_open, "is_lossy": waves._is_lossy, "efficiency": efficiency}
    if isinstance(waves, Waves) and not waves._wave.is_unpolarized:
        amplitude = waves._amplitudes[0] * waves._moves()
        amplitude = amplitude[:, 0] if waves._wave.jones is None else amplitude
        arrays |= {"amplitude_real": amplitude.real, "amplitude_imag": amplitude.imag}
    for name in per_order:
        arrays |= _by_name(waves, name)
    return arrays


def _open_orders(arrays: dict[str, np.ndarray], orders: np.ndarray) -> Record:
    is_lossy = bool(arrays.pop("is_lossy"))
    places = sorted(np.flatnonzero(arrays.pop("is_open")), key=lambda place: tuple(orders[place]))
    return {name: values[places].tolist() for name, values in (arrays | {"orders": orders}).items()} | {
        "is_lossy": is_lossy
    }


class Outputs(NamedTuple):
    """What is wanted at a point, beside the answer to its wave."""

    tol: float
    interior: bool = True
    band: Numbers | None = None  # of the resonances
    matrix: bool = False
    per_order: tuple[str, ...] = ()

    def record_of(self, stack: Stack, wave: PlaneWave) -> Record:
        record: Record = {}
        if self.band is not None:
            poles = resonances(stack, wave, self.band, tol=self.tol, progress=False)
            ratios = np.array([pole.frequency_ratio for pole in poles], complex)
            record["resonances"] = {"ratio_real": ratios.real.tolist(), "ratio_imag": ratios.imag.tolist()}
            record["resonances"]["q"] = [float(pole.q) for pole in poles]
            if stack.is_optical:
                record["resonances"]["wavelength"] = [float(pole.wavelength) for pole in poles]
                record["resonances"]["s_share"] = [float(abs(pole.polarization[0]) ** 2) for pole in poles]
        if self.matrix:
            found = scattering_matrix(stack, wave, tol=self.tol, progress=False)
            matrix = np.asarray(found.matrix)
            record["matrix"] = {"ports": found.ports, "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        return record
