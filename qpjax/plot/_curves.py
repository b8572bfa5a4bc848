"""Histories, spectra and band diagrams."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PyTree
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from qpjax._problem.arrays import Numbers, as_real
from qpjax._solution.resonances import Resonance
from qpjax._solution.solution import Solution
from qpjax.plot._axes import axis_or_new, literal

if TYPE_CHECKING:
    import xarray

    from qpjax.design import Result


def history(result: "Result | Mapping[str, np.ndarray]", key: str = "value", *, ax: Axes | None = None) -> Axes:
    """Draw an entry of a design's history by step, with a dotted line at each refinement.

    `result` is from `design.run`, or is its `history`. The scale is logarithmic if the values span two decades.
    """
    entries = result if isinstance(result, Mapping) else result.history
    if key not in entries:
        raise ValueError(f"The history has no {key!r}. Use one of {list(entries)}.")
    ax, values, steps = axis_or_new(ax), np.asarray(entries[key]), np.asarray(entries["step"])
    ax.plot(steps, values, marker="." if len(values) <= 50 else "")
    for step in steps[1:][np.diff(entries["modes"]) != 0]:
        ax.axvline(step, color="0.6", linestyle=":")
    if 0 < 100 * values.min() < values.max():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="objective" if key == "value" else key.replace("_", " "))
    return ax


def spectrum(
    x: Numbers,
    curves: "Mapping[str, Numbers] | Numbers | Sequence[Solution] | Solution | xarray.Dataset",
    *,
    xlabel: str = "wavelength",
    ax: Axes | None = None,
) -> Axes:
    """Draw shares of the power against `x`.

    `curves` is one array, or maps labels to arrays. Or it is a list of solutions, a batched solution or a sweep over
    one axis, and then R and T are drawn, and what is absorbed between them if there is any.
    """
    x = as_real(x, "x", 1)
    curves = _labelled(curves)
    for label, values in curves.items():
        if np.asarray(values).shape != x.shape:
            raise ValueError(
                f"{label!r} has shape {np.asarray(values).shape}, but `x` has {len(x)} values. Give one for each."
            )
    ax = axis_or_new(ax)
    for label, values in curves.items():
        ax.plot(x, np.asarray(values), label=literal(label))
    ax.set(xlabel=literal(xlabel), ylabel="share of the incident power")
    ax.legend(frameon=False)
    return ax


def bands(
    x: Numbers,
    resonances: "Sequence[Sequence[Resonance]] | xarray.Dataset",
    *,
    xlabel: str = "polar angle (degrees)",
    ax: Axes | None = None,
) -> Axes:
    """Draw a band diagram: the real frequency of each pole against `x`, coloured by its Q.

    `resonances` has a list from `qpjax.resonances` for each value of `x`, or is a sweep over one axis with a `band`.
    """
    if isinstance(resonances, Sequence):
        ratios = [np.array([pole.frequency_ratio for pole in poles], complex) for poles in resonances]
    elif "resonance_q" in resonances and resonances.resonance_q.ndim == 2:
        ratios = list((resonances.resonance_ratio_real + 1j * resonances.resonance_ratio_imag).values)
    else:
        raise ValueError("The sweep must have one axis, and its resonances: pass `band` to `sweep`.")
    if len(along := as_real(x, "x", 1)) != len(ratios):
        raise ValueError(f"`x` has {len(along)} values for {len(ratios)} lists of resonances. Give one for each.")
    poles, places, ax = np.concatenate(ratios), np.repeat(along, list(map(len, ratios))), axis_or_new(ax)
    poles, places = poles[np.isfinite(poles)], places[np.isfinite(poles)]
    if len(poles):
        dots = ax.scatter(places, poles.real, c=poles.real / (-2 * poles.imag), s=14, norm=LogNorm(), cmap="viridis")
        ax.figure.colorbar(dots, ax=ax, label="Q")
    ax.set(xlabel=literal(xlabel), ylabel="frequency over the stack's")
    return ax


def _labelled(curves: PyTree) -> Mapping[str, Numbers]:
    if isinstance(curves, Solution) or hasattr(curves, "data_vars"):
        return _shares(curves.reflectance, curves.transmittance)
    if isinstance(curves, Mapping):
        return curves
    entries = list(curves)
    if all(hasattr(one, "reflectance") for one in entries):
        return _shares(*np.array([(one.reflectance, one.transmittance) for one in entries]).reshape(-1, 2).T)
    return {getattr(curves, "name", None) or "curve": as_real(np.asarray(entries), "curves")}


def _shares(reflectance: ArrayLike, transmittance: ArrayLike) -> dict[str, np.ndarray]:
    shares = {"reflectance": np.asarray(reflectance), "transmittance": np.asarray(transmittance)}
    absorbed = np.asarray(1 - sum(shares.values()))
    return shares | ({"absorptance": absorbed} if np.any(absorbed > 1e-3) else {})
