"""The [[design.goals]] of a problem file. Each gives a term of the objective."""

import reprlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.stack import wave_value
from qpjax._io.problem_file.table import Table
from qpjax._orders.modes import Order
from qpjax._problem.photocurrent import photon_weights
from qpjax._problem.stack import Stack
from qpjax._problem.units import METRES, length_unit
from qpjax._solution.solution import Solution

Term = Callable[[list[Solution]], Array]  # of the solutions at the points of the sweep
Quantity = Callable[[Solution], Array]

_KEYS = ("quantity", "aim", "weight", "polarization", "worst_case")
_SIDES = {"reflectance": "reflected", "transmittance": "transmitted"}
_SIGNS = {"minimize": 1, "maximize": -1}
_SOFTNESS = 0.01  # of the worst case, as a share of its size


class Setting(NamedTuple):
    root: Table
    points: list[dict[str, Value]]  # of the sweep
    stack: Stack  # at the first


def term_of(goal: Table, setting: Setting) -> Term:
    misses = _QUANTITIES[goal.kind("quantity", _QUANTITIES)](goal, setting)
    weight, is_worst = goal.positive("weight", 1.0), goal.get("worst_case", bool, False)
    polarization = wave_value(goal, "polarization") if "polarization" in goal else None
    if polarization is not None and not setting.stack.is_optical:
        raise goal.error("polarization", "Only light has one. Leave it out.")

    def term(solutions: list[Solution]) -> Array:
        values = misses(
            solutions if polarization is None else [one.for_polarization(polarization) for one in solutions]
        )
        return weight * (_worst(values) if is_worst else values.mean())

    return term


def _worst(values: Array) -> Array:
    """Return the largest, smoothed on a scale that shrinks with the values, so that small ones are told apart too."""
    softness = _SOFTNESS * jnp.sqrt((values**2).mean() + 1e-60)
    return softness * jax.nn.logsumexp(values / softness)


def _order(goal: Table) -> Order | None:
    order = goal.get("order", list, None)
    if order is not None and [type(entry) for entry in order] != [int, int]:
        raise goal.error("order", f"Give two whole numbers [m, n], not {reprlib.repr(order)}.")
    return order and tuple(order)


def _power(goal: Table, setting: Setting) -> Term:
    name, order = goal.allow(*_KEYS, "order").get("quantity"), _order(goal)
    if order is None:
        return _aimed(goal, lambda solution: getattr(solution, name))
    return _aimed(goal, lambda solution: getattr(solution, _SIDES[name]).efficiency(order))


def _phase(goal: Table, setting: Setting) -> Term:
    """Return the squared sine of half the miss, which runs from 0 to 1 and does not jump at 180 degrees."""
    side, order = goal.allow(*_KEYS, "order", "side").choice("side", list(_SIDES.values())), _order(goal) or (0, 0)
    if not isinstance(target := goal.numbers("aim"), float):
        raise goal.error("aim", f"Give a phase in degrees, not {reprlib.repr(target)}.")
    return _each(lambda solution: jnp.sin(jnp.radians(getattr(solution, side).phase_deg(order) - target) / 2) ** 2)


def _peak_field(goal: Table, setting: Setting) -> Term:
    goal.allow(*_KEYS, "layer", "inclusion", "clearance", "samples")
    options = {key: goal.get(key, int) for key in ("layer", "inclusion", "samples") if key in goal}
    options |= {"clearance": goal.positive("clearance")} if "clearance" in goal else {}
    sign = _SIGNS[goal.choice("aim", _SIGNS)]
    return _each(lambda solution: sign * solution.peak_field(**options) ** 2)


def _absorptance(goal: Table, setting: Setting) -> Term:
    return _aimed(goal, _absorbed(goal, setting.stack))


def _photocurrent(goal: Table, setting: Setting) -> Term:
    """Return the terms whose mean is the current in sunlight, itself a mean over any axes but the wavelength."""
    (root, points, stack), sign = setting, _SIGNS[goal.choice("aim", _SIGNS)]
    absorbed = _each(_absorbed(goal, stack))
    if "wavelength" not in points[0] or "worst_case" in goal:
        raise goal.error(
            "quantity", "A photocurrent needs over_sweep = true, a [sweep] over `wavelength`, and no `worst_case`."
        )
    wavelengths, place = np.unique([point["wavelength"] for point in points], return_inverse=True)
    with goal.blamed("quantity"):
        weights = photon_weights(wavelengths * METRES[length_unit(root.get("unit"))] / METRES["um"], None)
    return lambda solutions: absorbed(solutions) * (sign * weights[place] * len(wavelengths))


_QUANTITIES = dict.fromkeys(_SIDES, _power)
_QUANTITIES |= {"absorptance": _absorptance, "photocurrent": _photocurrent, "phase": _phase, "peak_field": _peak_field}


def _absorbed(goal: Table, stack: Stack) -> Quantity:
    layer, last = goal.allow(*_KEYS, "layer").get("layer", int, None), len(stack._faces.orders) - 1
    if layer is None:
        return lambda solution: solution.absorptance.sum()
    if not (1 <= layer <= last or any(rod.layer == layer for rod in stack.inclusions)):
        raise goal.error("layer", f"The top layer is 0, and those that can absorb are 1 to {last}, not {layer}.")
    return lambda solution: solution.absorptance[layer]


def _each(quantity: Quantity) -> Term:
    return lambda solutions: jnp.array(list(map(quantity, solutions)))


def _aimed(goal: Table, share: Quantity) -> Term:
    """Return a share with the aim's sign, or its squared distance from the aim."""
    if isinstance(goal.get("aim"), str):
        sign = _SIGNS[goal.choice("aim", _SIGNS)]
        return _each(lambda solution: sign * share(solution))
    target = goal.numbers("aim")
    if not (isinstance(target, float) and 0 <= target <= 1):
        raise goal.error("aim", f'Give "minimize", "maximize" or a share from 0 to 1, not {reprlib.repr(target)}.')
    return _each(lambda solution: (share(solution) - target) ** 2)
