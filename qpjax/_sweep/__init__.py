"""Many solves over a grid of parameters."""

from qpjax._sweep.run import sweep
from qpjax._sweep.save import save_sweep

__all__ = ["save_sweep", "sweep"]
