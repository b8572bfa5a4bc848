"""What spans a layer between two flat faces: a pillar, or a map of pixels."""

import os
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.trees import is_traced, namespace
from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import Numbers, as_complex, as_count, as_real, show
from qpjax._problem.material import Material
from qpjax._problem.profile import MOST_CORNERS
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, each, enforce, finite, positive

_ENTRIES = {"circle": ("x", "y", "radius"), "ellipse": ("x", "y", "a", "b"), "rectangle": ("x", "y", "width", "length")}


def _as_medium(medium: Numbers | Material, owner: str) -> Complex[Array, ""] | Material:
    if isinstance(medium, Anisotropic):
        raise ValueError(f"A {owner} cannot be of a crystal. Give it an index or a Material.")
    return medium if isinstance(medium, Material) else as_complex(medium, "medium", 0)


class Pillar(Frozen):
    """A pillar that spans a `layer`, counted from 0 at the top, in every cell. A hole is a pillar of air.

    Its outline, seen from above, is one of a `circle` (x, y, radius), an `ellipse` (x, y, a, b) with half-axes a and b,
    a `rectangle` (x, y, width, length), or a polygon through the `points` (x, y). All are lengths. An outline wraps
    round the cell, and where two overlap the later one wins.

    `medium` is an index or a `Material`. `angle_deg` turns the outline anticlockwise about its centre, which for a
    polygon is the mean of its corners. `taper` is the size on top over that at the foot, where the outline is given.
    """

    layer: Static[int]
    medium: Complex[Array, ""] | Material
    circle: Float[Array, "3"] | None
    ellipse: Float[Array, "4"] | None
    rectangle: Float[Array, "4"] | None
    points: Float[Array, "corners 2"] | None
    angle_deg: Float[Array, ""]
    _taper: Float[Array, ""] | None  # none if the walls are upright, and will stay so

    def __init__(
        self,
        layer: int,
        medium: Numbers | Material,
        *,
        circle: Numbers | None = None,
        ellipse: Numbers | None = None,
        rectangle: Numbers | None = None,
        points: Numbers | None = None,
        angle_deg: ArrayLike = 0,
        taper: ArrayLike = 1,
    ) -> None:
        given = {"circle": circle, "ellipse": ellipse, "rectangle": rectangle, "points": points}
        if sum(value is not None for value in given.values()) != 1:
            raise ValueError("Give a Pillar one outline: a `circle`, an `ellipse`, a `rectangle` or `points`.")
        taper = as_real(taper, "taper", 0)
        self._set(
            layer=as_count(layer, "layer"),
            medium=_as_medium(medium, "pillar"),
            angle_deg=as_real(angle_deg, "angle_deg", 0),
            _taper=taper if is_traced(taper) or taper != 1 else None,
            **{name: None if value is None else _as_outline(value, name) for name, value in given.items()},
        )
        enforce(self._rules())

    @property
    def taper(self) -> Float[ArrayLike, ""]:
        """The size on top over that at the foot."""
        return np.ones(()) if self._taper is None else self._taper

    @property
    def _kind(self) -> str:
        return next(name for name in (*_ENTRIES, "points") if getattr(self, name) is not None)

    @property
    def _numbers(self) -> Float[Array, "..."]:
        return getattr(self, self._kind)

    @property
    def _is_simple(self) -> bool:
        """Whether it is an upright ellipse or rectangle."""
        return self.points is None and self._taper is None

    @property
    def _form(self) -> str:
        outline = self._kind if self.points is None else f"polygon of {self.points.shape[-2]} corners"
        return f"{'upright' if self._taper is None else 'tapered'} {outline}"

    def _rules(self) -> Iterator[Rule]:
        yield from (finite(self._numbers, self._kind), finite(self.angle_deg, "angle_deg"))
        if self.points is None:
            yield positive(self._numbers[2:], " and ".join(_ENTRIES[self._kind][2:]))
        else:
            yield Rule(self.points, _is_simple_polygon, _explain_crossing)
        if self._taper is not None:
            message = "`taper` is the size on top over that at the foot, so it must be 0 or more, but is {value}."
            yield each(self._taper, lambda taper: (taper >= 0) & (taper < np.inf), message)

    def __repr__(self) -> str:
        taper = "" if self._taper is None else f", taper={show(self._taper)}"
        outline = f"{self._kind}={show(self._numbers)}, angle_deg={show(self.angle_deg)}"
        return f"Pillar({self.layer}, {show(self.medium)}, {outline}{taper})"


def _as_outline(value: Numbers, name: str) -> Float[Array, "..."]:
    numbers = as_real(value, name)
    if name in _ENTRIES and numbers.shape != (len(_ENTRIES[name]),):
        raise ValueError(f"`{name}` must be ({', '.join(_ENTRIES[name])}), but has shape {numbers.shape}.")
    if name == "points" and (numbers.shape[1:] != (2,) or not 3 <= len(numbers) <= MOST_CORNERS):
        raise ValueError(f"`points` must list 3 to {MOST_CORNERS:,} pairs (x, y), but has shape {numbers.shape}.")
    return numbers


def _is_simple_polygon(points: Float[Array, "corners 2"]) -> Array:
    """Return whether each edge has a length and crosses no other, in an outline that has an area."""
    xp, starts = namespace(points), points[:, 0] + 1j * points[:, 1]
    chords, starts = xp.roll(starts, -1) - starts, starts - starts.mean()
    sides = (chords.conj()[:, None] * (starts - starts[:, None])).imag
    sides = xp.where(abs(sides) > 1e-12 * (abs(starts) ** 2).max(), sides, 0)
    straddles = sides * xp.roll(sides, -1, axis=1) < 0
    has_area = abs((starts.conj() * chords).imag.sum()) > 1e-12 * (abs(starts) ** 2).max()
    return (chords != 0) & ~(straddles & straddles.T).any(axis=1) & has_area


def _explain_crossing(points: Float[Array, "corners 2"], corner: int) -> str:
    return (
        f"The outline repeats a corner, crosses itself or has no area, at the edge from {show(points[corner])}. List "
        "each corner once, in order: the outline closes by itself."
    )


class Pattern(Frozen):
    """A map of pixels that spans a `layer`, counted from 0 at the top, and fills the cell.

    `fill[i, j]`, from 0 to 1, is the share of `medium` in a pixel, and the rest is the layer's own. The index i runs
    along the first lattice vector, and pixel (0, 0) has its corner at the origin. Pixels are exact, with upright walls.
    Between 0 and 1 the complex refractive index is interpolated. A 1-D array gives stripes.
    """

    layer: Static[int]
    medium: Complex[Array, ""] | Material
    fill: Float[Array, "first second"]

    def __init__(self, layer: int, medium: Numbers | Material, fill: Numbers) -> None:
        fill = as_real(fill if is_traced(fill) else 1 * np.asarray(fill), "fill")  # so that a mask of booleans serves
        if fill.ndim not in (1, 2) or not fill.size:
            raise ValueError(f"`fill` must be a 1-D or 2-D array with a pixel at least, but has shape {fill.shape}.")
        self._set(layer=as_count(layer, "layer"), medium=_as_medium(medium, "pattern"), fill=fill)
        enforce(self._rules())

    @classmethod
    def from_file(cls, layer: int, medium: Numbers | Material, path: str | os.PathLike[str]) -> "Pattern":
        """Read the fill from a table of text, a .npy array or a picture in greys.

        Row i of a table is `fill[i]`. A picture shows the cell from above, with the first lattice vector to the right
        and the second upward, and white is the medium.
        """
        from qpjax._io.patterns.fill import read_fill

        return cls(layer, medium, read_fill(path))

    @property
    def _numbers(self) -> Float[Array, "first second"]:
        return self.fill.reshape(len(self.fill), -1)

    @property
    def _is_simple(self) -> bool:
        return False

    @property
    def _form(self) -> str:
        return f"pattern of {' by '.join(map(str, self.fill.shape))} pixels"

    def _rules(self) -> Iterator[Rule]:
        message = "`fill` is a share, from 0 to 1, but holds {value}. Scale it, or bound the design."
        yield each(self.fill, lambda fill: (fill >= -1e-9) & (fill <= 1 + 1e-9), message)

    def __repr__(self) -> str:
        return f"Pattern({self.layer}, {show(self.medium)}, <{self._form}>)"


Patterning = Pillar | Pattern
