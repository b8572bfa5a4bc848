"""One interface: a height over the cell, as a Fourier series."""

import reprlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._problem import fourier
from qpjax._problem.arrays import as_real, is_traced, namespace, show
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import enforce, finite


class Surface(Frozen):
    """The height z + sum_j cos_j cos(phi_j) + sin_j sin(phi_j), phi_j = 2 pi (m_j s + n_j t).

    s and t are the coordinates along the lattice vectors, in periods. `orders` lists the pairs
    (m_j, n_j) and is static. `cos` and `sin` hold one number an order, and default to zeros.

    `smoothing_error` is the largest change in height that was made to get this surface from a
    function, samples or a ready shape, and 0 for one given by its terms. It is a note and not a
    leaf: it is None once the surface has been rebuilt by a JAX transformation or by a `Stack`.
    """

    _data = ("z", "cos", "sin")
    _static = ("orders",)

    z: Float[Array, ""]
    orders: fourier.Orders
    cos: Float[Array, " terms"]
    sin: Float[Array, " terms"]
    smoothing_error: Float[Array, ""] | None = None

    def __init__(self, z: ArrayLike = 0.0, orders: Any = (), cos: Any = None, sin: Any = None) -> None:
        orders = fourier.as_orders(orders)
        self._set(
            z=as_real(z, "z", 0),
            orders=orders,
            cos=_coefficients(cos, "cos", len(orders)),
            sin=_coefficients(sin, "sin", len(orders)),
            smoothing_error=np.float64(0),
        )
        enforce(finite(getattr(self, name), name) for name in self._data)

    @classmethod
    def flat(cls, z: ArrayLike = 0.0) -> "Surface":
        """Return the plane at height `z`."""
        return cls(z)

    @classmethod
    def from_function(cls, f: Callable[..., Any], max_order: int | tuple[int, int]) -> "Surface":
        """Return the terms of f(s, t) with |m|, |n| <= `max_order`, traceable through `f`.

        `f` has period 1 in s and t, and is called once, on arrays. `max_order` may be a pair,
        so that (M, 0) gives ridges. `smoothing_error` is taken over the points sampled.
        """
        top = fourier.as_max_order(max_order)
        heights = fourier.sample(f, top)
        enforce([finite(heights, "f(s, t)")])
        return cls.from_samples(heights, top)

    @classmethod
    def from_samples(cls, heights: Any, max_order: int | tuple[int, int]) -> "Surface":
        """Return the series nearest to `heights[i, j]`, at s = i/rows and t = j/columns.

        The samples cover one period, and do not repeat its end. A 1-D array gives ridges that
        vary along s. Orders are kept up to `max_order`, a number or a pair, and up to half the
        sample count, where the surface passes through every sample. Traceable in `heights`.
        """
        heights = as_real(heights, "heights")
        if heights.ndim not in (1, 2) or heights.size == 0:
            raise ValueError(f"`heights` must be a 1-D or 2-D array of samples, but has shape {heights.shape}.")
        enforce([finite(heights, "heights")])
        z, orders, cos, sin, error = fourier.fit(heights.reshape(len(heights), -1), fourier.as_max_order(max_order))
        return cls(z, orders, cos, sin)._with_smoothing_error(error)

    def shifted(self, dz: ArrayLike) -> "Surface":
        """Return the same relief, raised by `dz`."""
        z = as_real(self.z + as_real(dz, "dz", 0), "z")
        enforce([finite(z, "dz")])
        return self._replace(z=z)

    def height(self, s: Any, t: Any) -> Float[Array, "..."]:
        """Return the height at (s, t), in periods along the lattice vectors. They broadcast."""
        s, t = as_real(s, "s"), as_real(t, "t")
        xp = namespace(self, s, t)
        m, n = np.array(self.orders, float).reshape(-1, 2).T
        if xp is np:  # term by term, so that memory does not grow with the terms
            total = self.z + np.zeros(np.broadcast_shapes(s.shape, t.shape))
            for j in range(len(m)):
                total = total + _term(np, m[j] * s + n[j] * t, self.cos[..., j], self.sin[..., j])
            return total
        turns = m * s[..., None] + n * t[..., None]
        return self.z + xp.sum(_term(xp, turns, self.cos, self.sin), axis=-1)

    def _with_smoothing_error(self, error: Any) -> "Surface":
        error = jax.lax.stop_gradient(error) if is_traced(error) else np.float64(error)
        return self._replace(smoothing_error=error)

    def __repr__(self) -> str:
        if not self.orders:
            return f"Surface.flat({show(self.z)})"
        return (
            f"Surface(z={show(self.z)}, orders={reprlib.repr(list(self.orders))}, "
            f"cos={show(self.cos)}, sin={show(self.sin)})"
        )


def _term(xp: Any, turns: Any, cos: Any, sin: Any) -> Any:
    return cos * xp.cos(2 * np.pi * turns) + sin * xp.sin(2 * np.pi * turns)


def _coefficients(values: Any, name: str, count: int) -> Float[Array, " terms"]:
    array = as_real(np.zeros(count) if values is None else values, name, 1)
    if len(array) != count:
        raise ValueError(f"`{name}` has {len(array)} entries but `orders` has {count}. Give one for each order.")
    return array
