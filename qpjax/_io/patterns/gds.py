"""Layouts in GDSII, by the optional gdstk package."""

import errno
import reprlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Array, Float

from qpjax._io.atomic import write_file
from qpjax._io.surfaces.read import MAX_BINARY_BYTES
from qpjax._io.text import FilePath, checked_size
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.arrays import Numbers, as_count, as_list
from qpjax._problem.drawing import line_of_face, line_of_rod
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.pillar import Pattern, Pillar
from qpjax._problem.polygons import corner_counts, neighbours_of, polygons_of, rings_for
from qpjax._problem.profile import MOST_CORNERS, Profile
from qpjax._problem.stack import Stack
from qpjax._problem.units import METRES, length_unit

if TYPE_CHECKING:
    import gdstk

_SIDES = 128  # of an ellipse
_GRID = 1e-5  # of the cell, at the coarsest
_GREY = 0.02  # by which a pixel may miss 0 or 1
_END = b"\x00\x04\x04\x00"  # the last record of a file
_CELL_LAYER = 255
_MOST_PILLARS = 10_000

Outline = Float[np.ndarray, "corners 2"]


def _gdstk() -> Any:
    try:
        import gdstk
    except ImportError:
        raise ValueError("GDS files need qpjax's `gds` extra. Run `pip install gdstk`.") from None
    return gdstk


def save_gds(path: FilePath, stack: Stack, repeat: tuple[int, int] = (1, 1)) -> None:
    """Write the layout of an optical stack's pillars, patterns and ridges, as seen from above.

    Each goes on the GDS layer with the number of its layer in the stack, and the data type counts that layer's media. A
    taper is drawn at its foot, and a rod at its widest. A profile is drawn where it is above half its height, on the
    layer under it. Layer 255 has the outline of the cell. With `repeat`, a second cell holds an array of so many cells.
    """
    if not isinstance(stack, Stack) or is_traced(stack) or np.ndim(stack.lattice) != 2 or not stack.is_optical:
        raise ValueError("Only one concrete stack from Stack.optical can be saved, since GDS needs a unit of length.")
    gdstk, stack, counts = (
        _gdstk(),
        to_numpy(stack),
        [as_count(count, "repeat", 1) for count in as_list(repeat, "repeat", "two counts")],
    )
    if len(counts) != 2 or max(counts) > 32767:
        raise ValueError(f"`repeat` is {repeat!r}. Give two counts, each at most 32,767.")
    metres = METRES[length_unit(stack.unit)]
    lattice, scale = np.asarray(stack.lattice) * metres * 1e6, metres * 1e6
    grid = min(1e-3, 10.0 ** np.floor(np.log10(_GRID * abs(lattice).max()) + 1e-9)) if abs(lattice).max() < 1e5 else 1.0
    if not (drawn := list(_drawn(stack, grid / scale))):
        raise ValueError(
            "The stack has no pillar, pattern, rod or profile to draw. For a smooth face, use Surface.to_file."
        )
    library = gdstk.Library("qpjax", unit=1e-6, precision=grid * 1e-6)
    cell = library.new_cell("cell")
    for layer, datatype, outlines in [
        *drawn,
        (_CELL_LAYER, 0, [np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ stack.lattice]),
    ]:
        cell.add(*(gdstk.Polygon(outline * scale, layer, datatype) for outline in outlines))
    if counts != [1, 1]:
        copies = gdstk.Reference(cell)
        copies.repetition = gdstk.Repetition(*counts, v1=tuple(lattice[0]), v2=tuple(lattice[1]))
        library.new_cell("array").add(copies)
    with tempfile.TemporaryDirectory() as folder:
        library.write_gds(file := Path(folder, "layout.gds"))
        if not (data := file.read_bytes()).endswith(_END):
            raise OSError(errno.ENOSPC, "The layout could not be written whole", str(file))
    write_file(path, data)


def _combined(first: list[Outline], second: list[Outline], operation: str, grid: float) -> list[Outline]:
    return [polygon.points for polygon in _gdstk().boolean(first, second, operation, precision=grid)]


def _drawn(stack: Stack, grid: float) -> Iterator[tuple[int, int, list[Outline]]]:
    """Yield layers and data types, with their outlines."""
    media, lattice = (
        dict(zip(map(id, stack._filled), stack._every_wavenumber[len(stack.densities) :].tolist())),
        np.asarray(stack.lattice),
    )
    for layer in sorted({part.layer for part in stack.inclusions}):
        parts = [part for part in stack.inclusions if part.layer == layer]
        kinds = list(dict.fromkeys(media[id(part)] for part in parts if media[id(part)] != stack.wavenumbers[layer]))
        for part, outlines in zip(parts, _visible(parts, lattice, grid)):
            if media[id(part)] in kinds:
                yield layer, kinds.index(media[id(part)]), outlines
    for j, face in enumerate(stack.interfaces):
        if isinstance(face, Profile):
            line = line_of_face(face, lattice[0, 0])
            middle, area = (
                (line[:, 1].min() + line[:, 1].max()) / 2,
                np.vstack([line, line[[-1, 0]] * [1, 0] + [0, line[:, 1].min() - lattice[0, 0]]]),
            )
            band = (
                np.array([[-9, 0], [9, 0], [9, 0], [-9, 0]]) * lattice[0, 0]
                + line[0] * [1, 0]
                + np.outer([-2, -2, 2, 2], [0, grid])
                + [0, middle]
            )
            yield j + 1, 0, [_stripe(piece, lattice) for piece in _combined([area], [band], "and", grid)]


def _stripe(section: Outline, lattice: Float[np.ndarray, "2 2"]) -> Outline:
    left, right = section[:, 0].min(), section[:, 0].max()
    return np.array([[left, 0], [right, 0], [right, lattice[1, 1]], [left, lattice[1, 1]]])


def _visible(parts: list, lattice: Float[np.ndarray, "2 2"], grid: float) -> list[list[Outline]]:
    """Return what is left of each part of a layer, once the later ones have covered it."""
    if isinstance(parts[0], Inclusion):
        return [[_stripe(line_of_rod(rod), lattice)] for rod in parts]
    if isinstance(parts[0], Pattern):
        own = [_pixels(part, lattice, grid) for part in parts]
        return [
            _combined(one, [outline for later in own[j + 1 :] for outline in later], "not", grid)
            for j, one in enumerate(own)
        ]
    polygons, counts, vectors = polygons_of(parts, _SIDES), corner_counts(parts, _SIDES), cast(Array, lattice)
    near = neighbours_of(polygons, vectors, rings_for(polygons, vectors), 10**9)
    placed = lambda j, centre: np.asarray(polygons.corners[j, : counts[j]] + centre).view(float).reshape(-1, 2)
    found = []
    for j, centre in enumerate(polygons.centres):
        covers = (near.gaps[j] < 0) & (near.owners[j] > j)
        later = list(map(placed, near.owners[j, covers], centre + near.offsets[j, covers]))
        found.append(_combined([placed(j, centre)], later, "not", grid) if later else [placed(j, centre)])
    return found


def _pixels(pattern: Pattern, lattice: Float[np.ndarray, "2 2"], grid: float) -> list[Outline]:
    fill = np.asarray(pattern._numbers)
    if grey := int(((fill > _GREY) & (fill < 1 - _GREY)).sum()):
        raise ValueError(
            f"The pattern of layer {pattern.layer} has {grey:,} grey pixels, which a layout cannot hold. Make it "
            "binary, as with `fill > 0.5` or design.with_length_scale, and solve that before you save it."
        )
    rows, ends = np.nonzero(np.diff(np.pad(fill > 0.5, [(0, 0), (1, 1)]), axis=1))
    runs = [np.array([[i, a], [i + 1, a], [i + 1, b], [i, b]]) for i, a, b in zip(rows[::2], ends[::2], ends[1::2])]
    return [
        outline / fill.shape @ lattice for outline in _combined([run.astype(float) for run in runs], [], "or", 1e-3)
    ]


def load_gds(
    path: FilePath,
    layer: int,
    medium: Numbers | Material,
    *,
    gds_layer: int | tuple[int, int] | None = None,
    cell: str | None = None,
    unit: str = "um",
) -> list[Pillar]:
    """Return the shapes of a layout as pillars of `medium` in a stack's `layer`, with lengths in `unit`.

    `gds_layer` is a GDS layer, or a pair with a data type, and `cell` is the name of a cell. Each may be left out if
    the file leaves no choice. Paths and the cells that a cell refers to are included.
    """
    gdstk, file = _gdstk(), checked_size(path, MAX_BINARY_BYTES)
    with file.open("rb") as stream:
        if stream.read(4) != b"\x00\x06\x00\x02":
            raise ValueError(f"{path} is not a GDSII file. Unpack it if it is compressed, or export it again as GDSII.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Missing reference")
            library = gdstk.read_gds(file, unit=METRES[length_unit(unit)])
    except (OSError, RuntimeError, RuntimeWarning) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Export it again.") from None
    tops = [one for one in library.cells if one.name == "cell"] if library.name == "qpjax" else library.top_level()
    cells = (
        [one for one in library.cells if one.name == cell]
        if cell
        else [one for one in tops if not one.name.startswith("$$$")]
    )
    if len(cells) != 1:
        raise ValueError(
            f"{path} holds the cells {reprlib.repr([one.name for one in library.cells])}. Name one with `cell`."
        )
    if _count(cells[0], 0) > _MOST_PILLARS:
        raise ValueError(
            f"Cell {cells[0].name!r} of {path} holds over {_MOST_PILLARS:,} shapes, or refers to itself. Name one "
            "period with `cell`."
        )
    polygons = cells[0].get_polygons()
    known = sorted({(one.layer, one.datatype) for one in polygons})
    if gds_layer is None:
        chosen = [pair for pair in known if pair[0] != _CELL_LAYER or library.name != "qpjax"]
    else:
        chosen = [pair for pair in known if pair[: np.size(gds_layer)] == tuple(np.ravel(gds_layer))]
    if not chosen or (gds_layer is None and len(chosen) > 1):
        raise ValueError(
            f"Cell {cells[0].name!r} of {path} has shapes on the layers and data types {known}. Name one with "
            "`gds_layer`."
        )
    grid = library.precision / METRES[length_unit(unit)]
    merged = gdstk.boolean(
        [one for one in polygons if (one.layer, one.datatype) in chosen], [], "or", precision=grid / 8
    )
    return [
        Pillar(layer, medium, points=piece.points) for one in merged for piece in one.fracture(MOST_CORNERS, grid / 8)
    ]


def _count(cell: "gdstk.Cell", depth: int) -> float:
    """Return how many shapes a cell holds in all, without listing them."""
    total: float = sum(max(one.repetition.size, 1) for one in (*cell.polygons, *cell.paths))
    for reference in cell.references:
        if total > _MOST_PILLARS or depth > 50:
            return np.inf
        total += max(reference.repetition.size, 1) * _count(cast("gdstk.Cell", reference.cell), depth + 1)
    return total
