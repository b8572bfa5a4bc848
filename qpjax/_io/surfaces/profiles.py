"""Reading a profile from a line scan, and writing one without loss."""

import numpy as np
from jaxtyping import Complex, Float

from qpjax._io.stored.envelope import PROFILE, is_stored, profile_from, reading_stored, record_of_face, write_stored
from qpjax._io.surfaces.prepare import Preparation, prepare, sized
from qpjax._io.surfaces.read import Layout, read_scan, require_no_options
from qpjax._io.text import FilePath
from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import as_positive
from qpjax._problem.outlines import from_segment
from qpjax._problem.profile import MOST_CORNERS, Profile
from qpjax._problem.units import length_unit


def read_profile(
    path: FilePath, tolerance: float | None, unit: str, layout: Layout, preparation: Preparation
) -> Profile:
    if is_stored(path):
        require_no_options(path, "profile", unit, (tolerance, *layout, *preparation))
        with reading_stored(path, PROFILE) as record:
            return profile_from(record)
    scan = sized(read_scan(path, length_unit(unit), layout), layout.size)
    if tolerance is None:
        raise ValueError(f"{path} holds samples. Say how far from them the profile may lie, as in tolerance=0.002.")
    heights, report = prepare(scan, str(path), unit, preparation)
    if (heights != heights[:, :1]).any():
        raise ValueError(
            f"{path} is a height map, which varies along y. Give one line of it, or use Surface.from_file."
        )
    if report.period is None:
        raise ValueError(f"{path} gives heights with no positions. Give the length of the scan as `size`.")
    period = float(np.ravel(report.period)[0])
    samples = np.linspace(0, period, len(heights), endpoint=False) + 1j * heights[:, 0]
    corners, distance = _simplified(samples, period, as_positive(tolerance, "tolerance"), str(path))
    profile = Profile(np.column_stack([corners.real, corners.imag]))
    return profile._replace(report=report._with_change("tolerance", distance))


def _simplified(
    samples: Complex[np.ndarray, " samples"], period: float, tolerance: float, source: str
) -> tuple[Complex[np.ndarray, " corners"], float]:
    """Return some samples whose polygon passes near all, by Douglas and Peucker's method, and its largest distance."""
    count, chain = len(samples), np.concatenate([samples, samples + period, samples + 2 * period])

    def distances(start: int, stop: int) -> Float[np.ndarray, " between"]:
        return np.asarray(from_segment(chain[start:stop] - chain[start], chain[stop] - chain[start])[0])

    first = int(samples.imag.argmin())
    kept, edges = [], [(first, first + count)]
    while edges:
        start, stop = edges.pop()
        if (found := distances(start, stop)).max() <= tolerance:
            kept.append(start)
        else:
            edges += [(start + int(found.argmax()), stop), (start, start + int(found.argmax()))]
        if len(kept) > MOST_CORNERS:
            raise ValueError(
                f"To pass within {tolerance:g} of {source}, a profile needs more than the limit of {MOST_CORNERS:,} "
                "corners. Raise `tolerance` above the noise, or use `smooth`."
            )
    # The method cuts where the distance is largest, which on a level stretch is anywhere. Drop such cuts again.
    kept = sorted(index % count for index in kept)
    for index in list(kept):
        place, ring = kept.index(index), [kept[-1] - count, *kept, kept[0] + count]
        if len(kept) > 2 and distances(ring[place] + count, ring[place + 2] + count).max() <= tolerance:
            kept.remove(index)
    return samples[kept], max(distances(a, b).max() for a, b in zip(kept, [*kept[1:], kept[0] + count]))


def write_profile(path: FilePath, profile: Profile) -> None:
    if is_traced(profile) or profile.points.ndim != 2:
        raise ValueError("Only one concrete profile can be saved. Call to_file outside jit, grad and vmap.")
    if not is_stored(path):
        raise ValueError(f"A profile is saved as .json, not as {path}. For other programs, use qpjax.save_polygons.")
    write_stored(path, PROFILE, record_of_face(profile))
