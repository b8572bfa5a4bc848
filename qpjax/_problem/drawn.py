"""A shape that was drawn or measured for one period is another shape, or as good as flat, on any other."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Bool, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import as_real, show
from qpjax._problem.profile import Profile
from qpjax._problem.rules import Rule
from qpjax._problem.surface import Surface

_DRAWN, _MEASURED = 1e-9, 1e-3  # the shares by which the periods may differ


def _measures(vectors: Float[Array, "vectors 2"], count: int) -> Float[Array, " count"]:
    """Return the first of: the lengths of both lattice vectors, and those of the cell's two diagonals."""
    x, y = (np.array([[1, 0], [0, 1], [1, 1], [1, -1]])[:count, : len(vectors)] @ vectors).T
    return namespace(vectors).hypot(x, y)


def drawn_rules(face: Surface | Profile, name: str, lattice: Float[Array, "2 2"]) -> Iterator[Rule]:
    """Yield the rule that the lattice, however it is turned, is the one that a face carries, if it carries one."""
    if face._lattice is not None:
        lengths, slack = _measures(face._lattice, len(face._lattice) ** 2), _DRAWN
    elif face.report and face.report.period is not None:
        lengths, slack = as_real(face.report.period, "period").ravel(), _MEASURED
    else:
        return
    if isinstance(face, Profile):
        lengths, plain = lengths[:1], "to keep the corners where they are, pass Profile(profile.points)"
    else:
        lengths = lengths if any(n for _, n in face.orders) else lengths[:1]
        plain = "to stretch the shape over the cell, pass Surface(face.z, face.orders, face.cos, face.sin)"

    def agree(pair: tuple[Array, Array]) -> Bool[Array, " lengths"]:
        return abs(pair[1] / pair[0] - 1) <= slack

    def explain(pair: tuple[Array, Array], entry: int) -> str:
        own, given = (show(part[:2] if len(part) > 1 and part[0] != part[1] else part[0]) for part in pair)
        cause = f"the period {own}, but is given {given}" if entry < 2 else "lattice vectors at another angle"
        made = "measured on" if face._lattice is None else "drawn for"
        return f"{name} was {made} {cause}. Give both the same `period`, in the same unit; or, {plain}."

    yield Rule((lengths, _measures(lattice, len(lengths))), agree, explain)
