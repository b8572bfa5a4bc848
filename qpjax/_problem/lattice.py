"""The three ways to give a period: a number, (dx, dy), or two lattice vectors as rows."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.rules import Rule, checked, finite, positive

_LEAST_SINE = 1e-12  # of the angle between the lattice vectors: parallel, but for rounding


def as_period(period: Numbers) -> Float[Array, "..."]:
    """Return `period` as float64, in the shape that it was given."""
    array = as_real(period, "period")
    if array.shape not in ((), (2,), (2, 2)):
        raise ValueError(f"`period` has shape {array.shape}. Give a number, (dx, dy), or two lattice vectors as rows.")
    return array


def lattice_vectors(period: Float[Array, "..."], ndim: int) -> Float[Array, "... 2 2"]:
    """Return the lattice vectors as rows. `ndim` counts the axes of `period` that are not batch axes."""
    if ndim == 2:
        return period
    return (period[..., None] if ndim else period[..., None, None]) * np.eye(2)


def lattice_of(period: Numbers) -> Float[Array, "2 2"]:
    """Return the lattice vectors of a user's period, which is checked."""
    array = as_period(period)
    return lattice_vectors(checked(array, *period_rules(array)), array.ndim)


def period_rules(period: Float[Array, "..."]) -> Iterator[Rule]:
    """Yield the rules that make the cell finite and give it an area."""
    if np.ndim(period) < 2:
        yield positive(period, "period")
    else:
        yield finite(period, "period")
        yield Rule(period, _spans_the_plane, _explain)


def _spans_the_plane(lattice: Array) -> Array:
    a, b = lattice / namespace(lattice).hypot(lattice[:, :1], lattice[:, 1:])
    return abs(a[0] * b[1] - a[1] * b[0]) > _LEAST_SINE


def _explain(lattice: Array, _: int) -> str:
    return (
        f"The lattice vectors {show(lattice)} are parallel or zero, so the cell has no area. "
        "Give two independent vectors as rows."
    )
