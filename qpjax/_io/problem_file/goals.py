"""The [[design.goals]] of a problem file. Each gives a term of the objective."""

import reprlib
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.table import Table
from qpjax._problem.photocurrent import photon_weights
from qpjax._problem.units import METRES, length_unit
from qpjax._solution.solution import Solution

Points = list[dict[str, Value]]  # of the sweep
Term = Callable[[list[Solution]], Array]  # of the solutions at those points

_KEYS = ("quantity", "aim", "weight")
_SIDES = {"reflectance": "reflected", "transmittance": "transmitted"}
_SIGNS = {"minimize": 1, "maximize": -1}


def term_of(goal: Table, root: Table, points: Points) -> Term:
    term = _QUANTITIES[goal.kind("quantity", _QUANTITIES)](goal, root, points)
    weight = goal.positive("weight", 1.0)
    return lambda solutions: weight * term(solutions)


def _power(goal: Table, root: Table, points: Points) -> Term:
    name, order = goal.allow(*_KEYS, "order").get("quantity"), goal.get("order", list, None)
    if order is None:
        return _aimed(goal, lambda solution: getattr(solution, name))
    if [type(entry) for entry in order] != [int, int]:
        raise goal.error("order", f"Give two whole numbers [m, n], not {reprlib.repr(order)}.")
    return _aimed(goal, lambda solution: getattr(solution, _SIDES[name]).efficiency(order))


def _absorptance(goal: Table, root: Table, points: Points) -> Term:
    return _aimed(goal, _absorbed(goal, root))


def _photocurrent(goal: Table, root: Table, points: Points) -> Term:
    """Return the current in sunlight, as a mean over any axes but the wavelength."""
    absorbed, sign = _absorbed(goal, root), _SIGNS[goal.choice("aim", _SIGNS)]
    if "wavelength" not in points[0]:
        raise goal.error("quantity", "A photocurrent needs over_sweep = true, and a [sweep] over `wavelength`.")
    wavelengths, place = np.unique([point["wavelength"] for point in points], return_inverse=True)
    with goal.blamed("quantity"):
        weights = photon_weights(wavelengths * METRES[length_unit(root.get("unit"))] / METRES["um"], None)
    weights = sign * weights[place] * len(wavelengths) / len(points)
    return lambda solutions: jnp.array(list(map(absorbed, solutions))) @ weights


_QUANTITIES = {**dict.fromkeys(_SIDES, _power), "absorptance": _absorptance, "photocurrent": _photocurrent}


def _absorbed(goal: Table, root: Table) -> Callable[[Solution], Array]:
    layer, last = goal.allow(*_KEYS, "layer").get("layer", int, None), len(root.tables("interfaces")) - 1
    if layer is None:
        return lambda solution: solution.absorptance.sum()
    if not (1 <= layer <= last or any(rod["layer"] == layer for rod in root.get("inclusions", list, []))):
        raise goal.error("layer", f"The top layer is 0, and those that can absorb are 1 to {last}, not {layer}.")
    return lambda solution: solution.absorptance[layer]


def _aimed(goal: Table, share: Callable[[Solution], Array]) -> Term:
    """Return the mean of a share with the aim's sign, or its mean squared distance from the aim."""
    values = lambda solutions: jnp.array(list(map(share, solutions)))
    if isinstance(goal.get("aim"), str):
        sign = _SIGNS[goal.choice("aim", _SIGNS)]
        return lambda solutions: sign * values(solutions).mean()
    target = goal.numbers("aim")
    if not (isinstance(target, float) and 0 <= target <= 1):
        raise goal.error("aim", f'Give "minimize", "maximize" or a share from 0 to 1, not {reprlib.repr(target)}.')
    return lambda solutions: ((values(solutions) - target) ** 2).mean()
