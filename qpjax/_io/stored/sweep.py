"""Writing a sweep's Dataset as netCDF or CSV."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qpjax._io.atomic import write_file
from qpjax._io.stored.dataset import ADDED_DIMENSIONS, INNER_DIMENSIONS, ORDERS
from qpjax._io.text import FilePath

if TYPE_CHECKING:
    import xarray

SUFFIXES = (".nc", ".csv")

# What a spreadsheet would take for a formula, a number, a date, an error or a truth value.
_NOT_READ_AS_TEXT = re.compile(r"[\s\"]*([-=+@#'$(.\d]|(true|false)\s*$|[a-z]{3,9}[-/ ]\d+$)", re.IGNORECASE)
# A spreadsheet that splits on semicolons or tabs does not see our quotes, so each piece of a text may be a cell there.
_PIECE = re.compile(r"[^;\t\r\n]+")


def save_sweep(path: FilePath, dataset: "xarray.Dataset") -> None:
    """Write the result of `sweep`, or a selection from it, atomically.

    A .nc file is netCDF, which `xarray.load_dataset` reads back. A .csv file has a row for each
    point, and a column for each number, layer and order. Text that a spreadsheet would take for a
    formula, a number or a date gets an apostrophe in front, also after a semicolon, a tab or a line end.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"Cannot tell a format from the name {path}. End it with {' or '.join(SUFFIXES)}.")
    if suffix == ".nc":
        return write_file(path, dataset.to_netcdf(engine="h5netcdf"))
    text = _as_csv(dataset)
    # Without the mark, Excel misreads any letter beyond ASCII.
    write_file(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_csv(dataset: "xarray.Dataset") -> str:
    names, columns = zip(*_columns(dataset))
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in itertools.chain([names], zip(*columns)))
    return text.getvalue()


def _columns(dataset: "xarray.Dataset") -> Iterator[tuple[str, list[object]]]:
    used = dict.fromkeys(name for variable in dataset.data_vars.values() for name in variable.dims)
    added = ADDED_DIMENSIONS if any(str(name).startswith(("resonance_", "matrix_")) for name in dataset) else ()
    axes = {name: dataset.sizes[name] for name in used if name not in INNER_DIMENSIONS + added}
    labels = [name for name, coordinate in dataset.coords.items() if set(coordinate.dims) <= set(axes)]
    for name in [*labels, *dataset.data_vars]:
        variable = dataset[name].variable
        inner = {each: size for each, size in variable.sizes.items() if each not in axes}
        table = variable.set_dims(axes | inner).values.reshape(math.prod(axes.values()), -1)
        for place, column in zip(itertools.product(*(dataset[each].values for each in inner)), table.T):
            # Most pairs (m, n) of the rectangle are closed at every point.
            if set(ORDERS).isdisjoint(inner) or _has_content(str(name), column):
                yield str(name) + (f"[{' '.join(map(str, place))}]" if place else ""), column.tolist()


def _has_content(name: str, column: np.ndarray) -> bool:
    return bool((column > 0 if name.endswith("efficiency") else column == column).any())


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _PIECE.sub(lambda piece: "'" * bool(_NOT_READ_AS_TEXT.match(piece[0])) + piece[0], value)
    return "" if value != value else value
