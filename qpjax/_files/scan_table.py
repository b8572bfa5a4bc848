"""From a table of numbers to a scan: which columns are what, and in which units."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from qpjax._files import scan_header
from qpjax._files.scan import Scan, even_step, from_line, from_points
from qpjax._files.table import Table
from qpjax._files.units import METRES, find_length_unit

Columns = Sequence[int] | Literal["all"] | None

_ROLES = (r"x|lateral|position|distance", r"y", r"z|heights?|elevation")
_LARGEST = 1e30  # instruments mark a missing point with a number past this
_MARKERS = (-999.0, -9999.0, -99999.0, -32768.0, 9999.0, 99999.0)


def from_table(table: Table, columns: Columns, source: str) -> Scan:
    """Return the scan in a matrix of heights, or in columns (z,), (x, z) or (x, y, z)."""
    values = np.where(abs(table.values) > _LARGEST, np.nan, table.values)
    entries = scan_header.parse_header(table.header)
    chosen = _guess_columns(values, table.labels, source) if columns is None else _checked(columns, values, source)
    labels = [table.labels[i] for i in chosen] if table.labels else []
    if len(chosen) > 1:
        scan = _from_columns(values[:, chosen], labels, table, source)
        scan = dataclasses.replace(
            scan, lateral_unit=scan.lateral_unit or scan_header.stated_unit(entries, "lateral_unit", "unit")
        )
    else:
        scan = _from_matrix(values[:, chosen] if chosen else values, entries, source)
    scan = dataclasses.replace(scan, heights=_without_markers(scan.heights))
    return _with_height_unit(scan, entries, labels[-1] if labels else "", source)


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
    if rows > 3 and not _has_border(values) and _starts_with_positions(values):
        raise ValueError(
            f"{source} has {count} columns, and the first looks like positions and not heights. Say which to read, "
            'as in columns=(0, 1) for x and z or (0, 1, 2) for x, y and z, or columns="all" for a matrix of heights.'
        )
    return []


def _starts_with_positions(values: Float[np.ndarray, "rows columns"]) -> bool:
    def is_axis(column: Float[np.ndarray, " rows"]) -> bool:
        lines = np.unique(column)
        is_regular = len(set(np.unique(column, return_counts=True)[1])) == 1 and len(lines) > 3
        is_ordered = len(lines) < len(column) / 2 or abs(np.sign(np.diff(column)).sum()) == len(column) - 1
        return bool(is_regular and is_ordered and even_step(lines))

    return is_axis(values[:, 0]) and not is_axis(values[:, -1])


def _has_border(values: Float[np.ndarray, "rows columns"]) -> bool:
    """Return whether the first row and column are coordinates round an empty corner, as spreadsheets have them."""
    edges = values[1:, 0], values[0, 1:]
    return bool(np.isnan(values[0, 0])) and all(len(edge) > 2 and even_step(edge) for edge in edges)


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
    scan = from_points(points, source) if points.shape[1] == 3 else from_line(points[:, 0], points[:, 1], source)
    return dataclasses.replace(scan, lateral_unit=next(filter(None, units), None))


def _from_matrix(values: Float[np.ndarray, "rows columns"], entries: dict[str, scan_header.Entry], source: str) -> Scan:
    if _has_border(values):
        x, y = np.meshgrid(values[1:, 0], values[0, 1:], indexing="ij")
        scan = from_points(np.stack([x, y, values[1:, 1:]], axis=-1).reshape(-1, 3), source)
        unit = scan_header.stated_unit(entries, "lateral_unit", "unit")
        return dataclasses.replace(scan, lateral_unit=unit, notes=("the first row and column are coordinates",))
    scan_header.require_stated_shape(entries, values.shape, source)
    heights = values.T if len(values) == 1 else values
    steps, unit = scan_header.lateral_steps(entries, heights.shape)
    return Scan(heights, steps, lateral_unit=unit)


def _without_markers(heights: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """Return the heights with NaN for a value such as -9999 that lies far from all the others."""
    marked = np.isin(heights, _MARKERS)
    others = heights[~marked & ~np.isnan(heights)]
    if not marked.any() or not others.size:
        return heights
    return np.where(marked & (abs(heights - others.mean()) > 3 * np.ptp(others)), np.nan, heights)


def _label_unit(label: str) -> str | None:
    """Return the label's unit. What it has in brackets is kept even if it is no length, so that it is not ignored."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]", label)
    return find_length_unit(label) or (bracketed[1] if bracketed else None)


def _with_height_unit(scan: Scan, entries: dict[str, scan_header.Entry], label: str, source: str) -> Scan:
    if "factor" in entries:
        factor, unit, line = entries["factor"]
        if not (unit and factor and abs(factor) < _LARGEST):
            raise ValueError(
                f"{source}: {line!r} must give one factor, not 0, and the unit it leads to. Mend that line."
            )
        return dataclasses.replace(scan, heights=scan.heights * factor, height_unit=unit)
    unit = _label_unit(label) or scan_header.stated_unit(entries, "height_unit", "unit")
    if unit is None and "height_unit" in entries:
        unit = entries["height_unit"].line  # volts or radians, say
    return dataclasses.replace(scan, height_unit=unit)
