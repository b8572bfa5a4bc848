"""The one list of the kinds of section. Nothing else outside their own folders knows them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qpjax._problem.stack import Stack
from qpjax._sections.interface import RunPlan
from qpjax._sections.ridges import choose as ridges
from qpjax._sections.smooth import choose as smooth
from qpjax._sections.survey import Brief
from qpjax._sections.volume import choose as volume


class Kind(NamedTuple):
    coupled_orders: Callable[[Stack], Int[np.ndarray, "orders 2"]]  # to which it sends order zero
    plan: Callable[[Brief], RunPlan | None]  # for those parts of the stack that it takes


# A kind may take parts that a later one could solve, as ridges take a smooth face that no plane parts from them.
KINDS = (
    Kind(ridges.coupled_orders, ridges.panel_plan),
    Kind(volume.coupled_orders, volume.volume_plan),
    Kind(smooth.coupled_orders, smooth.smooth_plan),
)
