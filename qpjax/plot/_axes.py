"""What all pictures need."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from qpjax._solution.solution import Solution


def axis_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 4), layout="constrained")[1] if ax is None else ax


def literal(text: object) -> str:
    """Return text that Matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")


def require_single(solution: Solution) -> None:
    if not isinstance(solution, Solution) or np.ndim(solution.valid):
        raise ValueError(
            "One solution is needed, not a list or a batch. Pick one: jax.tree.map(lambda a: a[i], batch)."
        )
