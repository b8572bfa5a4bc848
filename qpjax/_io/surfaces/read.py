"""Reading a surface from any kind of file, in the unit that the user works in."""

import dataclasses
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpjax._io.stored.envelope import SURFACE, is_stored, reading_stored
from qpjax._io.stored.records import built
from qpjax._io.surfaces.corners import FEWEST_SAMPLES, has_equal_steps, lists_corners
from qpjax._io.surfaces.header import require_plain_sizes
from qpjax._io.surfaces.instruments import is_instrument_file, read_instrument
from qpjax._io.surfaces.polygons import one_outline
from qpjax._io.surfaces.prepare import Preparation, prepare, sized
from qpjax._io.surfaces.scan import Scan, evenly_spaced, require_few_points
from qpjax._io.surfaces.table import Columns, from_table
from qpjax._io.tables.parse import Table, parse_table
from qpjax._io.text import FilePath, checked_size, read_text
from qpjax._problem.errors import warn
from qpjax._problem.surface import Surface
from qpjax._problem.units import METRES, find_length_unit, length_unit

MAX_BINARY_BYTES = 256 * 2**20

_LEAST_LENGTH = 5e-11  # metres, of the relief or of a step


class Layout(NamedTuple):
    """What the user says of the file, as `Surface.from_file` takes it."""

    height_unit: str | None
    lateral_unit: str | None
    size: float | tuple[float, float] | None
    columns: Columns
    channel: str | int | None
    outline: str | None = None


def read_surface(
    path: FilePath, max_order: int | tuple[int, int] | None, unit: str, layout: Layout, preparation: Preparation
) -> Surface:
    if is_stored(path):
        require_no_options(path, "surface", unit, (max_order, *layout, *preparation))
        with reading_stored(path, SURFACE) as record:
            return built(record, "the surface", [], Surface)
    scan = read_scan(path, layout)
    if (x := scan.positions) is not None and lists_corners(scan, np.inf):
        if not has_equal_steps(x) or (scan.outline and len(x) < FEWEST_SAMPLES):
            raise ValueError(
                f"{path} lists corners: its positions are too few or too uneven for a scan, or do not rise or fall "
                "throughout. Read it with Profile.from_file, or give heights at even steps."
            )
        if scan.outline:  # of a smooth face, which ends on its first point
            scan = dataclasses.replace(scan, heights=scan.heights[:-1], positions=x[:-1])
    scan = in_unit(evenly_spaced(scan, str(path)), unit, layout, str(path))
    if max_order is None:
        raise ValueError(f"{path} holds samples. Say how many Fourier orders to keep, as in max_order=8.")
    heights, report = prepare(sized(scan, layout.size), str(path), unit, preparation)
    is_ridge = (heights == heights[:, :1]).all()
    surface = Surface.from_samples(heights[:, 0] if is_ridge else heights, max_order)
    return surface._replace(report=report._with_change("max_order", surface.smoothing_error or 0))


def require_no_options(path: FilePath, kind: str, unit: str, options: tuple[object, ...]) -> None:
    if unit != "um" or any(option is not None and option is not False for option in options):
        raise ValueError(f"{path} holds a finished {kind}, which loads as saved. Leave out the options.")


def read_scan(path: FilePath, layout: Layout) -> Scan:
    """Return the file's heights, in its own units."""
    file, source = Path(path).expanduser(), str(path)
    if file.is_file() and is_instrument_file(file):
        return read_instrument(checked_size(path, MAX_BINARY_BYTES), layout.channel)
    if layout.channel is not None:
        raise ValueError(f"{path} is a table, which has no channels. Leave `channel` out, or pick with `columns`.")
    if file.suffix.lower() == ".npy":
        return from_table(read_npy(checked_size(path, MAX_BINARY_BYTES)), layout.columns, source)
    text = read_text(path)
    table, outline = one_outline(parse_table(text, source), text, layout.outline, source)
    require_few_points(table.values.size, source)
    if layout.size is None:
        require_plain_sizes(table.header, table.dialect.decimal, source)
    scan = from_table(table, layout.columns, source)
    return dataclasses.replace(scan, outline=outline, notes=scan.notes + (f"outline {outline}",) * bool(outline))


def in_unit(scan: Scan, unit: str, layout: Layout, source: str) -> Scan:
    """Return the scan with all lengths in `unit`. The layout's two units overrule the file's."""
    unit, is_placed = length_unit(unit), scan.steps is not None or scan.positions is not None
    lateral = scan.lateral_unit if layout.lateral_unit is None else length_unit(layout.lateral_unit)
    height = scan.height_unit if layout.height_unit is None else length_unit(layout.height_unit)
    if height is None and (lateral is None or not is_placed):
        _require_no_mention_of_units(scan.header, source)
        _warn_if_in_metres(scan, unit, source)
        return dataclasses.replace(scan, notes=(*scan.notes, f"no unit is stated, so the numbers are taken as {unit}"))
    heights = scan.heights * _factor(height, unit, "height", source)
    scan = dataclasses.replace(scan, heights=heights, notes=(*scan.notes, f"heights read in {height}"))
    if not is_placed:
        return scan
    factor = _factor(lateral, unit, "lateral", source)
    steps = scan.steps and (scan.steps[0] * factor, scan.steps[1] * factor)
    origin = scan.origin[0] * factor, scan.origin[1] * factor
    positions = None if scan.positions is None else scan.positions * factor
    notes = (*scan.notes, f"positions read in {lateral}")
    return dataclasses.replace(scan, steps=steps, origin=origin, positions=positions, notes=notes)


def _factor(stated: str | None, unit: str, kind: str, source: str) -> float:
    if stated not in METRES:
        cause = f"gives its {kind} unit as {stated!r}, which is no length" if stated else f"states no {kind} unit"
        raise ValueError(f'{source} {cause}. Say what the numbers are in, as in {kind}_unit="nm".')
    return METRES[str(stated)] / METRES[unit]


def _require_no_mention_of_units(header: tuple[str, ...], source: str) -> None:
    for line in header[:1000]:
        if any(find_length_unit(word) not in (None, "m", "pm") for word in re.split(r"[\s,;]+", line[:300])):
            raise ValueError(
                f"{source} names a unit in {line.strip()[:60]!r}, but does not say that the heights are in it. "
                'Say what the numbers are in, as in height_unit="nm".'
            )


def _warn_if_in_metres(scan: Scan, unit: str, source: str) -> None:
    heights = scan.heights[np.isfinite(scan.heights)]
    least = min(np.ptp(heights) or np.inf, *(scan.steps or [np.inf])) if heights.size else np.inf
    if least * METRES[unit] < _LEAST_LENGTH:
        warn(
            f"{source} states no unit, and as {unit} its lengths are smaller than an atom. If they are in metres, pass "
            'height_unit="m" and lateral_unit="m", or unit="m" to keep them as they are.'
        )


def read_npy(path: Path, kinds: str = "fiu") -> Table:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and reads only the header
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise ValueError(f"{path} is not a .npy array of numbers ({error}). Save it with numpy.save.") from None
    if mapped.dtype.kind not in kinds or mapped.ndim not in (1, 2) or mapped.size == 0:
        raise ValueError(
            f"{path} holds {mapped.dtype} of shape {mapped.shape}. Save real numbers in a 1-D or 2-D array."
        )
    require_few_points(math.prod(mapped.shape), str(path))
    values = np.array(mapped, float).reshape(len(mapped), -1)
    return Table((), (), values, np.arange(1, len(values) + 1))
