"""Reading a height map or a line scan from any kind of file, in the unit that the user works in."""

import dataclasses
import math
import os
import re
from pathlib import Path

import numpy as np

from qpjax._files.instruments import is_instrument_file, read_instrument
from qpjax._files.scan import Scan, require_few_points
from qpjax._files.scan_table import Columns, from_table
from qpjax._files.table import Table, parse_table
from qpjax._files.text import checked_size, read_text
from qpjax._files.units import METRES, find_length_unit, length_unit

MAX_BINARY_BYTES = 256 * 2**20


def read_scan(
    path: str | os.PathLike[str], columns: Columns, unit: str, lateral_unit: str | None, height_unit: str | None
) -> Scan:
    """Return the file's scan with all lengths in `unit`. The other two units overrule the file's."""
    file, source = Path(path).expanduser(), str(path)
    unit = length_unit(unit)
    header: tuple[str, ...] = ()
    if file.suffix.lower() == ".npy":
        scan = from_table(_read_npy(checked_size(path, MAX_BINARY_BYTES)), columns, source)
    elif file.is_file() and is_instrument_file(file):
        scan = read_instrument(checked_size(path, MAX_BINARY_BYTES))
    else:
        table = parse_table(read_text(path), source)
        require_few_points(table.values.size, source)
        scan, header = from_table(table, columns, source), table.header
    lateral = scan.lateral_unit if lateral_unit is None else length_unit(lateral_unit)
    height = scan.height_unit if height_unit is None else length_unit(height_unit)
    if height is None and (lateral is None or scan.steps is None):
        _require_no_mention_of_units(header, source)
        return dataclasses.replace(scan, notes=(*scan.notes, f"no unit is stated, so the numbers are taken as {unit}"))
    heights = scan.heights * _factor(height, unit, "height", source)
    scan = dataclasses.replace(scan, heights=heights, notes=(*scan.notes, f"heights read in {height}"))
    if scan.steps is None:
        return scan
    factor = _factor(lateral, unit, "lateral", source)
    steps, origin = ((a * factor, b * factor) for a, b in (scan.steps, scan.origin))
    return dataclasses.replace(scan, steps=steps, origin=origin, notes=(*scan.notes, f"positions read in {lateral}"))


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


def _read_npy(path: Path) -> Table:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and reads only the header
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise ValueError(f"{path} is not a .npy array of numbers ({error}). Save it with numpy.save.") from None
    if mapped.dtype.kind not in "fiu" or mapped.ndim not in (1, 2) or mapped.size == 0:
        raise ValueError(
            f"{path} holds {mapped.dtype} of shape {mapped.shape}. Save real numbers in a 1-D or 2-D array."
        )
    require_few_points(math.prod(mapped.shape), str(path))
    values = np.array(mapped, float).reshape(len(mapped), -1)
    return Table((), (), values, np.arange(1, len(values) + 1))
