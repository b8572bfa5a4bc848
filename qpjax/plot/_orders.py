"""The efficiencies of the orders."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from qpjax._solution.solution import Solution
from qpjax.plot._axes import axis_or_new, require_single

_MOST_BARS = 24
_DECADES = 4  # on a logarithmic scale
_SIDES = ("reflected", "transmitted")


def orders(
    solution: Solution, side: Literal["reflected", "transmitted"] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the efficiencies of the open orders, on one side or both; of the strongest 24 if there are more.

    Orders that no interface couples to the wave are left out.
    """
    require_single(solution)
    if side not in (None, *_SIDES):
        raise ValueError(f'`side` must be "reflected", "transmitted" or None, but is {side!r}.')
    bars: dict[str, dict[tuple[int, int], float]] = {}
    for name in _SIDES if side is None else [side]:
        waves = getattr(solution, name)
        shares = dict(zip(waves.orders, np.asarray(waves.efficiencies())))
        bars[name] = {order: share for order, share in shares.items() if np.isfinite(share) and waves._place(order)[1]}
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


def order_map(
    solution: Solution,
    side: Literal["reflected", "transmitted"] = "reflected",
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the efficiency of every open order (m, n) on one side, as a coloured square. Closed orders are blank.

    With `log`, the colours span four decades.
    """
    require_single(solution)
    if side not in _SIDES:
        raise ValueError(f'`side` must be "reflected" or "transmitted", but is {side!r}.')
    waves = getattr(solution, side)
    pairs, shares = np.array(waves.orders), np.asarray(waves.efficiencies())
    if not (len(shares) and np.isfinite(shares).all()):
        raise ValueError(f"No {side} order has an efficiency: the half-space is lossy or walled off.")
    low, high, largest = pairs.min(axis=0), pairs.max(axis=0), max(shares.max(), 1e-12)
    table, least = np.full(high - low + 1, np.nan), largest / 10**_DECADES if log else 0
    table[*(pairs - low).T] = np.maximum(shares, least)
    ax, edges = axis_or_new(ax), (np.arange(a, b + 2) - 0.5 for a, b in zip(low, high))
    mesh = ax.pcolormesh(*edges, table.T, cmap="magma", norm=(LogNorm if log else Normalize)(least, largest))
    ax.figure.colorbar(mesh, ax=ax, label=f"{side} efficiency")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel="order m", ylabel="order n", aspect="equal")
    return ax
