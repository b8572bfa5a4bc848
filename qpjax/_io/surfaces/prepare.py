"""From a measured scan to one period of a smooth surface, with a record of what each step changed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qpjax._io.surfaces.scan import Heights, Scan
from qpjax._problem.arrays import Numbers
from qpjax._problem.errors import warn
from qpjax._problem.report import Report

_BLENDED_SHARE = 0.1  # of the period, on each side of the seam


class Preparation(NamedTuple):
    """The steps that the user asked for, as `Surface.from_file` takes them."""

    crop: Numbers | None
    level: bool
    periodic: str | None
    smooth: float | None

    @property
    def is_wanted(self) -> bool:
        return any(step is not None and step is not False for step in self)


def prepare(scan: Scan, source: str, unit: str, preparation: Preparation) -> tuple[Heights, Report]:
    """Return one period of heights: cropping, filling, levelling, closing the seam and smoothing, in that order."""
    crop, level, periodic, smooth = preparation
    if periodic not in (None, "blend", "mirror"):
        raise ValueError(f'`periodic` is {periodic!r}. Use "blend", "mirror", or None if the scan is one period.')
    scan = _cropped(scan, crop, source)
    steps, notes = np.array(scan.steps or (1.0, 1.0)), list(scan.notes)
    heights, changes = _filled(scan.heights, source), {}

    def apply(name: str, step: Callable[[Heights], Heights]) -> Heights:
        changed = step(heights)
        changes[name] = float(abs(changed - heights).max())
        return changed

    if level:
        heights = apply("level", _levelled)
    if periodic == "blend":
        heights = apply("periodic", lambda h: _blended(_blended(h).T).T)
    elif periodic == "mirror":
        heights = np.pad(heights, [(0, count if count > 1 else 0) for count in heights.shape], "symmetric")
        notes.append("mirrored, which doubles the period")
    else:
        _warn_of_seams(heights, source)
    if smooth is not None:
        width = _lengths(smooth, "smooth", "one positive length", [()])
        heights = apply("smooth", lambda h: _smoothed(h, width / steps))
    rows, columns = heights.shape
    lengths = float(steps[0] * rows), float(steps[1] * columns)
    period = None if scan.steps is None else lengths if columns > 1 else lengths[0]
    return heights, Report(period, unit, (rows, columns), int(np.isnan(scan.heights).sum()), changes, tuple(notes))


def _lengths(value: object, name: str, wanted: str, shapes: list[tuple[int, ...]], above: float = 0.0) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if isinstance(value, bool) or array.shape not in shapes or not (np.isfinite(array) & (array > above)).all():
        raise ValueError(f"`{name}` must be {wanted}, but is {value!r}.")
    return array


def sized(scan: Scan, size: object) -> Scan:
    if size is None:
        return scan
    steps = _lengths(size, "size", "a positive length or a pair of them", [(), (2,)]) / np.array(scan.heights.shape)
    return dataclasses.replace(scan, steps=(steps[0], steps[1]), origin=(0.0, 0.0))


def _cropped(scan: Scan, crop: Numbers | None, source: str) -> Scan:
    """Return the samples from the one nearest to each start, up to but without the one nearest to each stop."""
    if crop is None:
        return scan
    is_line = scan.heights.shape[1] == 1
    wanted = "(start, stop) for a line scan" if is_line else "((x start, x stop), (y start, y stop)) for a map"
    spans = _lengths(crop, "crop", wanted, [(2,) if is_line else (2, 2)], -np.inf).reshape(-1, 2)
    window = []
    for span, count, step, origin in zip(spans, scan.heights.shape, scan.steps or (1.0, 1.0), scan.origin):
        start, stop = np.round((span - origin) / step)
        if not 0 <= start <= stop - 2 <= count - 2:
            raise ValueError(
                f"`crop` asks for {span[0]:g} to {span[1]:g}, but {source} spans {origin:g} to "
                f"{origin + count * step:g} in steps of {step:g}. Take two samples or more from inside it."
            )
        window.append(slice(int(start), int(stop)))
    note = "cropped from {} x {} samples".format(*scan.heights.shape)
    return dataclasses.replace(scan, heights=scan.heights[tuple(window)], notes=(*scan.notes, note))


def _filled(heights: Heights, source: str) -> Heights:
    """Return the heights with each gap bridged by straight lines, along both axes where both can."""
    missing = int(np.isnan(heights).sum())
    if heights.size < 2:
        raise ValueError(f"{source} holds a single height. For a plane, use Surface.flat(z).")
    if 2 * missing > heights.size:
        raise ValueError(
            f"{source}: {missing} of {heights.size} heights are missing, and at most half can be filled in. "
            "Use `crop` to keep a part that was measured."
        )
    while np.isnan(heights).any():  # a second round fills the crossing of an empty row and an empty column
        across, down = _bridged(heights), _bridged(heights.T).T
        heights = np.where(np.isnan(across), down, np.where(np.isnan(down), across, (across + down) / 2))
    return heights


def _bridged(heights: Heights) -> Heights:
    heights, gaps = heights.copy(), np.isnan(heights)
    for i in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
        known = np.flatnonzero(~gaps[i])
        heights[i] = np.interp(np.arange(heights.shape[1]), known, heights[i, known])
    return heights


def _levelled(heights: Heights) -> Heights:
    """Return the heights less their least-squares plane. On a full grid its three terms are orthogonal."""
    heights = heights - heights.mean()
    for index in np.indices(heights.shape, sparse=True):
        if index.size > 1:
            ramp = index - index.mean()
            heights = heights - ramp * (heights * ramp).mean() / (ramp**2).mean()
    return heights


def _seam(heights: Heights) -> Float[np.ndarray, " columns"]:
    """Return the jump from the last row to the first, beyond what the slopes on both sides lead one to expect."""
    return heights[0] - heights[-1] - (heights[1] - heights[0] + heights[-1] - heights[-2]) / 2


def _blended(heights: Heights) -> Heights:
    """Return the heights with both ends bent to meet halfway. The middle is left alone."""
    if len(heights) < 4:
        return heights
    distance = (np.arange(len(heights)) + 0.5) / max(2.0, _BLENDED_SHARE * len(heights))
    weight = np.where(distance < 1, 1 - np.sin(np.pi / 2 * distance), 0)
    return heights - np.outer(weight - weight[::-1], _seam(heights) / 2)


def _smoothed(heights: Heights, widths: Float[np.ndarray, "2"]) -> Heights:
    """Return the periodic convolution with a Gaussian whose standard deviations are `widths` samples."""
    rows, columns = (np.exp(-2 * (np.pi * w * np.fft.fftfreq(n)) ** 2) for w, n in zip(widths, heights.shape))
    return np.fft.ifft2(np.fft.fft2(heights) * np.outer(rows, columns)).real


def _warn_of_seams(heights: Heights, source: str) -> None:
    for name, along in (("x", heights), ("y", heights.T)):
        if len(along) < 4:
            continue
        steps = np.sqrt((np.diff(along, axis=0) ** 2).mean(axis=1))
        jump = np.sqrt(((along[0] - along[-1]) ** 2).mean())
        if jump > 2 * steps.max():
            cause = f'its ends differ by {jump:.3g} along {name}. Use level=True, and periodic="blend" or "mirror"'
        elif jump < 1e-6 * min(steps[0], steps[-1]) and not np.allclose(along[1], along[-2], 1e-6, 1e-6 * steps[0]):
            cause = f"its last sample along {name} repeats the first. Leave it out with `crop`"
        else:
            continue
        warn(f"{source} does not look like one period: {cause}.")
        return
