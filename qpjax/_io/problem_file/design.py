"""The [design] table of a problem file, as arguments of `design.run`."""

import itertools
import math
import reprlib
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qpjax._io.problem_file.goals import Setting, term_of
from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.sweep import axes_of
from qpjax._io.problem_file.table import Table
from qpjax._io.stored.dataset import MOST_POINTS
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

if TYPE_CHECKING:
    import optax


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
    stack = build(**points[0])[0]
    terms = [term_of(goal, Setting(root, points, stack)) for goal in table.tables("goals")]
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
