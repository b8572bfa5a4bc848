"""What both bases need to know of the flat faces round the patterned layers."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from qpjax._sections.layout import Run
from qpjax._sections.survey import Brief


def lids_of(run: Run, levels: Float[Array, " faces"]) -> Float[Array, " sides"]:
    return levels[run.layers - np.tile([1, 0], len(run.sections))]


def foreign_gap(brief: Brief, layers: Sequence[int]) -> float:
    """Return the least height from a patterned layer to a curved face or a rod."""
    stack = brief.problems[0][0]
    parts = [*(2 * np.flatnonzero(stack._faces.is_curved) + 1), *(2 * rod.layer for rod in stack._rods)]
    return float(brief.gaps()[np.ix_(2 * np.array(layers), np.array(parts, int))].min(initial=np.inf))
