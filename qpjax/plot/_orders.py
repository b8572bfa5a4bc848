"""The efficiencies of the orders."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from qpjax._solution.solution import Solution
from qpjax.plot._axes import axis_or_new, require_single

_MOST_BARS = 24
_SIDES = ("reflected", "transmitted")


def orders(
    solution: Solution, side: Literal["reflected", "transmitted"] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the efficiencies of the open orders, on one side or both; of the strongest 24 if there are more."""
    require_single(solution)
    if side not in (None, *_SIDES):
        raise ValueError(f'`side` must be "reflected", "transmitted" or None, but is {side!r}.')
    bars: dict[str, dict[tuple[int, int], float]] = {}
    for name in _SIDES if side is None else [side]:
        waves = getattr(solution, name)
        shares = {order: float(waves.efficiency(order)) for order in waves.orders}
        bars[name] = {order: share for order, share in shares.items() if np.isfinite(share)}
    bars = {name: shares for name, shares in bars.items() if shares}
    if not bars:
        raise ValueError(f"No {side or 'open'} order has an efficiency: the half-space is lossy or walled off.")
    strength = lambda order: sum(shares.get(order, 0) for shares in bars.values())
    shown = sorted(sorted(set().union(*bars.values()), key=strength)[-_MOST_BARS:])
    ax, width = axis_or_new(ax), 0.8 / len(bars)
    for i, (name, shares) in enumerate(bars.items()):
        places = np.arange(len(shown)) + (i + 0.5) * width - 0.4
        ax.bar(places, [shares.get(order, 0) for order in shown], width, label=name)
    ax.set_xticks(range(len(shown)), map(str, shown), rotation=90 if len(shown) > 5 else 0)
    ax.set(xlabel="order", ylabel="efficiency" if len(bars) > 1 else f"{next(iter(bars))} efficiency")
    if len(bars) > 1:
        ax.legend(frameon=False)
    return ax
