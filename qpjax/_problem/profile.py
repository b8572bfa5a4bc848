"""An interface with corners. Nothing varies along y."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.pytree import Frozen
from qpjax._problem.report import Report
from qpjax._problem.rules import enforce, finite

MOST_CORNERS = 1000  # in a stack


class Profile(Frozen):
    """An interface through the corners (x, z) of one period, as lengths, from left to right.

    It closes on the first corner shifted by a period, so that one is not repeated. It may overhang. A `report` says
    what `from_file` read and changed; like that of a `Surface`, it is a note and not a leaf.
    """

    points: Float[Array, "corners 2"]
    report: Report | None = None
    _lattice: Float[Array, "1 2"] | None = None  # the vector for which a ready shape was drawn

    def __init__(self, points: Numbers) -> None:
        self._set(points=as_corners(points, 1))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        tolerance: float | None = None,
        *,
        corners: bool | None = None,
        period: float | None = None,
        outline: str | None = None,
        unit: str = "um",
        height_unit: str | None = None,
        lateral_unit: str | None = None,
        size: float | None = None,
        columns: Sequence[int] | None = None,
        channel: str | int | None = None,
        crop: Numbers | None = None,
        level: bool = False,
        periodic: Literal["blend", "mirror"] | None = None,
        smooth: float | None = None,
    ) -> "Profile":
        """Read a line scan or a list of corners, and keep the few corners that pass within `tolerance` of every row.

        A scan needs a tolerance, a little above its noise, and takes the options of `Surface.from_file`. The rows
        show which of the two they are, unless `corners` says so. A list may end on its first corner one period on;
        otherwise give its `period`. `outline` names one interface in a file from `save_polygons`. `report.period` is
        the period for the stack. A .json file from `to_file` loads as it was saved, and takes no options.
        """
        from qpjax._io.surfaces.prepare import Preparation
        from qpjax._io.surfaces.profiles import read_profile
        from qpjax._io.surfaces.read import Layout

        layout = Layout(height_unit, lateral_unit, size, columns, channel, outline)
        return read_profile(path, tolerance, corners, period, unit, layout, Preparation(crop, level, periodic, smooth))

    def to_file(self, path: str | os.PathLike[str]) -> None:
        """Write the corners to a .json file, without loss. `qpjax.save_polygons` writes for other programs."""
        from qpjax._io.surfaces.profiles import write_profile

        write_profile(path, self)

    @property
    def z(self) -> Float[Array, ""]:
        """The height of the lowest corner."""
        return self.points[..., 1].min(axis=-1)

    def shifted(self, dz: ArrayLike) -> "Profile":
        """Return the same profile, raised by `dz`."""
        return self._replace(points=as_corners(self.points + as_real(dz, "dz", 0) * np.array([0.0, 1.0]), 1))

    def _drawn_for(self, period: Float[Array, ""]) -> "Profile":
        return self._replace(_lattice=period * np.eye(1, 2))

    def __repr__(self) -> str:
        return f"Profile({show(self.points)})"


def as_corners(points: Numbers, least: int) -> Float[Array, "corners 2"]:
    corners = as_real(points, "points")
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < least:
        raise ValueError(
            f"`points` must be a list of at least {least} pair(s) (x, z), but has shape {corners.shape}. "
            "From two arrays, make it with np.column_stack([x, z])."
        )
    if len(corners) > MOST_CORNERS:
        raise ValueError(
            f"There are {len(corners):,} corners, and the limit is {MOST_CORNERS:,}. Keep fewer, as Profile.from_file "
            "does for a scan, or use a Surface if the shape is smooth."
        )
    enforce([finite(corners, "points")])
    return corners
