"""Results as tables for people and as JSON for programs."""

import itertools
import json
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray

    from qpjax._solution.record import Record

_JSON_VERSION = 1
_SIDES = ("reflected", "transmitted")
_MOST_ROWS = 200
_MOST_ORDERS = 30


def print_json(command: str, record: "Record") -> None:
    print(json.dumps(_plain({"format": f"qpjax.{command}", "version": _JSON_VERSION, **record}), allow_nan=False))


def _plain(value: object) -> object:
    """Return `value` with lists for arrays, and None for the numbers that JSON lacks."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def solution_record(record: "Record", tol: float) -> "Record":
    totals = {name: value for name, value in record.items() if name not in _SIDES}
    return totals | {"tol": tol, "orders": {side: _orders(record[side]) for side in _SIDES}}


def _orders(side: "Record") -> list["Record"]:
    names = [name for name in side if name not in ("orders", "is_lossy")]
    return [{"order": order} | {name: side[name][i] for name in names} for i, order in enumerate(side["orders"])]


def print_solution(record: "Record") -> None:
    share = lambda value: _share(value, record["tol"])
    rows: list[tuple[str, ...]] = [(name, share(record[name])) for name in ("reflectance", "transmittance")]
    rows += [(f"absorptance, layer {i}", share(value)) for i, value in enumerate(record["absorptance"]) if value]
    rows += [(name, f"{record[name]:.4f}") for name in ("psi_deg", "delta_deg") if record.get(name, math.nan) > -1]
    _print_table([*rows, *((name, f"{record[name]:.1e}") for name in ("error_estimate", "flux_error"))])
    print()
    _print_orders(record)
    if poles := record.get("resonances"):
        print()
        names, (real, imag, *rest) = ["Q", "wavelength", "share in s"][: len(poles) - 2], poles.values()
        rows = [(f"{a:.8f} {b:+.3e}i", *(f"{x:.6g}" for x in more)) for a, b, *more in zip(real, imag, *rest)]
        _print_table([("frequency ratio", *names), *rows])
    if matrix := record.get("matrix"):
        print()
        powers = [[share(a * a + b * b) for a, b in zip(*row)] for row in zip(matrix["real"], matrix["imag"])]
        _print_table(
            [("power, to \\ from", *matrix["ports"]), *((port, *row) for port, row in zip(matrix["ports"], powers))]
        )


def _print_orders(record: "Record") -> None:
    """Print each order's efficiency, and whatever else was asked for by name. Of many, print only the strongest."""
    sides = [{tuple(each["order"]): each for each in record["orders"][side]} for side in _SIDES]
    strength = lambda order: max(0, *(side[order]["efficiency"] for side in sides if order in side))
    every = sorted({*sides[0], *sides[1]}, key=strength, reverse=True)
    orders = every[:_MOST_ORDERS] if len(every) > _MOST_ORDERS else sorted(every)
    cell = lambda side, order: _share(side[order]["efficiency"], record["tol"]) if order in side else ""
    _print_table([("order", *_SIDES), *((str(order), *(cell(side, order) for side in sides)) for order in orders)])
    if len(orders) < len(every):
        print(f"... and {len(every) - len(orders):,} weaker orders, which --json and --output give")
    for (title, side), order in itertools.product(zip(_SIDES, sides), orders):
        for name, value in side.get(order, {}).items():
            if name not in ("order", "efficiency", "amplitude_real", "amplitude_imag"):
                print(f"\n{title} {order}, {name}")
                rows = value if isinstance(value, list) else [[value]]
                _print_table([[_share(entry, record["tol"]) for entry in row] for row in rows])


def sweep_record(dataset: "xarray.Dataset") -> "Record":
    return {
        "tol": dataset.attrs["tol"],
        "coordinates": {name: each.values for name, each in dataset.coords.items()},
        "dimensions": {name: each.dims for name, each in dataset.data_vars.items()},
    } | {str(name): each.values for name, each in dataset.data_vars.items()}


def print_sweep(dataset: "xarray.Dataset", is_saved: bool) -> None:
    """Print a row a point; of a long sweep that a file holds too, only the first rows."""
    axes, tol = dataset.reflectance.dims, dataset.attrs["tol"]
    names = ("reflectance", "transmittance", "error_estimate")
    points = itertools.product(*(dataset[axis].values.tolist() for axis in axes))
    rows = [
        (*map(str, point), _share(r, tol), _share(t, tol), "" if failure else f"{estimate:.1e}", failure)
        for point, r, t, estimate, failure in zip(points, *(dataset[n].values.ravel() for n in (*names, "failure")))
    ]
    shown = rows[:_MOST_ROWS] if is_saved else rows
    _print_table([(*axes, *names, ""), *shown])
    if len(shown) < len(rows):
        print(f"... and {len(rows) - len(shown)} more points")
    if "photocurrent" in dataset:
        print("\nphotocurrent, mA/cm^2:", dataset.photocurrent.values.round(4).tolist())


def print_design(record: "Record") -> None:
    """Print the parameters as TOML, to paste into the problem file."""
    print(f"# objective {record['objective']:.8g}, error estimate {record['error_estimate']:.1e}\n[parameters]")
    for name, value in record["parameters"].items():
        print(f"{name} = {_plain(value)}")


def _share(value: float, tol: float) -> str:
    """Return a share of the power with one digit more than the tolerance vouches for."""
    return "-" if math.isnan(value) else f"{value:z.{max(math.ceil(-math.log10(tol)), 2) + 1}f}"


def _print_table(rows: Iterable[Sequence[str]]) -> None:
    # By hand, because a table that is fitted to the terminal's width may cut numbers short.
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())
