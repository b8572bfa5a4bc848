"""Rows (x, z) that list the corners of a profile: how to tell them from a scan, and where their period ends."""

import numpy as np
from jaxtyping import Complex, Float

from qpjax._io.surfaces.scan import Scan
from qpjax._problem.errors import warn

Points = Complex[np.ndarray, " rows"]  # x + i z

FEWEST_SAMPLES = 16  # of a scan that cannot be taken for anything else
_ROUNDING = 1e-9  # as a share of the profile's size
_SLIVER = 0.02  # radians: no groove is narrower


def lists_corners(scan: Scan, tolerance: float) -> bool:
    """Return whether the rows are corners, and not samples with noise up to `tolerance`.

    A scan has many rows, which move one way in like steps, and each lies near the line between its neighbours.
    """
    if scan.positions is None or scan.outline:
        return bool(scan.outline)
    x, z = scan.positions, scan.heights[:, 0]
    steps, is_few = np.diff(x) * (np.sign(x[-1] - x[0]) or 1), len(x) < FEWEST_SAMPLES
    usual = np.median(steps)
    if (steps <= 0).any():  # a few such rows among even steps are slips in a scan
        return bool(is_few or np.mean(abs(steps - usual) < 0.01 * usual) < 0.9)
    bends = abs(z[1:-1] - z[:-2] - (z[2:] - z[:-2]) * steps[:-1] / (steps[:-1] + steps[1:]))
    least = 0.03 * np.ptp(z)
    is_sharp = 2 * np.sum(bends > (least if is_few else max(least, tolerance))) > len(bends)
    if has_equal_steps(x):
        return bool(is_sharp and _has_level_ends(x + 1j * z))
    is_sparse = steps.max() > steps.sum() / 8 and usual < steps.mean() / 2
    return bool(is_few or is_sharp or is_sparse)


def one_period(points: Points, period: float | None, is_outline: bool, source: str) -> tuple[Points, float | None]:
    """Return the corners from left to right, each once, and the period if it is given or the last row shows it."""
    if np.isnan(points).any():
        raise ValueError(
            f"{source} lists corners, but corner {np.isnan(points).argmax() + 1} has no height. Fill it in."
        )
    points = points[np.concatenate([[True], np.diff(points) != 0])]
    points = points[::-1] if points[-1].real < points[0].real else points
    span = float(points[-1].real - points[0].real)
    if not _has_level_ends(points):
        return points, period
    if span <= _ROUNDING * np.ptp(points.real):
        raise ValueError(
            f"{source} ends where it starts, as the outline of a rod does. Give such points to an Inclusion, or list "
            "one period of an interface from left to right."
        )
    if period is not None:
        return (points[:-1] if abs(span / period - 1) < 1e-6 else points), period
    first, last = points[1] - points[0], points[-2] - points[-1]
    if first.imag * last.imag > 0 and abs(np.angle(last)) < abs(np.angle(first)) + _SLIVER:
        return points, None  # a period that ended here would fold the last edge onto the first
    if not is_outline and not (_has_level_ends(points[-2:]) and not has_equal_steps(points.real)):
        doubt = (
            f"{source} lists corners, and its last row is as high as its first. It may be that corner one period "
            f"on, which makes the period {span:g}, or another corner. Give `period` to say which."
        )
        if points[0].real != 0:
            raise ValueError(doubt)
        warn(f"{doubt} As the list starts at x = 0, the period is taken to be {span:g}.")
    return points[:-1], span


def has_equal_steps(x: Float[np.ndarray, " rows"]) -> bool:
    return bool(np.ptp(np.diff(x)) < 0.01 * abs(np.diff(x).mean()))


def _has_level_ends(points: Points) -> bool:
    return bool(abs(points[-1].imag - points[0].imag) <= _ROUNDING * abs(points - points[0]).max())
