"""A design run, redrawn in a notebook as it goes."""

import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qpjax._problem.errors import warn
from qpjax.plot._curves import history

if TYPE_CHECKING:
    from qpjax.design import Result

_PAUSE = 10  # times what a drawing took, before the next one


def watch(*panels: "Callable[[Result, Axes], object]") -> "Callable[[Result], None]":
    """Return a `callback` for `design.run` that keeps one picture of the run up to date in a notebook.

    It shows the history, and beside it a panel for each function `panel(result, ax)`, which draws the present point.
    Steps are skipped so that drawing takes at most a tenth of the time. The final result is always drawn.
    """
    if "IPython" not in sys.modules or sys.modules["IPython"].get_ipython() is None:
        warn("`watch` draws only in a notebook, so it will show nothing. Call plot.history(result) after the run.")
        return lambda _: None
    from IPython.core.pylabtools import print_figure
    from IPython.display import DisplayHandle, Image

    handle, due = DisplayHandle(), 0.0

    def callback(result: "Result") -> None:
        nonlocal due
        if (start := time.monotonic()) < due and not result.message:
            return
        figure = Figure(figsize=(4.2 * (1 + len(panels)), 3.4), layout="constrained")
        first, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
        history(result, ax=first)
        for panel, ax in zip(panels, others):
            panel(result, ax)
        (handle.update if due else handle.display)(Image(print_figure(figure)))
        due = start + _PAUSE * (time.monotonic() - start)

    return callback
