"""Each section's rows as Markdown. A function here has the name of its section, and of its place in the docs."""

import math
from collections.abc import Iterable
from typing import Any

from benchmarks.pictures import Rows

# The paper's Table 1: seconds to precompute, fill and solve; GB; flux error.
_PAPER_TABLE = {
    1: ((4, 23, 16), 2.0, 8.5e-8),
    2: ((8, 65, 43), 5.2, 3.1e-6),
    3: ((13, 107, 73), 8.4, 2.9e-6),
    10: ((42, 390, 280), 31.0, 4.9e-6),
    30: ((125, 1203, 875), 95.6, 4.9e-6),
}

_COST = {"Seconds": "seconds", "Peak GB": "peak_gb"}
_ACCURACY = {"Error": "error", "Estimate": "estimate", "Flux error": "flux_error"}


def _text(value: Any) -> str:
    """Return a cell: three figures, or two for a small number, and a dash for what was not measured."""
    if value is None or isinstance(value, str):
        return value or "–"
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1e}".replace("e-0", "e-") if 0 < abs(value) < 0.01 else f"{value:.3g}"


def _table(head: list[str], body: Iterable[list]) -> str:
    lines = [head, ["---"] * len(head), *([_text(value) for value in line] for line in body)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _columns(rows: Iterable[dict], columns: dict[str, str]) -> str:
    return _table(list(columns), ([row.get(key) for key in columns.values()] for row in rows))


def _by_count(rows: Rows) -> list[dict]:
    return [rows[name] | {"count": int(name)} for name in sorted(rows, key=int)]


def _of(rows: Rows, solver: str) -> list[dict]:
    return [row for row in rows.values() if row["solver"] == solver]


def _least_time(rows: list[dict], key: str, error: float) -> float | None:
    return min((row["seconds"] for row in rows if row[key] <= error), default=None)


def _ratio(a: float | None, b: float | None) -> float | None:
    return a / b if a and b else None


def stages(rows: Rows) -> str:
    own = [row | {"ratio": _ratio(row.get("gradient_seconds"), row.get("value_seconds"))} for row in _by_count(rows)]
    lines = {
        "Modes an interface": "modes",
        "Steps of GMRES": "steps",
        "First call, s": "first",
        "of which compiling, s": "compiling",
        "Solve with its error estimate, s": "seconds",
        "Value alone, s": "value_seconds",
        "of which tables and stencils, s": "tables and stencils",
        "of which the preconditioner, s": "preconditioner",
        "of which GMRES, s": "GMRES",
        "Peak memory, GB": "peak_gb",
        "Compiling the gradient, s": "gradient_compiling",
        "Value and gradient, s": "gradient_seconds",
        "over the value alone": "ratio",
        "Peak memory with the gradient, GB": "gradient_peak_gb",
    }
    head = ["Interfaces", *(str(row["count"]) for row in own)]
    return _table(head, ([name, *(row.get(key) for row in own)] for name, key in lines.items()))


def width(rows: Rows) -> str:
    own = [row | {"step": 1e3 * row["GMRES"] / (row["steps"] + 2)} for row in _by_count(rows)]
    own = [row | {"by_area": row["step"] / (row["count"] + 0.3) ** 2} for row in own]
    columns = {"Wavelengths": "count", "Modes": "modes", "Estimate": "estimate", "Steps": "steps", "ms a step": "step"}
    return _columns(own, columns | {"over the area": "by_area"} | _COST)


def wide(rows: Rows) -> str:
    named = [row | {"name": name} for name, row in rows.items()]
    ratios = [_ratio(row["seconds"], _least_time(_of(rows, "qpjax"), "error", row["error"])) for row in named]
    named = [row | {"ratio": ratio if row["solver"] == "fmmax" else None} for row, ratio in zip(named, ratios)]
    return _columns(named, {"Solver": "name", "Error": "error", "Seconds": "seconds", "Times qpjax's": "ratio"})


def published(rows: Rows) -> str:
    ours, theirs = _of(rows, "qpjax"), []
    for row in _of(rows, "paper"):
        sizes = {key: f"{math.isqrt(row[key])}²" for key in ("N", "Mw")}
        theirs.append(row | sizes | {"ratio": _ratio(row["seconds"], _least_time(ours, "error", row["error"]))})
    sizes = {key: key for key in ("N", "P", "Mw", "K")}
    return "\n\n".join(
        [
            "qpjax:",
            _columns(ours, {"`tol`": "tol", "Modes": "modes", "Error": "error", "Seconds": "seconds"}),
            "The scheme as printed:",
            _columns(
                theirs, sizes | {"Error": "error", "Flux error": "flux_error"} | _COST | {"Times qpjax's": "ratio"}
            ),
        ]
    )


def formulations(rows: Rows) -> str:
    columns = {"Formulation": "formulation", "Terms": "terms", "Slices": "slices"}
    return _columns(rows.values(), columns | {"Error, s": "error_s", "Error, p": "error_p"})


def _fmmax_ratios(ours: list[dict], theirs: list[dict], polarization: str) -> list:
    key = f"error_{polarization}"
    reached, coarse, fine = (_least_time(*job) for job in ((theirs, key, 1e-3), (ours, key, 1e-3), (ours, key, 1e-8)))
    seconds, bound = reached or max(row["seconds"] for row in theirs), "" if reached else "over "
    bounded = lambda value: value and bound + _text(value)
    return [polarization, bounded(seconds), coarse, bounded(_ratio(seconds, coarse)), fine]


def fmmax(rows: Rows) -> str:
    ours, theirs = _of(rows, "qpjax"), _of(rows, "fmmax")
    named = [row | {"name": f"qpjax, `tol` {row['tol']:.0e}".replace("e-0", "e-")} for row in ours]
    named += [row | {"name": f"fmmax, {row['terms']} terms, {row['slices']} slices"} for row in theirs]
    columns = {"Solver": "name", "Error, s": "error_s", "Error, p": "error_p", "Seconds": "seconds"}
    parts = [_columns(named, columns | {"With the gradient": "gradient_seconds"})]
    if ours and theirs:
        head = ["Polarisation", "fmmax to 1e-3, s", "qpjax to 1e-3, s", "Ratio", "qpjax to 1e-8, s"]
        parts.append(_table(head, (_fmmax_ratios(ours, theirs, polarization) for polarization in "sp")))
        parts.append(f"fmmax ran as `{theirs[0]['formulation']}`, with a budget of {theirs[0]['budget']:.0f} s.")
    gradients = [row["gradient"] for row in ours + theirs if "gradient" in row]
    if len(gradients) == 2:
        difference = math.dist(*gradients) / math.hypot(*gradients[0])
        parts[-1] += f" The two gradients differ by {100 * difference:.2g} % of their size."
    return "\n\n".join(parts)


def corners(rows: Rows) -> str:
    body = []
    for name in dict.fromkeys(row["grating"] for row in rows.values()):
        ours, theirs = ([row for row in _of(rows, solver) if row["grating"] == name] for solver in ("qpjax", "fmmax"))
        seconds, last = _least_time(ours, "error", 1e-4), theirs[-1]
        ratio = ("over " if last["error"] > 1e-4 else "") + _text(_ratio(last["seconds"], seconds))
        sizes = f"{last['terms']}, {last['slices']}"
        body.append(
            [f"`{name}`", seconds, _least_time(ours, "error", 1e-7), sizes, last["error"], last["seconds"], ratio]
        )
    head = ["Grating", "qpjax to 1e-4, s", "to 1e-7, s", "fmmax: terms, slices", "error", "seconds", "Ratio at 1e-4"]
    return _table(head, body)


def pillars(rows: Rows) -> str:
    body = []
    for name in dict.fromkeys(row["pillar"] for row in rows.values()):
        ours, theirs = ([row for row in _of(rows, solver) if row["pillar"] == name] for solver in ("qpjax", "fmmax"))
        seconds, last = _least_time(ours, "error", 1e-3), theirs[-1]
        ratio = ("over " if last["error"] > 1e-3 else "") + _text(_ratio(last["seconds"], seconds))
        body.append([f"`{name}`", seconds, ours[-1]["seconds"], last["terms"], last["error"], last["seconds"], ratio])
    head = ["Pillar", "qpjax to 1e-3, s", "with an estimate of 1e-3, s", "fmmax: terms", "error", "seconds", "Ratio"]
    return _table(head, body)


def library(rows: Rows) -> str:
    return _columns(rows.values(), {"Points": "points", "Failed": "failed", "Largest estimate": "estimate"} | _COST)


def metagrating(rows: Rows) -> str:
    columns = {"Solver": "solver", "Median error": "median", "Largest error": "error", "Seconds": "seconds"}
    return _columns(rows.values(), columns)


def lens(rows: Rows) -> str:
    columns = {"Pillars each way": "count", "Unknowns": "unknowns", "Estimate": "estimate"}
    return _columns(_by_count(rows), columns | _COST)


def scaling(rows: Rows) -> str:
    own = [row | {"each": 1e3 * row["seconds"] / row["count"]} for row in _by_count(rows)]
    columns = {"Interfaces": "count", "Modes": "modes", "Estimate": "estimate", "Compiling, s": "compiling"}
    return _columns(own, columns | _COST | {"ms an interface": "each"})


def ratios(rows: Rows) -> str:
    names = {
        "ridges": ("Two interfaces of ridges", "one egg box"),
        "thin_coatings": ("Two thin conformal coatings", "one egg box"),
        "on_mirror": ("The egg box on a 40-layer flat mirror", "the egg box alone"),
        "field_cut": ("A 200 by 200 field cut through the egg box", "its solve"),
        "sweep_point": ("A point of a sweep over 12 angles", "a lone solve"),
        "light_1": ("Light, both polarisations, 1 interface", "scalar, same resolution"),
        "light_10": ("Light, both polarisations, 10 interfaces", "scalar, same resolution"),
    }
    found = ((*names[name], rows[name]["seconds"], rows[name]["base"]) for name in names if name in rows)
    body = ([name, seconds, other, base, seconds / base] for name, other, seconds, base in found)
    return _table(["What", "Seconds", "Against", "Seconds", "Ratio"], body)


def loop(rows: Rows) -> str:
    body = (
        [name, row["modes"], row["bare"], row["seconds"], row["seconds"] / row["bare"]] for name, row in rows.items()
    )
    return _table(["Design", "Modes", "Value and gradient, s", "Evaluation in the loop, s", "Ratio"], body)


def convergence(rows: Rows) -> str:
    own = sorted((row | {"unknowns": 2 * row["modes"]} for row in rows.values()), key=lambda row: row["height"])
    return _columns(own, {"h": "height", "`tol`": "tol", "Unknowns": "unknowns"} | _ACCURACY | _COST)


def table(rows: Rows) -> str:
    head = ["I", "Paper: seconds", "GB", "flux error", "qpjax: seconds", "peak GB", "flux error", "error"]
    body = []
    for row in _by_count(rows):
        seconds, *rest = _PAPER_TABLE[row["count"]]
        body.append([row["count"], sum(seconds), *rest, *map(row.get, ("seconds", "peak_gb", "flux_error", "error"))])
    return _table(head, body)


def layers(rows: Rows) -> str:
    row = rows["101"]
    lines = [
        ("Unknowns", 961_300, "unknowns"),
        ("Seconds", 1.83 * 3600, "seconds"),
        ("Compiling, s", None, "compiling"),
        ("Memory, GB", 321, "peak_gb"),
        ("Flux error", "7.4e-6 in its text, 7.4e-5 in its caption", "flux_error"),
        ("Error", None, "error"),
        ("Estimate", None, "estimate"),
        ("With the gradient, s", None, "gradient_seconds"),
        ("Compiling the gradient, s", None, "gradient_compiling"),
        ("Memory with the gradient, GB", None, "gradient_peak_gb"),
    ]
    return _table(["", "Paper, 36 cores", "qpjax"], ([name, paper, row.get(key)] for name, paper, key in lines))


def spectra(rows: Rows) -> str:
    body: list[list] = [["Paper, either stack", None, "about 3,600", "below 1e-4", None, None]]
    for name, row in rows.items():
        worst = (max(row[key]) for key in ("flux_error", "error_estimate"))
        body.append([f"qpjax, {name}", len(row["polar_deg"]), row["seconds"], *worst, row.get("error")])
    return _table(["", "Angles", "Seconds", "Largest flux error", "Largest estimate", "Error at five angles"], body)
