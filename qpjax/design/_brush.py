"""Binary patterns that a round brush can paint, and whose gaps it can paint too. All of this is concrete."""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import Numbers, as_count
from qpjax._problem.pillar import Pattern

Mask = Bool[np.ndarray, "first second"]


def _brush(size: int, shape: tuple[int, ...]) -> Int[np.ndarray, "pixels 2"]:
    """Return the pixels of a disc that is `size` across, without any that stands out alone."""
    centres = np.arange(size) - (size - 1) / 2
    disc = centres[:, None] ** 2 + centres**2 < size**2 / 4
    return np.unique(np.argwhere(scipy.ndimage.binary_opening(disc) if size > 2 else disc) % shape, axis=0)


def _dilated(mask: Mask, brush: Int[np.ndarray, "pixels 2"]) -> Mask:
    (rows, columns), doubled = mask.shape, np.tile(mask, (2, 2))
    return np.any([doubled[i : i + rows, j : j + columns] for i, j in (brush % mask.shape).tolist()], axis=0)


def _as_pixels(fill: Numbers) -> Float[np.ndarray, "first second"]:
    if is_traced(fill):
        raise ValueError("A length scale is made and measured on concrete pixels, outside jit and grad.")
    return np.asarray(Pattern(0, 1, fill)._numbers)


def length_scales(fill: Numbers) -> tuple[int, int]:
    """Return the least width of a pattern and its least gap, in pixels, taking a fill over 0.5 as solid.

    Each is the largest round brush that paints it exactly, so a sharp corner counts as narrow.
    """

    def largest(mask: Mask) -> int:
        brushes = ((size, _brush(size, mask.shape)) for size in range(min(max(mask.shape), 64), 0, -1))
        return next(size for size, brush in brushes if (_dilated(~_dilated(~mask, -brush), brush) == mask).all())

    solid = _as_pixels(fill) > 0.5
    return largest(solid), largest(~solid)


def with_length_scale(fill: Numbers, pixels: int) -> Float[np.ndarray, "first second"]:
    """Return a pattern of 0 and 1 near to `fill`, with no part and no gap narrower than a brush of so many `pixels`.

    It is painted one touch at a time, with the surest first, so that every pixel can still be reached. This is the
    generator of Schubert, Cheung, Williamson, Spyra and Alexander (2022).
    """
    wanted = _as_pixels(fill) - 0.5
    brush = _brush(as_count(pixels, "pixels", 1), wanted.shape)
    rewards = np.sum([np.roll(wanted, step, (0, 1)) for step in brush], axis=0) * np.array([1, -1])[:, None, None]
    both = lambda masks, brush: np.array([_dilated(mask, brush) for mask in masks])
    touches = painted = np.zeros(rewards.shape, bool)  # of the solid, and of the void
    while not painted.any(axis=0).all():
        allowed = ~both(painted[::-1], -brush)
        possible, useful = both(allowed, brush), allowed & both(~painted, -brush)
        if (free := useful & ~both(possible[::-1], -brush)).any():
            touches = touches | free
        else:
            needed = useful & both(~painted & ~possible[::-1], -brush)
            best = np.where(needed if needed.any() else useful, rewards, -np.inf).argmax()
            touches = touches | (np.arange(touches.size) == best).reshape(touches.shape)
        painted = both(touches, brush)
    return painted[0].astype(float).reshape(np.shape(fill))  # type: ignore[arg-type]
