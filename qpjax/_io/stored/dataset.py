"""The records of a sweep as an xarray Dataset, of types that netCDF can hold."""

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from qpjax import __version__
from qpjax._io.stored.envelope import Json
from qpjax._solution.record import SIDE_NAMES, Record

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
MOST_POINTS = 100_000
ORDERS = ("order_m", "order_n")
_LABELS = {"sp": ["s", "p"], "xy": ["x", "y"], "stokes": ["I", "Q", "U", "V"]}  # of a matrix's rows and columns
INNER_DIMENSIONS = ("layer", *ORDERS, "component", *(f"{basis}_{way}" for basis in _LABELS for way in ("out", "in")))
ADDED_DIMENSIONS = ("pole", "port_out", "port_in")  # of resonances and scattering matrices

_NUMBERS = ("reflectance", "transmittance", "error_estimate", "flux_error")
_OPTICAL_NUMBERS = ("psi_deg", "delta_deg")
_PER_ORDER = ("efficiency", "amplitude_real", "amplitude_imag")
_OF_SIDE = ("orders", "is_lossy")
_TAKEN = {*INNER_DIMENSIONS, *_NUMBERS, *_OPTICAL_NUMBERS, "absorptance", "modes", "failed", "failure"}
_TAKEN |= {f"{side}_{name}" for side in SIDE_NAMES for name in _PER_ORDER}

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # the inner dimensions, and an array with a row a point


def require_free_names(axes: Iterable[str], has_added: bool) -> None:
    for name in axes:
        if name in _TAKEN or (has_added and (name in ADDED_DIMENSIONS or name.startswith(("resonance_", "matrix_")))):
            raise ValueError(f"An axis is named {name!r}, and so is a part of the result. Rename the axis.")


def dataset_of(
    axes: dict[str, np.ndarray], records: dict[int, Record], failures: dict[int, str], tol: float
) -> "xarray.Dataset":
    import xarray  # with pandas it takes a second, which a worker or a lone solve need not spend

    shape, names = tuple(map(len, axes.values())), tuple(axes)
    rows = [records.get(index, {}) for index in range(math.prod(shape))]
    is_optical = any("psi_deg" in row for row in rows)
    numbers = _NUMBERS + _OPTICAL_NUMBERS * is_optical
    variables: Variables = {name: ((), np.array([row.get(name, np.nan) for row in rows])) for name in numbers}
    variables["modes"] = (), np.array([row.get("modes", 0) for row in rows], np.int32)
    variables["failed"] = (), np.array([not row for row in rows])
    variables["failure"] = (), np.array([failures.get(index, "") for index in range(len(rows))], object)
    coordinates: dict[str, Json] = dict(axes)

    if (absorptance := _padded([row.get("absorptance", ()) for row in rows])).size:
        variables["absorptance"], coordinates["layer"] = (("layer",), absorptance), np.arange(absorptance.shape[1])

    orders = [[0, 0], *itertools.chain(*(row[side]["orders"] for row in records.values() for side in SIDE_NAMES))]
    low, high = np.min(orders, axis=0), np.max(orders, axis=0)
    coordinates |= {name: np.arange(a, b + 1) for name, a, b in zip(ORDERS, low, high)}
    given = (name for row in records.values() for side in SIDE_NAMES for name in row[side] if name not in _OF_SIDE)
    for name in dict.fromkeys([*_PER_ORDER, *given]):
        coordinates |= (inner := _entries_of(name, is_optical))
        for side in SIDE_NAMES:
            array = _per_order(
                name, [row.get(side) for row in rows], low, (*(high - low + 1), *map(len, inner.values()))
            )
            variables[f"{side}_{name}"] = (*ORDERS, *inner), array

    for name in dict.fromkeys(name for row in rows for name in row.get("resonances", ())):
        variables[f"resonance_{name}"] = ("pole",), _padded([row.get("resonances", {}).get(name, ()) for row in rows])
    if ports := sorted({port for row in rows for port in row.get("matrix", {}).get("ports", ())}):
        coordinates |= dict.fromkeys(ADDED_DIMENSIONS[1:], ports)
        variables |= {
            f"matrix_{part}": (ADDED_DIMENSIONS[1:], _matrices(rows, ports, part)) for part in ("real", "imag")
        }

    data = {name: (names + inner, array.reshape(shape + array.shape[1:])) for name, (inner, array) in variables.items()}
    attributes = {"format": "qpjax.sweep", "version": FORMAT_VERSION, "qpjax_version": __version__, "tol": tol}
    return xarray.Dataset(data, coordinates, attributes)


def _padded(rows: list[list[float]]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([[*row, *[np.nan] * (width - len(row))] for row in rows])


def _matrices(rows: list[Record], ports: list[str], part: str) -> np.ndarray:
    array = np.full((len(rows), len(ports), len(ports)), np.nan)
    for matrix, row in zip(array, rows):
        if row:
            places = np.searchsorted(ports, row["matrix"]["ports"])
            matrix[np.ix_(places, places)] = row["matrix"][part]
    return array


def _entries_of(name: str, is_optical: bool) -> dict[str, list[str]]:
    """Return the dimensions of one order's result, with their labels."""
    if name.startswith(("jones", "mueller")):
        basis = "stokes" if name == "mueller" else "xy" if "xy" in name else "sp"
        return dict.fromkeys((f"{basis}_out", f"{basis}_in"), _LABELS[basis])
    return {"component": ["x", "y", "z"]} if is_optical and name.startswith("amplitude") else {}


def _per_order(name: str, sides: list[Json], low: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    array = np.full((len(sides), *shape), np.nan)
    for row, side in zip(array, sides):
        if side and name == "efficiency" and not side["is_lossy"]:
            row[...] = 0
        if side and side.get(name):
            row[tuple((side["orders"] - low).T)] = side[name]
    return array
