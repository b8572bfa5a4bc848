"""Instruments' own formats, read by the optional SurfaceTopography package."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from qpjax._files.scan import Scan, from_line, require_few_points
from qpjax._files.units import as_length_unit

_SUFFIXES = (
    "001 002 003 004 005 al3d apx bcr bcrf cur datx ezd frt gwy ibw jpk lext mdt mi mnt nc nid oir opd opdx os3d plu "
    "plux poir sdf spm stp sur tif tiff tmd tom top vk3 vk4 vk6 vk7 x3p zmg zon"
)
_METROPRO = b"\x88\x1b\x03"  # Zygo's files end in .dat, as much text does


def is_instrument_file(path: Path) -> bool:
    """Return whether the file is in an instrument's own format."""
    with path.open("rb") as file:
        return path.suffix.lower()[1:] in _SUFFIXES.split() or file.read(len(_METROPRO)) == _METROPRO


def read_instrument(path: Path) -> Scan:
    """Return the file's default channel of heights."""
    try:
        from SurfaceTopography.IO import readers
    except ImportError:
        raise ValueError(
            f"{path} is in an instrument's own format, which needs qpjax's `instruments` extra. "
            "Run `pip install SurfaceTopography`, or export the heights as text."
        ) from None
    # Only readers of this suffix are tried, because some formats have no signature and would take any bytes.
    reason = "no reader knows its suffix"
    for reader in readers:
        if path.suffix.lower()[1:] in reader.file_extensions() and reader.format() != "asc":
            try:
                with reader(str(path)) as opened:
                    return _read_channel(opened.default_channel, str(path))
            except Exception as error:  # a damaged file can fail anywhere in the library
                reason = f"{type(error).__name__}: {str(error)[:200]}"
    raise ValueError(f"{path} could not be read ({reason}). Export the heights again, or as text.")


def _read_channel(channel: Any, source: str) -> Scan:
    require_few_points(int(np.prod(channel.nb_grid_pts, dtype=float)), source)
    if not channel.is_height_channel:
        raise ValueError(f"its channel {channel.name!r} does not hold heights")
    has_size = channel.physical_sizes is not None
    topography = channel.topography(physical_sizes=None if has_size else channel.nb_grid_pts)
    heights = np.ma.filled(np.ma.masked_invalid(topography.heights()).astype(float), np.nan)
    if topography.is_uniform:
        steps = np.ravel(topography.pixel_size).tolist()
        scan = Scan(heights.reshape(len(heights), -1), (steps[0], steps[-1]) if has_size else None)
    else:
        scan = from_line(np.asarray(topography.positions(), float), heights, source)
    unit = topography.unit and (as_length_unit(topography.unit) or topography.unit)
    return dataclasses.replace(
        scan, lateral_unit=unit, height_unit=unit, notes=(*scan.notes, f"channel {channel.name}")
    )
