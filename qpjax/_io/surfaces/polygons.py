"""The cross-section of ridges for other programs: as a table, which can be read again, or as a drawing in DXF."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qpjax._io.atomic import write_file
from qpjax._io.tables.parse import Table
from qpjax._io.text import FilePath
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.drawing import Line, line_of_face, line_of_rod
from qpjax._problem.stack import Stack

Group = tuple[int, object]  # of DXF: a code and its value


def save_polygons(path: FilePath, stack: Stack) -> None:
    """Write one period of each interface, and the outline of each rod, in the stack's unit of length.

    A .csv file has the columns `outline`, `x` and `z`. In a .dxf file each outline is on a layer of its own, z is drawn
    as y, and a circle stays a circle. The outlines are named interface_0, ..., inclusion_0, and so on.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".dxf"):
        raise ValueError(f"The suffix of {path} names no format. Use .csv or .dxf.")
    if not isinstance(stack, Stack) or is_traced(stack) or np.ndim(stack.lattice) != 2:
        raise ValueError("Only one concrete Stack can be saved. Call save_polygons outside jit, grad and vmap.")
    stack = to_numpy(stack)
    if stack.lattice[0, 1] or stack.lattice[1, 0] or stack._varies_along_y:
        raise ValueError("The stack varies along y, so it has no one cross-section. Use Surface.to_file for each face.")
    faces = {
        f"interface_{j}": line_of_face(face, float(stack.lattice[0, 0])) for j, face in enumerate(stack.interfaces)
    }
    rods = {f"inclusion_{j}": rod for j, rod in enumerate(stack._rods)}
    if suffix == ".csv":
        outlines = faces | {name: line_of_rod(rod) for name, rod in rods.items()}
        lines = ["outline,x,z", *(f"{name},{x!r},{z!r}" for name, line in outlines.items() for x, z in line.tolist())]
    else:
        groups: list[Group] = [(0, "SECTION"), (2, "ENTITIES")]
        for name, line in faces.items():
            groups += _polyline(name, line, is_closed=False)
        for name, rod in rods.items():
            if rod.circle is None:
                groups += _polyline(name, line_of_rod(rod)[:-1], is_closed=True)
            else:
                groups += [(0, "CIRCLE"), (8, name), *zip((10, 20, 40), rod.circle.tolist())]
        lines = [f"{code:>3}\n{value}" for code, value in [*groups, (0, "ENDSEC"), (0, "EOF")]]
    write_file(path, "".join(f"{line}\n" for line in lines).encode())


def one_outline(table: Table, text: str, wanted: str | None, source: str) -> tuple[Table, str | None]:
    """Return the rows of one outline and its name, or the whole table and None if no column is named `outline`.

    Unless one is `wanted`, it is the only interface, or the only one that is not flat.
    """
    cells = table.dialect._replace(notes=()).cells
    places = [i for line in table.header[-3:] for i, cell in enumerate(cells(line)) if _is_outline(cell)]
    if not places:
        if wanted is not None:
            raise ValueError(f"{source} has no column of outlines. Leave `outline` out.")
        return table, None
    lines = text.split("\n")
    names = np.array([[*cells(lines[number - 1])[places[0] :], ""][0].strip() for number in table.lines])
    if (unnamed := (names == "") & ~np.isnan(table.values).all(axis=1)).any():
        raise ValueError(f"{source}, line {table.lines[unnamed][0]}: this row names no outline. Fill that in.")
    kept = [i for i in range(table.values.shape[1]) if not (table.labels and _is_outline(table.labels[i]))]
    known = list(dict.fromkeys(filter(None, names.tolist())))
    faces = [name for name in known if not name.lower().startswith("inclusion")]
    curved = [name for name in faces if np.ptp(table.values[names == name][:, kept], axis=0).all()]
    chosen = (curved or faces) if wanted is None else [name for name in known if name == str(wanted)]
    if len(chosen) != 1:
        raise ValueError(
            f"{source} holds the outlines {', '.join(known[:20])}. Name one interface with `outline`, in "
            "Profile.from_file."
        )
    rows, labels = names == chosen[0], tuple(label for label in table.labels if not _is_outline(label))
    return dataclasses.replace(
        table, labels=labels, values=table.values[rows][:, kept], lines=table.lines[rows]
    ), chosen[0]


def _is_outline(label: str) -> bool:
    return label.strip("# ").lower() == "outline"


def _polyline(layer: str, line: Line, is_closed: bool) -> Iterator[Group]:
    """Yield a polyline of DXF's release 12, which needs no header."""
    yield from [(0, "POLYLINE"), (8, layer), (66, 1), (10, 0.0), (20, 0.0), (30, 0.0), (70, int(is_closed))]
    for x, z in line.tolist():
        yield from [(0, "VERTEX"), (8, layer), (10, x), (20, z)]
    yield from [(0, "SEQEND"), (8, layer)]
