"""Writing one period of heights for other programs: as a matrix, as XYZ points, or as a solid in STL."""

import io
import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float

from qpjax._io.atomic import write_file
from qpjax._io.stored.envelope import SURFACE, is_stored, write_stored
from qpjax._io.stored.records import Writer
from qpjax._io.surfaces.scan import Heights
from qpjax._io.text import FilePath
from qpjax._numerics.fourier import grid
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.arrays import Numbers
from qpjax._problem.lattice import lattice_of
from qpjax._problem.surface import Surface
from qpjax._problem.units import length_unit

Lattice = Float[np.ndarray, "2 2"]

_MOST_SAMPLES = 1024  # along each axis, so that an export is within the limits for reading it again
_SUFFIXES = (".npy", ".txt", ".csv", ".xyz", ".stl")
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def write_surface(
    path: FilePath, surface: Surface, period: Numbers | None, unit: str, samples: object, thickness: float | None
) -> None:
    """Write a surface in the format that the suffix names. The options are those of `Surface.to_file`."""
    if is_traced(surface, period) or np.ndim(surface.z):
        raise ValueError("Only one concrete surface can be saved. Call to_file outside jit, grad and vmap.")
    if is_stored(path):
        return write_stored(path, SURFACE, Writer().record(surface))
    lattice = None if period is None else np.asarray(lattice_of(period))
    _write_heights(path, _sampled(to_numpy(surface), samples), lattice, unit, thickness)


def _sampled(surface: Surface, samples: object) -> Heights:
    """Return the heights on a grid of `samples`, a number or a pair, that is fine enough to hold every order."""
    pairs = np.array(surface.orders, int).reshape(-1, 2)
    top = abs(pairs).max(axis=0, initial=0)
    counts = np.clip(8 * top, 128, _MOST_SAMPLES) if samples is None else np.asarray(samples)
    is_whole = counts.dtype.kind in "iu" and counts.shape in ((), (2,))
    fewest = np.maximum(2 * top + 1, 4)  # three columns or fewer would read back as points
    if not (is_whole and ((fewest <= counts) & (counts <= _MOST_SAMPLES)).all()):
        raise ValueError(
            f"`samples` is {samples!r}. For this surface give a whole number or a pair, from {tuple(fewest.tolist())} "
            f"to {_MOST_SAMPLES}."
        )
    heights = np.asarray(surface.height(*grid(np.broadcast_to(counts, 2))))
    return heights if top[1] else np.repeat(heights[:, :1], heights.shape[1], axis=1)  # ridges, to the last bit


def _write_heights(
    path: FilePath, heights: Heights, lattice: Lattice | None, unit: str, thickness: float | None
) -> None:
    """Write `heights[i, j]`, at s = i/rows and t = j/columns, in the format that the suffix names."""
    suffix, unit = Path(path).suffix.lower(), length_unit(unit)
    if suffix not in _SUFFIXES:
        raise ValueError(f"The suffix of {path} names no format. Use .json, {', '.join(_SUFFIXES)}.")
    file = io.BytesIO()
    if suffix == ".npy":
        np.save(file, heights)
    elif suffix in (".txt", ".csv"):
        header = _matrix_header(lattice, unit)
        np.savetxt(file, heights, fmt="%.17g", delimiter="," if suffix == ".csv" else "\t", header=header)
    elif lattice is None:
        raise ValueError(f"{path} needs the size of the cell. Give `period`, as for the stack.")
    elif suffix == ".xyz":
        points = _points(heights, lattice, heights.shape).reshape(-1, 3)
        np.savetxt(file, points, fmt="%.13g", header=f"x ({unit})  y ({unit})  z ({unit})")
    else:
        file.write(_stl(_solid(heights, lattice, thickness), unit))
    write_file(path, file.getbuffer())


def _matrix_header(lattice: Lattice | None, unit: str) -> str:
    lines = [f"Value units: {unit}"]
    if lattice is not None:
        first, second = np.linalg.norm(lattice, axis=1).tolist()
        lines += [f"Width: {second!r} {unit}", f"Height: {first!r} {unit}", f"Lattice vectors: {lattice.tolist()}"]
    return "\n".join(lines)


def _points(heights: Heights, lattice: Lattice, counts: tuple[int, ...]) -> Float[np.ndarray, "rows columns 3"]:
    return np.dstack([(np.moveaxis(np.indices(heights.shape), 0, -1) / counts) @ lattice, heights])


def _solid(heights: Heights, lattice: Lattice, thickness: float | None) -> Float[np.ndarray, "triangles 3 3"]:
    """Return the closed skin of the material under one cell, each triangle anticlockwise from outside."""
    thickness = 0.1 * float(np.linalg.norm(lattice, axis=1).max()) if thickness is None else thickness
    if not 0 < thickness < np.inf:
        raise ValueError(f"`thickness` is {thickness}. Give the positive depth of the base under the lowest point.")
    top = _points(np.pad(heights, (0, 1), "wrap"), lattice, heights.shape)
    rim = np.concatenate([top[:-1, 0], top[-1, :-1], top[:0:-1, -1], top[0, :0:-1]])
    foot = np.column_stack([rim[:, :2], np.full(len(rim), heights.min() - thickness)])
    centre = np.broadcast_to(foot.mean(axis=0), foot.shape)
    next_rim, next_foot = np.roll(rim, -1, axis=0), np.roll(foot, -1, axis=0)
    corners = [
        (top[:-1, :-1], top[1:, :-1], top[1:, 1:]),
        (top[:-1, :-1], top[1:, 1:], top[:-1, 1:]),
        (rim, foot, next_foot),
        (rim, next_foot, next_rim),
        (centre, next_foot, foot),
    ]
    triangles = np.concatenate([np.stack(three, axis=-2).reshape(-1, 3, 3) for three in corners])
    return triangles if np.linalg.det(lattice) > 0 else triangles[:, ::-1]


def _stl(triangles: Float[np.ndarray, "triangles 3 3"], unit: str) -> bytes:
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    facets = np.zeros(len(triangles), _FACET)
    facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets["corners"] = triangles
    title = f"qpjax, one cell, in {unit}".encode().ljust(80)  # a title that starts with "solid" would mean text
    return title + struct.pack("<I", len(facets)) + facets.tobytes()
