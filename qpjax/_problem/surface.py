"""One interface: a height over the cell, as a Fourier series."""

import os
import reprlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.fourier import sample
from qpjax._numerics.trees import constant, is_traced
from qpjax._problem import fourier
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.report import Report
from qpjax._problem.rules import enforce, finite


class Surface(Frozen):
    """The height z + sum_j cos_j cos(phi_j) + sin_j sin(phi_j), phi_j = 2 pi (m_j s + n_j t).

    s and t are the coordinates along the lattice vectors, in periods. `orders` lists the pairs
    (m_j, n_j) and is static. `cos` and `sin` hold one number an order, and default to zeros.

    `smoothing_error` is the largest change in height that was made to get this surface from a
    function, samples or a ready shape, and 0 for one given by its terms. It is a note and not a
    leaf: it is None once the surface has been rebuilt by a JAX transformation or by a `Stack`.
    So is `report`, which says what `from_file` read and changed.
    """

    z: Float[Array, ""]
    orders: Static[fourier.Orders]
    cos: Float[Array, " terms"]
    sin: Float[Array, " terms"]
    smoothing_error: Float[Array, ""] | None = None
    report: Report | None = None
    _lattice: Float[Array, "2 2"] | None = None  # for which a ready shape was drawn, if its form depends on that

    def __init__(
        self, z: ArrayLike = 0.0, orders: Numbers = (), cos: Numbers | None = None, sin: Numbers | None = None
    ) -> None:
        orders = fourier.as_orders(orders)
        self._set(
            z=as_real(z, "z", 0),
            orders=orders,
            cos=_coefficients(cos, "cos", len(orders)),
            sin=_coefficients(sin, "sin", len(orders)),
            smoothing_error=np.float64(0),
        )
        enforce(finite(getattr(self, name), name) for name in self._children)

    @classmethod
    def flat(cls, z: ArrayLike = 0.0) -> "Surface":
        """Return the plane at height `z`."""
        return cls(z)

    @classmethod
    def from_function(cls, f: Callable[..., ArrayLike], max_order: int | tuple[int, int]) -> "Surface":
        """Return the terms of f(s, t) with `|m|, |n| <= max_order`, traceable through `f`.

        `f` has period 1 in s and t, and is called once, on arrays. `max_order` may be a pair,
        so that (M, 0) gives ridges. `smoothing_error` is taken over the points sampled.
        """
        top = fourier.as_max_order(max_order)
        heights = fourier.tabulate(f, top)
        enforce([finite(heights, "f(s, t)")])
        return cls.from_samples(heights, top)

    @classmethod
    def from_samples(cls, heights: Numbers, max_order: int | tuple[int, int]) -> "Surface":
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

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        max_order: int | tuple[int, int] | None = None,
        *,
        unit: str = "um",
        height_unit: str | None = None,
        lateral_unit: str | None = None,
        size: float | tuple[float, float] | None = None,
        columns: Sequence[int] | Literal["all"] | None = None,
        channel: str | int | None = None,
        crop: Numbers | None = None,
        level: bool = False,
        periodic: Literal["blend", "mirror"] | None = None,
        smooth: float | None = None,
    ) -> "Surface":
        """Read a height map or a line scan, and keep its orders up to `max_order`, as `from_samples` does.

        The file is text, CSV, .npy, or an instrument's own. Lengths are converted to `unit`, which
        is also that of `size`, `crop` and `smooth`. The result's `report` says what each step
        changed, and `report.period` is the period for the stack. A .json file from `to_file`
        loads as it was saved, and takes no options.

        `height_unit`, `lateral_unit`: what the file's numbers are in, where it does not say.
        `size`: the lateral extent of the whole file, as samples times step, where it does not say.
        `columns`: those of (z,), (x, z) or (x, y, z), from 0, or "all" for a matrix. None guesses.
        `channel`: of an instrument's file, by its name or its number from 0. None takes the file's default.
        `crop`: (start, stop) along a line, or one such pair for x and one for y; stops are left out.
        `level`: subtract the least-squares plane.
        `periodic`: "blend" bends the outer tenths to meet; "mirror" reflects, doubling the period.
        `smooth`: the standard deviation of a Gaussian blur.
        """
        from qpjax._io.surfaces.prepare import Preparation
        from qpjax._io.surfaces.read import Layout, read_surface

        layout = Layout(height_unit, lateral_unit, size, columns, channel)
        return read_surface(path, max_order, unit, layout, Preparation(crop, level, periodic, smooth))

    def to_file(
        self,
        path: str | os.PathLike[str],
        *,
        period: Numbers | None = None,
        unit: str = "um",
        samples: int | tuple[int, int] | None = None,
        thickness: float | None = None,
    ) -> None:
        """Write the surface atomically, in the format that the suffix names.

        .json keeps the terms without loss. .npy, .txt and .csv hold one period as the matrix that
        `from_samples` takes. .xyz holds points, and .stl the solid under one cell, with a base of
        `thickness` (a tenth of the period by default); both need `period`, given as for a stack.
        `unit` names the unit that the lengths are in. `samples` counts the points along each
        lattice vector: by default 8 for each order, at least 128 and at most 1024.
        """
        from qpjax._io.surfaces.export import write_surface

        write_surface(path, self, period, unit, samples, thickness)

    def shifted(self, dz: ArrayLike) -> "Surface":
        """Return the same relief, raised by `dz`."""
        z = as_real(self.z + as_real(dz, "dz", 0), "z")
        enforce([finite(z, "dz")])
        return self._replace(z=z)

    def height(self, s: Numbers, t: Numbers) -> Float[Array, "..."]:
        """Return the height at (s, t), in periods along the lattice vectors. They broadcast."""
        s, t = as_real(s, "s"), as_real(t, "t")
        relief = partial(sample, np.array(self.orders, int).reshape(-1, 2))
        if np.ndim(self.z):  # a batch of surfaces broadcasts against the points
            relief = jnp.vectorize(relief, signature="(j),(),()->()")  # type: ignore[assignment]
        return self.z + relief(self.cos - 1j * self.sin, s, t)

    def _with_smoothing_error(self, error: ArrayLike) -> "Surface":
        return self._replace(smoothing_error=constant(error) if is_traced(error) else np.asarray(error, float)[()])

    def __repr__(self) -> str:
        if not self.orders:
            return f"Surface.flat({show(self.z)})"
        return (
            f"Surface(z={show(self.z)}, orders={reprlib.repr(list(self.orders))}, "
            f"cos={show(self.cos)}, sin={show(self.sin)})"
        )


def _coefficients(values: Numbers | None, name: str, count: int) -> Float[Array, " terms"]:
    array = as_real(np.zeros(count) if values is None else values, name, 1)
    if len(array) != count:
        raise ValueError(f"`{name}` has {len(array)} entries but `orders` has {count}. Give one for each order.")
    return array
