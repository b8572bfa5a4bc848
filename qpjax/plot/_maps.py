"""A spectrum over two axes, with its Wood anomalies."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qpjax._numerics.trees import to_numpy
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.waves import open_orders
from qpjax.plot._axes import axis_or_new, literal, unit_of, with_unit

if TYPE_CHECKING:
    import xarray

_MOST_SAMPLES = 25  # along each axis, at which the anomalies are located
_MOST_LINES = 100  # on each side
_STYLES: dict[str, Literal["solid", "dashed"]] = {"top": "solid", "bottom": "dashed"}


def spectrum_map(
    values: "xarray.DataArray",
    build: Callable[..., tuple[Stack, PlaneWave]] | None = None,
    *,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a result of a sweep over two axes, such as `data.reflectance` over wavelength and angle, in colour.

    The first axis runs across. With the sweep's `build`, which is called with those two by name, a line marks each Wood
    anomaly: where an order grazes in the top half-space (solid) or the bottom one (dashed). `unit` is as for `section`.
    """
    if not (hasattr(values, "dims") and hasattr(values, "ndim") and values.ndim == 2 and min(values.shape) > 1):
        raise ValueError(
            "A map needs one result of a sweep over two axes, such as data.reflectance, with at least two values on "
            "each. Pick a value of any other axis with `.sel`."
        )
    names = [str(name) for name in values.dims]
    if any(values[name].dtype.kind not in "iuf" for name in names):
        raise ValueError(f"Both axes of a map must hold real numbers, but they are {names}.")
    values = values.sortby(names)
    axes = [values[name].values for name in names]
    x, y = (axis[np.unique(np.linspace(0, len(axis) - 1, _MOST_SAMPLES).round().astype(int))] for axis in axes)
    problems = [to_numpy(build(**dict(zip(names, (a, b))))) for b in y.tolist() for a in x.tolist()] if build else []
    unit, ax = unit_of(problems[0][0] if problems else None, unit), axis_or_new(ax)
    mesh = ax.pcolormesh(*axes, values.values.T, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=literal(values.name or ""))
    drawn = {}
    for side, margins in _anomalies(problems):
        ax.contour(x, y, margins.reshape(len(y), len(x)), [0], colors="white", linewidths=0.8, linestyles=_STYLES[side])
        drawn[f"an order grazes at the {side}"] = Line2D([], [], color="white", linestyle=_STYLES[side])
    if drawn:
        ax.legend(drawn.values(), drawn, fontsize="small", facecolor="0.3", labelcolor="white", loc="upper right")
    ax.set(xlabel=_label(names[0], unit), ylabel=_label(names[1], unit))
    return ax


def _label(name: str, unit: str | None) -> str:
    for suffix, shown in {"_deg": "degrees", "_rad": "radians", "_hz": "Hz"}.items():
        if name.endswith(suffix):
            return f"{literal(name.removesuffix(suffix).replace('polar', 'polar angle'))} ({shown})"
    return with_unit(name, unit) if name in ("wavelength", "period") else literal(name)


def _anomalies(problems: list[tuple[Stack, PlaneWave]]) -> Iterator[tuple[str, Float[np.ndarray, " problems"]]]:
    """Yield a side and Re k - |kappa| at each problem, for each order that is open at some and closed at others."""
    if not problems or not (any(problems[0][0]._faces.is_curved) or problems[0][0].inclusions):
        return
    (first, wave), lattices = problems[0], np.array([stack.lattice for stack, _ in problems])
    k, is_ridged = np.array([stack.wavenumbers for stack, _ in problems]), not first._faces.harmonics.orders[:, 1].any()
    polar, azimuth = np.array([(wave.polar_rad, wave.azimuth_rad) for _, wave in problems]).T
    blochs = (k[:, wave._source].real * np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)])).T
    for side, ends in zip(_STYLES, k.T[[0] if first.backing else [0, -1]]):
        sets = [set(open_orders(*one, is_ridged)) for one in zip((ends**2).real, blochs, lattices)]
        for order in sorted(set.union(*sets) - set.intersection(*sets), key=lambda o: np.hypot(*o))[:_MOST_LINES]:
            kappas = blochs + 2 * np.pi * np.linalg.inv(lattices) @ order
            yield side, np.sqrt(np.maximum((ends**2).real, 0)) - np.linalg.norm(kappas, axis=1)
