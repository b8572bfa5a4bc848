"""What all pictures need."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from qpjax._problem.stack import Stack
from qpjax._solution.solution import Solution


def axis_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 4), layout="constrained")[1] if ax is None else ax


def literal(text: object) -> str:
    """Return text that Matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")


def unit_of(stack: Stack | None, unit: str | None) -> str | None:
    """Return the unit of length that was given, or else that of an optical stack."""
    return stack.unit if unit is None and stack is not None and stack.is_optical else unit


def with_unit(label: str, unit: str | None) -> str:
    return literal(f"{label} ({'µm' if unit == 'um' else unit or 'units of length'})")


def require_single(solution: Solution) -> None:
    if not isinstance(solution, Solution | list | tuple):
        raise ValueError(f"A solution from `solve` is needed here, but a {type(solution).__name__} was given.")
    if not isinstance(solution, Solution) or np.ndim(solution.valid):
        raise ValueError(
            "One solution is needed, not a list or a batch. Pick one: jax.tree.map(lambda a: a[i], batch)."
        )
