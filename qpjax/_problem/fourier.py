"""Fourier orders, and the fit of a truncated series to heights on a regular grid."""

import reprlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.trees import is_traced, namespace
from qpjax._problem.arrays import Numbers, as_count, as_real

Orders = tuple[tuple[int, int], ...]

LARGEST_ORDER = 256
_SAMPLES_PER_ORDER = 16
_FEWEST_SAMPLES = 128


class Series(NamedTuple):
    """A truncated series, and the largest change that truncation made to any sample."""

    z: Float[Array, ""]
    orders: Orders
    cos: Float[Array, " terms"]
    sin: Float[Array, " terms"]
    error: Float[Array, ""]


def as_orders(orders: Numbers) -> Orders:
    """Return `orders` as a hashable tuple of pairs of Python integers."""
    if is_traced(orders):
        raise ValueError("`orders` is static, but got traced values. Pass Python integers.")
    pairs = as_real(orders, "orders")
    if pairs.shape == (0,):
        return ()
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not (pairs == np.round(pairs)).all():
        raise ValueError(
            f"`orders` must be a list of pairs of integers, such as [(1, 0), (0, 1)], but is {reprlib.repr(orders)}."
        )
    _require_within_limit(float(abs(pairs).max(initial=0)))
    return tuple((m, n) for m, n in pairs.astype(int).tolist())


def as_max_order(max_order: int | Sequence[int]) -> tuple[int, int]:
    """Return the highest orders along the two lattice vectors, from a number or a pair."""
    pair = list(max_order) if np.iterable(max_order) else [max_order] * 2
    if len(pair) != 2:
        raise ValueError(f"`max_order` must be a number or a pair, but is {max_order!r}.")
    m, n = (as_count(order, "max_order") for order in pair)
    _require_within_limit(max(m, n))
    return m, n


def half_plane(max_m: int, max_n: int) -> Orders:
    """Return one of each pair of opposite orders in a box: those with m > 0, or m = 0 < n."""
    box = ((m, n) for m in range(max_m + 1) for n in range(-max_n, max_n + 1))
    return tuple(order for order in box if order > (0, 0))


def tabulate(f: Callable[..., ArrayLike], max_order: tuple[int, int]) -> Float[Array, "rows columns"]:
    """Return f(s, t) on a grid so fine that only orders past 15 times `max_order` alias."""
    if not callable(f):
        raise ValueError(f"`f` must be a function f(s, t), but is {reprlib.repr(f)}.")
    sizes = [max(_FEWEST_SAMPLES, _SAMPLES_PER_ORDER * order) for order in max_order]
    s, t = np.meshgrid(*(np.arange(size) / size for size in sizes), indexing="ij")
    heights = as_real(f(s, t), "f(s, t)")
    if heights.shape not in ((), s.shape):
        raise ValueError(
            f"f(s, t) must give one height a point, but gave shape {heights.shape} for s and t "
            f"of shape {s.shape}. Write it with elementwise array operations."
        )
    return namespace(heights).broadcast_to(heights, s.shape)


def fit(heights: Float[Array, "rows columns"], max_order: tuple[int, int]) -> Series:
    """Return the series with |m|, |n| <= `max_order` that is nearest to `heights`.

    Orders past half the sample count are left out, since the samples say nothing of them.
    An order at exactly half is shared equally with its alias, so that it is a pure cosine.
    """
    xp = namespace(heights)
    shape = np.array(heights.shape)
    top = np.minimum(max_order, shape // 2)
    orders = half_plane(*top.tolist())
    pairs = np.array(orders, int).reshape(-1, 2)
    spectrum = xp.fft.fft2(heights)
    weights = 2 * np.where(2 * abs(pairs) == shape, 0.5, 1.0).prod(axis=1) / heights.size
    terms = weights * spectrum[pairs[:, 0], pairs[:, 1]]
    m, n = (np.minimum(np.arange(size), size - np.arange(size)) for size in shape)
    dropped = xp.fft.ifft2(spectrum * ((m[:, None] > top[0]) | (n > top[1]))).real
    return Series(xp.mean(heights), orders, terms.real, -terms.imag, xp.max(abs(dropped)))


def _require_within_limit(order: float) -> None:
    if order > LARGEST_ORDER:
        raise ValueError(
            f"Order {order:g} is past the limit of {LARGEST_ORDER}. Drop the finest terms, or take a shorter period."
        )
