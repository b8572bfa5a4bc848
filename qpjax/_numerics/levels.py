"""Rounding a plan's numbers up, so that like problems get the same plan and share its compilation."""

from math import ceil, log2


def level(value: float, ratio: float, least: float) -> float:
    """Return the first of least, least ratio, least ratio^2, ... that is no less than `value`."""
    return float(least * ratio ** ceil(log2(max(value / least, 1)) / log2(ratio) - 1e-9))
