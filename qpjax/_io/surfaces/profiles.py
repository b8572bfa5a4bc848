"""Reading a profile from a line scan or a list of corners, and writing one without loss."""

import dataclasses

import numpy as np
from jaxtyping import Int

from qpjax._io.stored.envelope import PROFILE, is_stored, reading_stored, write_stored
from qpjax._io.stored.records import Writer, built
from qpjax._io.surfaces.corners import FEWEST_SAMPLES, Points, lists_corners, one_period
from qpjax._io.surfaces.prepare import Preparation, prepare, sized
from qpjax._io.surfaces.read import Layout, in_unit, read_scan, require_no_options
from qpjax._io.surfaces.scan import Scan, even_step, evenly_spaced
from qpjax._io.text import FilePath
from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import as_positive
from qpjax._problem.errors import warn
from qpjax._problem.outlines import from_segment
from qpjax._problem.profile import MOST_CORNERS, Profile
from qpjax._problem.report import Report


def read_profile(
    path: FilePath,
    tolerance: float | None,
    corners: bool | None,
    period: float | None,
    unit: str,
    layout: Layout,
    preparation: Preparation,
) -> Profile:
    if is_stored(path):
        require_no_options(path, "profile", unit, (tolerance, corners, period, *layout, *preparation))
        with reading_stored(path, PROFILE) as record:
            return built(record, "the profile", [], Profile)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    period = None if period is None else as_positive(period, "period")
    scan, source = read_scan(path, layout), str(path)
    listed = in_unit(scan, unit, layout, source)
    if corners is None:
        corners = period is not None or lists_corners(listed, tolerance or np.inf)
        if not corners and scan.positions is not None and len(scan.positions) < FEWEST_SAMPLES:
            warn(f"{path} has few rows, at even steps, and is read as a scan. Say which it is with `corners`.")
    if corners:
        if layout.size is not None or preparation.is_wanted:
            raise ValueError(
                f"{path} is read as a list of corners, which takes no size, crop, level, periodic or smooth. Leave "
                "them out, or pass corners=False if it is a scan."
            )
        points, report = _corners(listed, period, unit, source)
    elif tolerance is None:
        raise ValueError(f"{path} holds samples. Say how far from them the profile may lie, as in tolerance=0.002.")
    elif period is not None:
        raise ValueError(f"`period` is for a list of corners. To stretch the scan in {path}, give `size`.")
    else:
        points, report = _samples(scan, listed, unit, layout, preparation, source)
    if tolerance is not None:
        points, distance = _simplified(points, report.period, tolerance, source)
        report = report._with_change("tolerance", distance)
    if len(points) > MOST_CORNERS:
        raise ValueError(f"{path} passes the limit of {MOST_CORNERS:,} corners. Give a `tolerance`, to keep fewer.")
    return Profile(np.column_stack([points.real, points.imag]))._replace(report=report)


def _corners(listed: Scan, period: float | None, unit: str, source: str) -> tuple[Points, Report]:
    if listed.positions is None:
        raise ValueError(f"{source} does not list corners. Give two columns, x and z.")
    points, period = one_period(listed.positions + 1j * listed.heights[:, 0], period, bool(listed.outline), source)
    return points, Report(period, unit, (len(points), 1), 0, {}, (*listed.notes, "the rows are read as corners"))


def _samples(
    scan: Scan, listed: Scan, unit: str, layout: Layout, preparation: Preparation, source: str
) -> tuple[Points, Report]:
    """Return one period of a scan, from x = 0. `scan` is in the file's units, and `listed` is the same in `unit`."""
    even = in_unit(evenly_spaced(scan, source), unit, layout, source)
    heights, report = prepare(sized(even, layout.size), source, unit, preparation)
    if (heights != heights[:, :1]).any():
        raise ValueError(
            f"{source} is a height map, which varies along y. Give one line of it, or use Surface.from_file."
        )
    if report.period is None:
        raise ValueError(f"{source} gives heights with no positions. Give the length of the scan as `size`.")
    period = float(np.ravel(report.period)[0])
    if listed.positions is None or even_step(listed.positions) or layout.size is not None or preparation.is_wanted:
        return np.linspace(0, period, len(heights), endpoint=False) + 1j * heights[:, 0], report
    points = listed.positions - listed.positions.min() + 1j * listed.heights[:, 0]  # resampling would cut corners
    return np.sort(points[~np.isnan(points)]), dataclasses.replace(report, notes=listed.notes)


def _simplified(
    points: Points, period: float | tuple[float, float] | None, tolerance: float, source: str
) -> tuple[Points, float]:
    """Return the few points whose edges pass near all, and the largest distance. With no period, both ends stay."""
    count, length = len(points), np.ravel(period or 0)[0]
    chain = np.concatenate([points + turn * length for turn in range(3)])
    distance = lambda start, stop: _distances(chain[start : stop + 1]).max()
    first = int(points.imag.argmin())
    kept = _cuts(chain, *((first, first + count) if period else (0, count - 1)), tolerance, source) % count
    kept = sorted(set(kept.tolist()))
    # The method cuts where the distance is largest, which on a level stretch is anywhere. Drop such cuts again.
    for index in kept[:] if period else kept[1:-1]:
        place, ring = kept.index(index), [kept[-1] - count, *kept, kept[0] + count]
        if len(kept) > 2 and distance(ring[place] + count, ring[place + 2] + count) <= tolerance:
            kept.remove(index)
    ends = [*kept, kept[0] + count] if period else kept
    return points[kept], max(map(distance, ends, ends[1:]), default=0.0)


def _cuts(chain: Points, first: int, last: int, tolerance: float, source: str) -> Int[np.ndarray, " cuts"]:
    """Return where Douglas and Peucker's method cuts a stretch of the chain, with both of its ends."""
    cuts, edges = [last], [(first, last)]
    while edges:
        start, stop = edges.pop()
        if (found := _distances(chain[start : stop + 1])).max() <= tolerance or stop - start < 2:
            cuts.append(start)
        else:
            cut = start + 1 + int(found[1:-1].argmax())
            edges += [(cut, stop), (start, cut)]
        if len(cuts) > MOST_CORNERS + 1:
            raise ValueError(
                f"To pass within {tolerance:g} of {source}, a profile needs more than the limit of {MOST_CORNERS:,} "
                "corners. Raise `tolerance` above the noise, or use `smooth`."
            )
    return np.array(cuts)


def _distances(stretch: Points) -> np.ndarray:
    """Return the distance of each point from the edge between the first and the last."""
    return np.asarray(from_segment(stretch - stretch[0], stretch[-1] - stretch[0])[0])


def write_profile(path: FilePath, profile: Profile) -> None:
    if is_traced(profile) or profile.points.ndim != 2:
        raise ValueError("Only one concrete profile can be saved. Call to_file outside jit, grad and vmap.")
    if not is_stored(path):
        raise ValueError(f"A profile is saved as .json, not as {path}. For other programs, use qpjax.save_polygons.")
    write_stored(path, PROFILE, Writer().record(profile))
