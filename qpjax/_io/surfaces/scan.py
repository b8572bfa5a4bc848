"""Heights as every reader of measured surfaces returns them, and the way from points to an even grid."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

Heights = Float[np.ndarray, "rows columns"]

MAX_POINTS = 4096**2


@dataclasses.dataclass(frozen=True)
class Scan:
    """`heights[i, j]` lies at `origin + (i, j) * steps`. A line has one column.

    A line with `positions` is still as the file lists it, and has no steps until `evenly_spaced` gives it some.
    """

    heights: Heights  # NaN where missing
    steps: tuple[float, float] | None = None  # None if the file gives no lateral size
    origin: tuple[float, float] = (0.0, 0.0)
    lateral_unit: str | None = None
    height_unit: str | None = None
    notes: tuple[str, ...] = ()  # for the report
    positions: Float[np.ndarray, " rows"] | None = None
    header: tuple[str, ...] = ()  # the file's text above the numbers
    outline: str | None = None  # the line's name, in a file of `save_polygons`


def require_few_points(count: int, source: str) -> None:
    """Raise if a grid of `count` points is past the limit."""
    if count > MAX_POINTS:
        raise ValueError(f"{source} has {count:,} points, and the limit is {MAX_POINTS:,}. Use fewer points.")


def evenly_spaced(scan: Scan, source: str) -> Scan:
    """Return the scan on an even grid. Its positions, if it has any, must rise or fall throughout."""
    if (x := scan.positions) is None:
        return scan
    direction = np.sign(x[-1] - x[0]) or 1.0
    wrong = np.flatnonzero(np.diff(x) * direction <= 0)
    if wrong.size:
        raise ValueError(
            f"{source}: position {x[wrong[0] + 1]:g} follows {x[wrong[0]]:g}, but the positions of a line scan must "
            "rise or fall throughout. Sort them and remove repeats, or say with `columns` which columns to read. "
            "If this is one column with decimal commas, change them to points. If the rows are corners, use "
            "Profile.from_file with corners=True."
        )
    order = np.argsort(x)
    even = _on_even_grid([x[order], np.zeros(1)], scan.heights[order], source)
    return dataclasses.replace(
        scan, heights=even.heights, steps=even.steps, origin=even.origin, notes=scan.notes + even.notes, positions=None
    )


def from_points(points: Float[np.ndarray, "points 3"], source: str) -> Scan:
    """Return the map through (x, y, z) points, which lie on a grid in any order. Absent points become NaN."""
    (x, i), (y, j) = _grid_lines(points[:, 0]), _grid_lines(points[:, 1])
    if len(x) == 1 or len(y) == 1:
        return Scan(points[:, 2:], positions=points[:, int(len(x) == 1)])
    if len(x) * len(y) > 2 * len(points):
        raise ValueError(
            f"{source}: its {len(points)} points have {len(x)} values of x and {len(y)} of y, so they do not fill a "
            "rectangular grid. Resample them onto one, or say with `columns` which columns to read."
        )
    heights = np.full((len(x), len(y)), np.nan)
    heights[i, j] = points[:, 2]
    clash = np.flatnonzero((heights[i, j] != points[:, 2]) & ~np.isnan(points[:, 2]))
    if clash.size:
        raise ValueError(f"{source} has two heights at (x, y) = {tuple(points[clash[0], :2].tolist())}. Keep one.")
    return _on_even_grid([x, y], heights, source)


def _grid_lines(x: Float[np.ndarray, " points"]) -> tuple[Float[np.ndarray, " lines"], Int[np.ndarray, " points"]]:
    """Return the distinct values of `x`, apart from noise in the last digits, and each point's place among them."""
    values, place = np.unique(x, return_inverse=True)
    gaps = np.diff(values)
    is_new = np.concatenate([[True], gaps > 1e-3 * gaps.max(initial=0) / max(1, len(values) / 1000)])
    return values[is_new], (np.cumsum(is_new) - 1)[place]


def _on_even_grid(axes: list[Float[np.ndarray, " lines"]], heights: Heights, source: str) -> Scan:
    steps, notes = [], []
    for axis, x in enumerate(axes):
        step = even_step(x) if len(x) > 1 else 1.0
        if step is None:
            count = int(min(np.ptp(x) / np.median(np.diff(x)) + 1.5, 8 * len(x)))
            require_few_points(count * heights.shape[1 - axis], source)
            heights, step = _resampled(heights, x, count, axis), float(np.ptp(x)) / (count - 1)
            widest = np.diff(x).max() / step
            notes.append(
                f"uneven {'xy'[axis]} interpolated to {count} even steps; the widest gap was {widest:.3g} steps"
            )
        steps.append(step)
    return Scan(heights, (steps[0], steps[1]), (float(axes[0][0]), float(axes[1][0])), notes=tuple(notes))


def even_step(x: Float[np.ndarray, " points"]) -> float | None:
    """Return the step of positions that are evenly spaced but for rounding to their last digit, or else None."""
    index = np.arange(len(x)) - (len(x) - 1) / 2
    step = float(index @ (x - x.mean()) / (index @ index))
    if not abs(step) > 1e-100:
        return None
    # A digit as large as the step would explain away a row that is absent.
    digits = 10.0 ** (np.floor(np.log10(0.75 * abs(step))) - np.arange(3))
    digit = max((d for d in digits if np.allclose(x / d, np.round(x / d), rtol=0, atol=1e-4)), default=0.0)
    return step if abs(x - x.mean() - step * index).max() <= 0.7 * digit + 1e-3 * abs(step) else None


def _resampled(
    heights: Heights, x: Float[np.ndarray, " lines"], count: int, axis: int
) -> Float[np.ndarray, "new_rows new_columns"]:
    place = np.interp(np.linspace(x[0], x[-1], count), x, np.arange(len(x))).round(9)
    below, above = (heights.take(nearest(place).astype(int), axis) for nearest in (np.floor, np.ceil))
    return below + np.expand_dims(place % 1, 1 - axis) * (above - below)
