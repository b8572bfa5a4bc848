"""From a table of numbers to a scan: which columns are what, and in which units."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from qpjax._io.surfaces import header
from qpjax._io.surfaces.corners import lists_corners
from qpjax._io.surfaces.scan import Heights, Scan, even_step, from_points
from qpjax._io.tables.parse import Table
from qpjax._problem.errors import warn
from qpjax._problem.units import METRES, find_length_unit, is_scaled

Columns = Sequence[int] | Literal["all"] | None

_ROLES = (r"x|lateral|position|distance", r"y", r"z|heights?|elevation")
_LARGEST = 1e30  # instruments mark a missing point with a number past this
_MARKER = re.compile(r"-?9{3,}(\.9+)?|-?(3276[78]|214748364[78])|65535|4294967295|-?1e\+\d+")
_OUTLIER = 1e3  # times the range of all other heights


def from_table(table: Table, columns: Columns, source: str) -> Scan:
    """Return the scan in a matrix of heights, or in columns (z,), (x, z) or (x, y, z)."""
    table, notes = _without_numbering(table, source) if not isinstance(columns, str) else (table, ())
    values = np.where(abs(table.values) > _LARGEST, np.nan, table.values)
    entries = header.parse_header(table.header)
    chosen = _guess_columns(values, table.labels, source) if columns is None else _checked(columns, values, source)
    labels = [table.labels[i] for i in chosen] if table.labels else []
    if len(chosen) > 1:
        scan = _from_columns(values[:, chosen], labels, table, source)
        scan = dataclasses.replace(
            scan, lateral_unit=scan.lateral_unit or header.stated_unit(entries, "lateral_unit", "unit")
        )
    else:
        scan = _from_matrix(values[:, chosen] if chosen else values, entries, source)
        if columns is None and scan.heights.shape[1] == 1:
            _require_no_map(scan.heights[:, 0], table.header, source)
    heights = _without_markers(scan.heights, source)
    scan = dataclasses.replace(scan, heights=heights, notes=notes + scan.notes, header=table.header)
    return _with_height_unit(scan, entries, labels[-1] if labels else "", source)


def _without_numbering(table: Table, source: str) -> tuple[Table, tuple[str, ...]]:
    """Return the table without a first row 0, 1, 2, ..., as pandas names columns, and without its numbers of rows."""
    counts = lambda line: len(line) > 0 and line[0] in (0, 1) and np.array_equal(line - line[0], np.arange(len(line)))
    has_index = len(table.values) > 2 and np.isnan(table.values[0, 0]) and counts(table.values[1:, 0])
    names, below = table.values[0, int(has_index) :], table.values[1:, int(has_index) :]
    if table.labels or len(below) < 2 or not counts(names) or (len(names) > 3 and even_step(below[0])):
        return table, ()
    # Two numbers may well be a first point, unless a scan then starts again.
    if not has_index and len(names) < 3:
        if len(names) == 2 and lists_corners(Scan(below[:, 1:], positions=below[:, 0]), np.inf):
            raise ValueError(
                f"{source}, line {table.lines[0]}: this row may be a corner, or may number the columns. Start the "
                'file with names for the columns, as in "x, z".'
            )
        if not (len(names) == 2 and below[0, 0] <= names[0] < below[1, 0]):
            return table, ()
    return dataclasses.replace(table, values=below, lines=table.lines[1:]), ("the first row only numbers the columns",)


def _require_no_map(heights: Float[np.ndarray, " points"], lines: tuple[str, ...], source: str) -> None:
    cure = "Save it as a matrix, or pass it to Surface.from_samples as one. If it is a line scan, pass columns=(0,)."
    if counts := header.stated_counts(lines, len(heights)):
        raise ValueError(f"{source} has one column, but its header speaks of {counts[0]} by {counts[1]} points. {cure}")
    side = math.isqrt(len(heights))
    step = lambda lag: np.nanstd(heights[lag:] - heights[:-lag])
    if side >= 8 and side**2 == len(heights) and step(side) < 0.5 * min(step(side // 2), np.nanstd(heights)):
        warn(f"{source} is read as one line, but looks like a map of {side} by {side} points. {cure}")


def _checked(columns: Columns, values: Float[np.ndarray, "rows columns"], source: str) -> list[int]:
    if isinstance(columns, str) and columns == "all":
        return []
    count = values.shape[1]
    chosen = list(columns) if isinstance(columns, list | tuple) else []
    if not (all(type(i) is int and 0 <= i < count for i in chosen) and 1 <= len(chosen) == len(set(chosen)) <= 3):
        raise ValueError(
            f'`columns` is {columns!r}, and {source} has columns 0 to {count - 1}. Give "all" for a matrix, or the '
            "numbers of the columns (z,), (x, z) or (x, y, z)."
        )
    return chosen


def _guess_columns(values: Float[np.ndarray, "rows columns"], labels: tuple[str, ...], source: str) -> list[int]:
    """Return the columns of (z,), (x, z) or (x, y, z), or none for a matrix."""
    rows, count = values.shape
    words = [re.findall(r"[^\W\d_]+", label.lower()) for label in labels]
    x, y, z = ([i for i, w in enumerate(words) if w and re.fullmatch(role, w[0])] for role in _ROLES)
    if len(x) == len(y) == len(z) == 1:
        return x + y + z
    if len(x) == 1 and count == 2:
        return [x[0], 1 - x[0]]
    if count == len(x) == 1:
        raise ValueError(f"{source} has only the column {labels[0]!r}, which names positions. Add the heights.")
    if count <= 3 and rows > 1:
        return list(range(count))
    if rows > 3 and not _has_border(values):
        if _starts_with_positions(values):
            raise ValueError(
                f"{source} has {count} columns, and the first looks like positions and not heights. Say which to read, "
                'as in columns=(0, 1) for x and z or (0, 1, 2) for x, y and z, or columns="all" for a matrix.'
            )
        if _starts_with_positions(values.T):
            raise ValueError(
                f"{source}: the first row looks like coordinates or column names, and not heights. Remove it, or pass "
                'columns="all" if it does hold heights.'
            )
    return []


def _starts_with_positions(values: Float[np.ndarray, "rows columns"]) -> bool:
    def is_axis(column: Float[np.ndarray, " rows"]) -> bool:
        lines = np.unique(column)
        is_regular = len(set(np.unique(column, return_counts=True)[1])) == 1 and len(lines) > 3
        is_ordered = len(lines) < len(column) / 2 or _is_monotonic(column)
        return bool(is_regular and is_ordered and even_step(lines))

    return is_axis(values[:, 0]) and not is_axis(values[:, -1])


def _is_monotonic(line: Float[np.ndarray, " points"]) -> bool:
    return bool(abs(np.sign(np.diff(line)).sum()) == len(line) - 1)


def _has_border(values: Float[np.ndarray, "rows columns"]) -> bool:
    """Return whether the first row and column are coordinates, round a corner that is empty or holds a stand-in."""
    edges = values[1:, 0], values[0, 1:]
    if not all(len(edge) > 2 and _is_monotonic(edge) for edge in edges):
        return False
    is_plane = even_step(values[1:, 1]) and even_step(values[1, 1:])
    return bool(np.isnan(values[0, 0]) or (all(map(even_step, edges)) and not is_plane))


def _from_columns(points: Float[np.ndarray, "points axes"], labels: list[str], table: Table, source: str) -> Scan:
    unplaced = np.isnan(points[:, :-1]).any(axis=1)
    lost = unplaced & ~np.isnan(points[:, -1])
    if lost.any() or (~unplaced).sum() < 2:
        place = f", line {table.lines[lost][0]}: a height has no position" if lost.any() else " has under two points"
        raise ValueError(f"{source}{place}. Give each height its position.")
    points = points[~unplaced]
    units = [_label_unit(label) for label in labels[:-1]]
    if len(units) == 2 and units[0] in METRES and units[1] in METRES:
        points = points * [1, METRES[str(units[1])] / METRES[str(units[0])], 1]
    scan = from_points(points, source) if points.shape[1] == 3 else Scan(points[:, 1:], positions=points[:, 0])
    return dataclasses.replace(scan, lateral_unit=next(filter(None, units), None))


def _from_matrix(values: Float[np.ndarray, "rows columns"], entries: dict[str, header.Entry], source: str) -> Scan:
    if _has_border(values):
        x, y = np.meshgrid(values[1:, 0], values[0, 1:], indexing="ij")
        scan = from_points(np.stack([x, y, values[1:, 1:]], axis=-1).reshape(-1, 3), source)
        unit = header.stated_unit(entries, "lateral_unit", "unit")
        return dataclasses.replace(scan, lateral_unit=unit, notes=("the first row and column are coordinates",))
    header.require_stated_shape(entries, values.shape, source)
    heights = values.T if len(values) == 1 else values
    steps, unit = header.lateral_steps(entries, heights.shape)
    return Scan(heights, steps, lateral_unit=unit)


def _without_markers(heights: Heights, source: str) -> Heights:
    """Return the heights with NaN for a lowest or highest value, such as -9999.9, that lies far from all the others."""
    levels = np.unique(heights[~np.isnan(heights)])
    for end in (0, -1):
        others = np.delete(levels, end) if len(levels) > 1 else levels
        gap = abs(others[end] - levels[end]) if len(levels) > 1 else 0
        is_marker = gap > 3 * np.ptp(others) and _MARKER.fullmatch(f"{levels[end]:.10g}") if gap else False
        if is_marker and (len(others) > 1 or levels[end] < 0 or "9999" in str(levels[end])):
            return _without_markers(np.where(heights == levels[end], np.nan, heights), source)
        if len(others) > 2 and gap > _OUTLIER * np.ptp(others):
            raise ValueError(
                f"{source}: the height {levels[end]:g} lies far from all the others. If it marks missing points, write "
                "NaN in its place."
            )
    return heights


def _label_unit(label: str) -> str | None:
    """Return the label's unit. What it has in brackets is kept even if it is no length, so that it is not ignored."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]", label)
    if is_scaled(label) or re.search(r"[(\[] ?\d", label):
        return label
    return find_length_unit(label) or (bracketed[1] if bracketed else None)


def _with_height_unit(scan: Scan, entries: dict[str, header.Entry], label: str, source: str) -> Scan:
    if "factor" in entries:
        factor, unit, line = entries["factor"]
        if not (unit and factor and abs(factor) < _LARGEST):
            raise ValueError(
                f"{source}: {line!r} must give one factor, not 0, and the unit it leads to. Mend that line."
            )
        return dataclasses.replace(scan, heights=scan.heights * factor, height_unit=unit)
    unit = _label_unit(label) or header.stated_unit(entries, "height_unit", "unit")
    if "height_unit" in entries and (unit is None or entries["height_unit"].number not in (None, 1)):
        unit = entries["height_unit"].line  # volts, or tenths of a nanometre, say
    return dataclasses.replace(scan, height_unit=unit)
