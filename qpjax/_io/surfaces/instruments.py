"""Instruments' own formats, read by the optional SurfaceTopography package."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qpjax._io.surfaces.scan import Scan, require_few_points
from qpjax._problem.units import as_length_unit

if TYPE_CHECKING:
    from SurfaceTopography.IO.Reader import ChannelInfo

_SUFFIXES = (
    "001 002 003 004 005 al3d apx bcr bcrf cur datx ezd frt gwy ibw jpk lext mdt mi mnt nc nid oir opd opdx os3d plu "
    "plux poir sdf spm stp sur tif tiff tmd tom top vk3 vk4 vk6 vk7 x3p zmg zon"
)
_METROPRO = b"\x88\x1b\x03"  # Zygo's files end in .dat, as much text does

# The library gives heights[i, j]. For these formats j runs down the picture, as in Gwyddion, so taking it for y
# would mirror the surface. ISO 25178's formats, and netCDF with its named axes, count j along a right-handed y.
_TOP_ROW_FIRST = {"gwy", "di", "ezd", "frt", "ibw", "jpk", "mdt", "mi", "opd", "ps", "wsxm"}
_RIGHT_HANDED = {"x3p", "sdf", "nc"}
_UNKNOWN_HAND = "y runs as the rows are stored; compare with the instrument's own picture, in case it is mirrored"


def is_instrument_file(path: Path) -> bool:
    """Return whether the file is in an instrument's own format."""
    with path.open("rb") as file:
        return path.suffix.lower()[1:] in _SUFFIXES.split() or file.read(len(_METROPRO)) == _METROPRO


def read_instrument(path: Path, channel: str | int | None) -> Scan:
    """Return a channel of heights; by default, the file's own choice."""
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
                    names = [one.name for one in opened.channels]
                    chosen = opened.default_channel if channel is None else _chosen(opened.channels, channel)
                    scan = _read_channel(chosen, reader.format(), str(path))
                    return dataclasses.replace(scan, notes=(*scan.notes, f"channel {chosen.name!r} of {names}"))
            except Exception as error:  # a damaged file can fail anywhere in the library
                reason = f"{type(error).__name__}: {str(error)[:600]}"
    raise ValueError(f"{path} could not be read ({reason}). Export the heights again, or as text.")


def _chosen(channels: list["ChannelInfo"], wanted: str | int) -> "ChannelInfo":
    found = [one for i, one in enumerate(channels) if wanted in (i, one.name) and not isinstance(wanted, bool)]
    if len(found) != 1:
        listed = ", ".join(f"{i} {one.name!r}" for i, one in enumerate(channels))
        raise ValueError(f"{len(found)} channels match channel={wanted!r}. Give a name or a number from: {listed}")
    return found[0]


def _read_channel(channel: "ChannelInfo", kind: str, source: str) -> Scan:
    require_few_points(int(np.prod(channel.nb_grid_pts, dtype=float)), source)
    if not channel.is_height_channel:
        raise ValueError(f"its channel {channel.name!r} does not hold heights; pick another with `channel`")
    has_size = channel.physical_sizes is not None
    topography = channel.topography(physical_sizes=None if has_size else channel.nb_grid_pts)
    heights = np.ma.filled(np.ma.masked_invalid(topography.heights()).astype(float), np.nan)
    notes = () if kind in _TOP_ROW_FIRST | _RIGHT_HANDED or heights.ndim == 1 else (_UNKNOWN_HAND,)
    if kind in _TOP_ROW_FIRST and heights.ndim == 2:
        heights = heights[:, ::-1]
    if topography.is_uniform:
        steps = np.ravel(topography.pixel_size).tolist()
        scan = Scan(heights.reshape(len(heights), -1), (steps[0], steps[-1]) if has_size else None)
    else:
        scan = Scan(heights[:, None], positions=np.asarray(topography.positions(), float))
    unit = topography.unit and (as_length_unit(topography.unit) or topography.unit)
    return dataclasses.replace(scan, lateral_unit=unit, height_unit=unit, notes=scan.notes + notes)
