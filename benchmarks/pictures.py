"""The pictures. Each function but the first draws a section's rows on a figure."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import qpjax as qp
from qpjax._io.atomic import atomic_path

Rows = dict[str, dict[str, Any]]


def new(width: float = 5.5, height: float = 3.6) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=90)
    plt.close(figure)


def outer_fields(solution: qp.Solution, stack: qp.Stack, thinning: int, path: Path) -> None:
    """Draw the field in the top 12 layers and the bottom 12, each on its own scale, with depth to the right."""
    figure, faces, x = new(9, 3.2), stack.interfaces, np.linspace(0, 1, 32 // thinning + 1)
    for ax, chosen in zip(figure.subplots(2), (faces[:12], faces[-12:])):
        z = np.linspace(chosen[0].z + 0.8, chosen[-1].z - 0.8, 320 // thinning)
        across, down = np.meshgrid(x, z, indexing="ij")
        values = np.asarray(solution.field(np.stack([across, 0 * across, down], axis=-1))).real
        limit = abs(values).max()
        mesh = ax.pcolormesh(z, x, values, shading="gouraud", cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.plot(np.array([face.height(x, 0.0) for face in chosen]).T, x, color="black", linewidth=0.6)
        ax.set(xlim=(z[0], z[-1]), xlabel="z", ylabel="x")
        figure.colorbar(mesh, ax=ax, label="Re u", pad=0.01, aspect=8)
    save(figure, path)


def _error_against_time(rows: Rows, names: dict[str, str], errors: dict[str, str], ylabel: str) -> Figure:
    ax = new().subplots()
    for color, (solver, name) in enumerate(names.items()):
        own = [row for row in rows.values() if row["solver"] == solver]
        for style, (key, suffix) in zip(("o-", "s--"), errors.items()):
            points = [row["seconds"] for row in own], [row[key] for row in own]
            ax.loglog(*points, style, color=f"C{color}", label=name + suffix, markersize=4)
    ax.set(xlabel="seconds, compiled", ylabel=ylabel)
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    ax.grid(color="0.9")
    ax.legend()
    return ax.figure


def published(rows: Rows) -> Figure:
    names = {"qpjax": "qpjax", "paper": "the scheme as printed"}
    return _error_against_time(rows, names, {"error": ""}, "largest error in an amplitude")


def fmmax(rows: Rows) -> Figure:
    names, errors = {"qpjax": "qpjax", "fmmax": "fmmax"}, {"error_s": ", s", "error_p": ", p"}
    return _error_against_time(rows, names, errors, "largest error in an efficiency")


def convergence(rows: Rows) -> Figure:
    ax = new().subplots()
    for color, height in enumerate(sorted({row["height"] for row in rows.values()})):
        own = [row for row in rows.values() if row["height"] == height]
        for style, key, name in (("o-", "error", "amplitude"), ("x:", "flux_error", "flux")):
            points = [2 * row["modes"] for row in own], [row.get(key, np.nan) for row in own]
            ax.loglog(*points, style, color=f"C{color}", label=f"h = {height:g}, {name}", markersize=4)
    ax.set(xlabel="unknowns", ylabel="error")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    ax.grid(color="0.9")
    ax.figure.legend(loc="outside right upper", fontsize="small")
    return ax.figure


def spectra(rows: Rows) -> Figure:
    figure = new(9, 3.4)
    for ax, (name, row) in zip(figure.subplots(1, len(rows), sharey=True, squeeze=False)[0], rows.items()):
        for key in ("reflectance", "transmittance"):
            ax.plot(row["polar_deg"], row[key], linewidth=1, label=key)
        for key, style, where in (("inner", ":", "the denser layers"), ("outer", "--", "the half-spaces")):
            ax.vlines(row["anomalies"][key], 0, 1, "0.3", style, label=f"Wood anomaly in {where}", linewidth=1)
        ax.set(title=name, xlabel="polar angle, degrees", xlim=(-2, 90))
    figure.axes[0].set_ylabel("share of the power")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize="small")
    return figure
