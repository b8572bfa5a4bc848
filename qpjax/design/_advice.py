"""Why a design may be unable to move: a closed order, or a stationary start."""

import itertools
import reprlib

import numpy as np

from qpjax._problem.errors import warn
from qpjax._solution.solution import Solution
from qpjax.design._objectives import Objective
from qpjax.design._variables import Vector

_STATIONARY = 1e-10  # a change in the objective, over a whole period or parameter, that is only rounding


def warn_of_dead_orders(solutions: list[Solution], objective: Objective) -> bool:
    """Warn of the orders that a ready objective aims at, which can carry no power. Return whether there are any."""
    faults: dict[str, None] = {}
    for solution, (side, order) in itertools.product(solutions, sorted(getattr(objective, "aims", ()))):
        waves = getattr(solution, side)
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


def warn_if_stationary(solution: Solution, x: Vector, value: float, gradient: Vector) -> None:
    """Warn if the gradient is zero to rounding."""
    scale = np.maximum(abs(x), np.abs(solution._stack.lattice).max())
    if (abs(gradient) * scale).max() <= _STATIONARY * max(abs(value), 1):
        warn(
            "The design starts on a stationary point: the gradient is zero, as it is for a flat or symmetric shape, "
            "or for an order that is closed. So the optimiser has no direction. Start from small random coefficients, "
            f"and aim at open orders: {reprlib.repr(solution.reflected.orders)} are open in reflection."
        )
