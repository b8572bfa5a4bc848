"""The [design] table of a problem file, as arguments of `design.run`."""

import itertools
import math
import reprlib
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.sweep import axes_of
from qpjax._io.problem_file.table import Table
from qpjax._io.stored.dataset import MOST_POINTS
from qpjax._problem.photocurrent import photon_weights
from qpjax._problem.stack import Stack
from qpjax._problem.units import METRES, length_unit
from qpjax._problem.wave import PlaneWave
from qpjax._solution.solution import Solution

if TYPE_CHECKING:
    import optax

_SIDES = {"reflectance": "reflected", "transmittance": "transmitted"}
_SIGNS = {"minimize": 1, "maximize": -1}


def design_of(root: Table, build: Callable[..., tuple[Stack, PlaneWave]]) -> dict[str, Value]:
    """Return every argument but `tol`. `build` takes parameters and keys of [wave] by name."""
    if "design" not in root:
        raise root.error(None, "There is nothing to design. Add a [design] table, with `vary` and `goals`.")
    table = root.table("design").allow("steps", "optimizer", "learning_rate", "over_sweep", "vary", "goals")
    table = replace(table, parameters={})
    vary = table.table("vary").allow(*root.parameters)
    if not vary.data:
        raise vary.error(None, "Name at least one parameter with its bounds, as in depth = [0.0, 0.3].")
    start = {name: _start(vary, name, root.parameters[name]) for name in vary.data}
    bounds = tuple({name: np.full_like(start[name], vary.data[name][end]) for name in start} for end in (0, 1))
    axes = axes_of(root) if table.get("over_sweep", bool, False) else {}
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise root.error("sweep", f"It passes the limit of {MOST_POINTS:,} points. Sweep fewer values.")
    points = [dict(zip(axes, values)) for values in itertools.product(*axes.values())]
    for name in set(start) & set(points[0]):
        raise vary.error(name, "It is swept too. Take it out of [sweep], or set over_sweep = false.")
    terms = [_term(goal, root, points) for goal in table.tables("goals")]
    steps = table.get("steps", int)
    if steps < 1:
        raise table.error("steps", f"It must be at least 1, but is {steps}.")
    return {
        "build": lambda params: [build(**params, **point) for point in points],
        "objective": lambda solutions, params: sum(term(solutions) for term in terms),
        "params": start,
        "optimizer": _optimizer(table),
        "steps": steps,
        "bounds": bounds,
    }


def _start(vary: Table, name: str, value: Value) -> np.ndarray:
    bounds = vary.get(name)
    is_pair = isinstance(bounds, list) and len(bounds) == 2 and all(type(end) in (int, float) for end in bounds)
    if not (is_pair and bounds[0] < bounds[1] and all(abs(end) < 1e300 or abs(end) == np.inf for end in bounds)):
        raise vary.error(name, f"Give [lower, upper], with -inf or inf for no bound, not {reprlib.repr(bounds)}.")
    start = np.array(value)
    if start.dtype != float:
        raise vary.error(name, "Only real parameters can vary in a file. Use qpjax.design.run for complex ones.")
    if not ((bounds[0] <= start) & (start <= bounds[1])).all():
        raise vary.error(name, f"It starts at {reprlib.repr(value)}, outside {bounds}. Widen them, or move the start.")
    return start


def _optimizer(table: Table) -> "optax.GradientTransformation":
    import optax  # slow to import, and only a design needs it

    if table.choice("optimizer", ("lbfgs", "adam"), "lbfgs") == "adam":
        return optax.adam(table.positive("learning_rate"))
    if "learning_rate" in table:
        raise table.error("learning_rate", 'L-BFGS finds its own steps. Leave this out, or set optimizer = "adam".')
    return optax.lbfgs()


def _term(goal: Table, root: Table, points: list[dict[str, Value]]) -> Callable[[list[Solution]], Array]:
    """Return a goal's part of the objective, as a function of the solutions at the points."""
    goal.allow("quantity", "order", "layer", "aim", "weight")
    quantity, weight = _quantity(goal, root), goal.positive("weight", 1.0)
    values = lambda solutions: jnp.array([quantity(solution) for solution in solutions])
    if goal.get("quantity") == "photocurrent":
        weights = _SIGNS[goal.choice("aim", _SIGNS)] * weight * _photon_weights(goal, root, points)
        return lambda solutions: values(solutions) @ weights
    if isinstance(goal.get("aim"), str):
        sign = _SIGNS[goal.choice("aim", _SIGNS)]
        return lambda solutions: weight * sign * values(solutions).mean()
    target = goal.numbers("aim")
    if not (isinstance(target, float) and 0 <= target <= 1):
        raise goal.error("aim", f'Give "minimize", "maximize" or a share from 0 to 1, not {reprlib.repr(target)}.')
    return lambda solutions: weight * ((values(solutions) - target) ** 2).mean()


def _quantity(goal: Table, root: Table) -> Callable[[Solution], Array]:
    name = goal.choice("quantity", (*_SIDES, "absorptance", "photocurrent"))
    goal.allow("quantity", "order" if name in _SIDES else "layer", "aim", "weight")
    if "order" in goal:
        order = goal.get("order", list)
        if [type(entry) for entry in order] != [int, int]:
            raise goal.error("order", f"Give two whole numbers [m, n], not {reprlib.repr(order)}.")
        return lambda solution: getattr(solution, _SIDES[name]).efficiency(order)
    if "layer" in goal:
        layer, last = goal.get("layer", int), len(root.tables("interfaces")) - 1
        has_rods = "inclusions" in root and any(rod.data.get("layer") == layer for rod in root.tables("inclusions"))
        if not (1 <= layer <= last or has_rods):
            raise goal.error("layer", f"The top layer is 0, and those that can absorb are 1 to {last}, not {layer}.")
        return lambda solution: solution.absorptance[layer]
    return lambda solution: getattr(solution, name if name in _SIDES else "absorptance").sum()


def _photon_weights(goal: Table, root: Table, points: list[dict[str, Value]]) -> np.ndarray:
    """Return the weight of each point in the current, as a mean over any axes but the wavelength."""
    if "wavelength" not in points[0]:
        raise goal.error("quantity", "A photocurrent needs over_sweep = true, and a [sweep] over `wavelength`.")
    wavelengths, place = np.unique([point["wavelength"] for point in points], return_inverse=True)
    with goal.blamed("quantity"):
        weights = photon_weights(wavelengths * METRES[length_unit(root.get("unit"))] / METRES["um"], None)
    return weights[place] * len(wavelengths) / len(points)
