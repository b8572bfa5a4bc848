"""From variables to a `Pattern`'s fill, by plain functions that compose. Each wraps round the cell.

A *density* is an array of pixels from 0 to 1. It is filtered, so that no feature is small, and then projected towards 0
and 1. `period` is the stack's, and lengths are in its unit.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.spectra import fft_orders, square_of
from qpjax._orders.cell import dual
from qpjax._problem.arrays import Numbers, as_real
from qpjax._problem.lattice import lattice_of
from qpjax._problem.rules import checked, positive

Density = Float[Array, "first second"]

_SMOOTHING = 0.55  # of a pixel: the radius over which a wall is smoothed, just past half so that no pixel misses it
_IMAGES = {
    "x": lambda x: [x[::-1]],
    "y": lambda x: [x[:, ::-1]],
    "diagonal": lambda x: [x.T],
    "half_turn": lambda x: [x[::-1, ::-1]],
    "quarter_turn": lambda x: [jnp.rot90(x, turns) for turns in (1, 2, 3)],
}


def _as_density(density: Numbers) -> Density:
    array = as_real(density, "density")
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"`density` must be a 1-D or 2-D array of pixels, but has shape {array.shape}.")
    return jnp.reshape(array, (len(array), -1))


def _pixel(density: Density, period: Numbers) -> Float[Array, "2 2"]:
    """Return a pixel's two sides, as rows."""
    return lattice_of(period) / np.array(density.shape)[:, None]


def conic_filter(density: Numbers, radius: ArrayLike, period: Numbers) -> Density:
    """Return the density blurred by a cone of this `radius`."""
    x, radius = _as_density(density), as_real(radius, "radius", 0)
    offsets = (fft_orders((x.shape[0], x.shape[1])) @ _pixel(x, period)) @ np.array([1, 1j])
    copies = square_of(1) * (np.array(x.shape) > 1) @ lattice_of(period) @ np.array([1, 1j])
    cone = jnp.maximum(
        1 - abs(offsets[..., None] + copies + 1e-150) / checked(radius, positive(radius, "radius")), 0
    ).sum(axis=-1)
    return jnp.fft.irfft2(jnp.fft.rfft2(x) * jnp.fft.rfft2(cone / cone.sum()), x.shape).reshape(np.shape(density))  # type: ignore[arg-type]


def tanh_projection(density: Numbers, sharpness: ArrayLike, threshold: ArrayLike = 0.5) -> Density:
    """Return the density pushed away from a `threshold`, towards 0 and 1. An infinite `sharpness` gives a step."""
    x, sharpness = as_real(density, "density"), jnp.clip(as_real(sharpness, "sharpness", 0), 1e-6, 1e12)
    below, above = jnp.tanh(sharpness * threshold), jnp.tanh(sharpness * (1 - threshold))
    return (below + jnp.tanh(sharpness * (x - threshold))) / (below + above)


def _slope_squared(x: Density, period: Numbers) -> Density:
    steps = jnp.stack([(jnp.roll(x, -1, axis) - jnp.roll(x, 1, axis)) / 2 for axis in (0, 1)], axis=-1)
    return ((steps @ dual(_pixel(x, period)) / (2 * np.pi)) ** 2).sum(axis=-1)


def smoothed_projection(
    filtered: Numbers, sharpness: ArrayLike, period: Numbers, threshold: ArrayLike = 0.5
) -> Density:
    """Return `tanh_projection`, but with each pixel that a wall crosses filled as far as the wall.

    So a design keeps its gradient at any `sharpness`, even an infinite one. This is the subpixel smoothing of Hammond,
    Oskooi, Hammond, Chen, Ralph and Johnson (2025). The density must be filtered over a few pixels.
    """
    x = _as_density(filtered)
    sides = jnp.linalg.norm(_pixel(x, period), axis=1)[: 1 + (x.shape[1] > 1)]
    change = _SMOOTHING * sides.max() * jnp.sqrt(_slope_squared(x, period) + 1e-30)  # of the density, over that radius
    is_crossed = abs(threshold - x) < change
    t = jnp.where(is_crossed, threshold - x, 0) / change
    share = 0.5 - t * (15 - 10 * t**2 + 3 * t**4) / 16
    low, high, plain = (
        tanh_projection(x + step, sharpness, threshold) for step in (-change * share, change * (1 - share), 0)
    )
    return jnp.clip(jnp.where(is_crossed, (1 - share) * low + share * high, plain), 0, 1).reshape(np.shape(filtered))  # type: ignore[arg-type]


def symmetrized(density: Numbers, *symmetries: str) -> Density:
    """Return the mean of a density and its images, about the middle of the cell.

    "x" and "y" are mirrors that turn the first index round, and the second. The others are "diagonal", "half_turn" and
    "quarter_turn".
    """
    x = _as_density(density)
    for name in symmetries:
        if name not in _IMAGES:
            raise ValueError(f"There is no symmetry {name!r}. Use any of {', '.join(_IMAGES)}.")
        if name in ("diagonal", "quarter_turn") and x.shape[0] != x.shape[1]:
            raise ValueError(f"The symmetry {name!r} needs as many pixels each way, but there are {x.shape}.")
    for name in symmetries * 2:  # twice, since two symmetries may imply a third
        images = _IMAGES[name](x)
        x = sum(images, x) / (1 + len(images))
    return x.reshape(np.shape(density))  # type: ignore[arg-type]


def _threshold_for(shift: ArrayLike, radius: ArrayLike) -> Float[Array, ""]:
    """Return the threshold that moves a straight wall by `shift` into the pattern, after a conic filter of `radius`.

    A negative shift dilates the pattern. The shift must be less than the radius.
    """
    t = jnp.clip(as_real(shift, "shift", 0) / as_real(radius, "radius", 0), -1, 1)
    root = jnp.sqrt(1 - t**2 + 1e-30)
    return 0.5 + (jnp.arcsin(t) + 2 * t * root - t**3 * jnp.log((1 + root) / (abs(t) + 1e-30))) / np.pi


def eroded_and_dilated(
    filtered: Numbers, sharpness: ArrayLike, period: Numbers, radius: ArrayLike, shift: ArrayLike
) -> list[Density]:
    """Return three fills: with the walls moved in by `shift`, as drawn, and moved out. `radius` is the filter's."""
    thresholds = (_threshold_for(sign * jnp.asarray(shift), radius) for sign in (1, 0, -1))
    return [smoothed_projection(filtered, sharpness, period, threshold) for threshold in thresholds]


def length_scale_penalty(
    filtered: Numbers,
    sharpness: ArrayLike,
    period: Numbers,
    radius: ArrayLike,
    width: ArrayLike,
    gap: ArrayLike | None = None,
) -> Float[Array, ""]:
    """Return a penalty that is near zero if no part is narrower than `width`, and no gap than `gap` or else `width`.

    `radius` is the filter's, and should be about as large. Along the middle of each part the filtered density must be
    as high as a stripe of that width would leave it, and along each gap as low. This is the constraint of Zhou,
    Lazarov, Wang and Sigmund (2015). It only steers a design: `with_length_scale` makes sure.
    """
    x, radius = _as_density(filtered), as_real(radius, "radius", 0)
    high, low = (
        2 * _threshold_for(jnp.asarray(size) / 2, radius) - 1 for size in (width, width if gap is None else gap)
    )
    fill, is_middle = tanh_projection(x, sharpness), jnp.exp(-32 * radius**2 * _slope_squared(x, period))
    return (is_middle * (fill * jnp.maximum(high - x, 0) ** 2 + (1 - fill) * jnp.maximum(x - 1 + low, 0) ** 2)).mean()
