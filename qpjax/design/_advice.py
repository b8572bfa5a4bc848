"""Why a design may be unable to move: a closed order, or a stationary start."""

import numpy as np

from qpjax._accuracy.errors import warn
from qpjax._bie.settings import Order
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Outgoing
from qpjax.design._derivatives import Problem
from qpjax.design._variables import Vector

_STATIONARY = 1e-10  # a change in the objective, over a whole period or parameter, that is only rounding

Aim = tuple[int, str, Order]  # a problem's place in the list, a side and an order


def watched(solutions: list[Solution], aims: set[Aim]) -> list[Solution]:
    """Return solutions that add to `aims` each efficiency that is read from them."""

    def side(index: int, name: str) -> Outgoing:
        return getattr(solutions[index], name)._replace(_on_read=lambda order: aims.add((index, name, order)))

    return [
        solution._replace(reflected=side(i, "reflected"), transmitted=side(i, "transmitted"))
        for i, solution in enumerate(solutions)
    ]


def warn_of_dead_orders(solutions: list[Solution], aims: set[Aim]) -> bool:
    """Warn of the orders aimed at that can carry no power. Return whether there are any."""
    faults: dict[str, None] = {}
    for index, side, order in sorted(aims):
        waves = getattr(solutions[index], side)
        if order not in waves.orders:
            fault = (
                f"{side} order {order}, which is closed: its efficiency and its gradient are 0, so the design cannot "
                f"move it. The open orders are {waves.orders}. Aim at one of those, lengthen the period or shorten "
                "the wavelength."
            )
            faults[fault] = None
        elif not waves._place(order)[1]:
            faults[f"{side} order {order}, which nothing couples to. Add it to an interface's `orders`."] = None
    for fault in list(faults)[:3]:
        warn(f"The objective aims at {fault}")
    return bool(faults)


def warn_if_stationary(problem: Problem, x: Vector, value: float, gradient: Vector) -> None:
    """Warn if the gradient is zero to rounding."""
    scale = np.maximum(abs(x), np.abs(problem[0].lattice).max())
    if (abs(gradient) * scale).max() <= _STATIONARY * max(abs(value), 1):
        warn(
            "The design starts on a stationary point: the gradient is zero, as it is for a flat or symmetric shape, "
            "so the optimiser has no direction. Start from small random coefficients."
        )
