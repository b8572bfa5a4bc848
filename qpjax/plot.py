"""Pictures of designs and solutions. Each function draws on `ax`, or on a new figure, and returns the axis."""

import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from qpjax._problem.arrays import Numbers, as_count, as_real
from qpjax._problem.lattice import lattice_of
from qpjax._problem.stack import Stack
from qpjax._problem.surface import Surface
from qpjax._solution.resonances import Resonance
from qpjax._solution.solution import Solution

if TYPE_CHECKING:
    import xarray

    from qpjax.design import Result

__all__ = ["bands", "field", "history", "orders", "section", "spectrum", "surface"]

_SAMPLES = 128  # along a period, at the least
_MOST_BARS = 24
_MOST_LABELS = 6
_SIDES = ("reflected", "transmitted")


def history(result: "Result | Mapping[str, np.ndarray]", key: str = "value", *, ax: Axes | None = None) -> Axes:
    """Draw an entry of a design's history by step, with a dotted line at each refinement.

    `result` is from `design.run`, or is its `history`. The scale is logarithmic if the values span two decades.
    """
    entries = result if isinstance(result, Mapping) else result.history
    if key not in entries:
        raise ValueError(f"The history has no {key!r}. Use one of {list(entries)}.")
    ax, values, steps = _axis(ax), np.asarray(entries[key]), np.asarray(entries["step"])
    ax.plot(steps, values, marker="." if len(values) <= 50 else "")
    for step in steps[1:][np.diff(entries["modes"]) != 0]:
        ax.axvline(step, color="0.6", linestyle=":")
    if 0 < 100 * values.min() < values.max():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="objective" if key == "value" else key.replace("_", " "))
    return ax


def surface(surface: Surface, period: Numbers = 1.0, *, cells: int = 2, ax: Axes | None = None) -> Axes:
    """Draw a surface's height from above, over `cells` periods each way. `period` is given as for a stack."""
    along = np.linspace(0, as_count(cells, "cells", 1), min(_count([surface]) * cells, 1024) + 1)
    grid = np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1)
    x, y = np.moveaxis(grid @ np.asarray(lattice_of(period)), -1, 0)
    ax = _axis(ax)
    heights = jax.device_get(surface).height(along[:, None], along)
    mesh = ax.pcolormesh(x, y, heights, shading="gouraud", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="height")
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax


def section(stack: Stack, *, t: float = 0.0, cells: int = 2, ax: Axes | None = None) -> Axes:
    """Draw a cut through a stack along its first lattice vector, at `t` periods along the second.

    Layers are darker as the size of their wavenumber grows, and a backing is hatched.
    """
    cut = _Cut(stack, t, cells)
    ax, k = _axis(ax), np.asarray(stack.wavenumbers)
    bottom, top = cut.z_range(0.25 * cut.length)
    edges = [np.full_like(cut.x, top), *cut.heights, np.full_like(cut.x, bottom)]
    shades = 0.05 + 0.6 * Normalize()(abs(k))
    labels = _layer_labels(stack)
    for layer, shade in enumerate(shades):
        label = labels[layer] if labels.index(labels[layer]) == layer else None
        ax.fill_between(cut.x, edges[layer], edges[layer + 1], color=plt.get_cmap("Blues")(shade), lw=0, label=label)
    cut.outline(ax, bottom, top, "black")
    if 1 < len(set(labels)) <= _MOST_LABELS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def spectrum(
    x: Numbers,
    curves: "Mapping[str, Numbers] | Sequence[Solution] | Solution | xarray.Dataset",
    *,
    xlabel: str = "wavelength",
    ax: Axes | None = None,
) -> Axes:
    """Draw shares of the power against `x`.

    `curves` maps labels to arrays; or it is a list of solutions, a batched solution or a sweep over one axis,
    and then R and T are drawn, and what is absorbed between them if there is any.
    """
    x = as_real(x, "x", 1)
    if isinstance(curves, Solution) or hasattr(curves, "data_vars"):
        curves = _shares(*operator.attrgetter("reflectance", "transmittance")(curves))
    elif not isinstance(curves, Mapping):
        curves = _shares(*np.array([(one.reflectance, one.transmittance) for one in curves]).reshape(-1, 2).T)
    for label, values in curves.items():
        if np.asarray(values).shape != x.shape:
            raise ValueError(
                f"{label!r} has shape {np.asarray(values).shape}, but `x` has {len(x)} values. Give one for each."
            )
    ax = _axis(ax)
    for label, values in curves.items():
        ax.plot(x, np.asarray(values), label=_literal(label))
    ax.set(xlabel=_literal(xlabel), ylabel="share of the incident power")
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
    poles, places, ax = np.concatenate(ratios), np.repeat(along, list(map(len, ratios))), _axis(ax)
    poles, places = poles[np.isfinite(poles)], places[np.isfinite(poles)]
    if len(poles):
        dots = ax.scatter(places, poles.real, c=poles.real / (-2 * poles.imag), s=14, norm=LogNorm(), cmap="viridis")
        ax.figure.colorbar(dots, ax=ax, label="Q")
    ax.set(xlabel=_literal(xlabel), ylabel="frequency over the stack's")
    return ax


def orders(
    solution: Solution, side: Literal["reflected", "transmitted"] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the efficiencies of the open orders, on one side or both; of the strongest 24 if there are more."""
    _require_single(solution)
    if side not in (None, *_SIDES):
        raise ValueError(f'`side` must be "reflected", "transmitted" or None, but is {side!r}.')
    bars: dict[str, dict[tuple[int, int], float]] = {}
    for name in _SIDES if side is None else [side]:
        waves = getattr(solution, name)
        shares = {order: float(waves.efficiency(order)) for order in waves.orders}
        bars[name] = {order: share for order, share in shares.items() if np.isfinite(share)}
    bars = {name: shares for name, shares in bars.items() if shares}
    if not bars:
        raise ValueError(f"No {side or 'open'} order has an efficiency: the half-space is lossy or walled off.")
    strength = lambda order: sum(shares.get(order, 0) for shares in bars.values())
    shown = sorted(sorted(set().union(*bars.values()), key=strength)[-_MOST_BARS:])
    ax, width = _axis(ax), 0.8 / len(bars)
    for i, (name, shares) in enumerate(bars.items()):
        places = np.arange(len(shown)) + (i + 0.5) * width - 0.4
        ax.bar(places, [shares.get(order, 0) for order in shown], width, label=name)
    ax.set_xticks(range(len(shown)), map(str, shown), rotation=90 if len(shown) > 5 else 0)
    ax.set(xlabel="order", ylabel="efficiency" if len(bars) > 1 else f"{next(iter(bars))} efficiency")
    if len(bars) > 1:
        ax.legend(frameon=False)
    return ax


def field(
    solution: Solution,
    stack: Stack,
    part: Literal["intensity", "real"] = "intensity",
    *,
    component: int | None = None,
    t: float = 0.0,
    cells: int = 2,
    z: tuple[float, float] | None = None,
    samples: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw the total field on the cut that `section` draws, at `samples` points each way.

    `part` is "intensity", the square of its size, or "real". For light, `component` picks x, y or z of E
    by its number; by default the intensity has all three, and the real part is of the strongest.
    `z` is (bottom, top), and by default reaches a wavelength past the interfaces, or two periods if that is less.
    """
    _require_single(solution)
    if part not in ("intensity", "real"):
        raise ValueError(f'`part` must be "intensity" or "real", but is {part!r}.')
    if component is not None and not (stack.is_optical and component in (0, 1, 2)):
        raise ValueError(f"`component` is {component!r}. It is 0, 1 or 2 for light, and None for scalar waves.")
    cut, samples = _Cut(stack, t, cells), as_count(samples, "samples", 2)
    margin = min(2 * np.pi / float(np.real(stack.wavenumbers[solution.reflected._wave._source])), 2 * cut.length)
    bottom, top = cut.z_range(margin) if z is None else np.sort(as_real(z, "z", 1))
    x, heights = np.meshgrid(np.linspace(0, cut.x[-1], samples), np.linspace(bottom, top, samples))
    values = _field_values(solution, cut.points(x, heights), part, component)
    style: dict[str, PyTree] = (
        {"cmap": "RdBu_r", "norm": CenteredNorm()} if part == "real" else {"cmap": "magma", "vmin": 0}
    )
    ax = _axis(ax)
    mesh = ax.pcolormesh(x, heights, values, shading="gouraud", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label="real part" if part == "real" else "intensity")
    cut.outline(ax, bottom, top, "black" if part == "real" else "white")
    return ax


class _Cut:
    """A vertical plane through a stack, along its first lattice vector."""

    def __init__(self, stack: Stack, t: float, cells: int) -> None:
        self._stack, self._t, cells = jax.device_get(stack), float(as_real(t, "t", 0)), as_count(cells, "cells", 1)
        self._lattice = np.asarray(self._stack.lattice)
        self.length = float(np.linalg.norm(self._lattice[0]))
        s = np.linspace(0, cells, _count(self._stack.interfaces) * cells + 1)
        self.x = s * self.length
        self.heights = np.array([face.height(s, self._t) for face in self._stack.interfaces])

    def z_range(self, margin: float) -> tuple[float, float]:
        below = 0.1 * self.length if self._stack.backing else margin
        return self.heights.min() - below, self.heights.max() + margin

    def points(self, x: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "... 3"]:
        lateral = x[..., None] / self.length * self._lattice[0] + self._t * self._lattice[1]
        return np.concatenate([lateral, z[..., None]], axis=-1)

    def outline(self, ax: Axes, bottom: float, top: float, color: str) -> None:
        """Draw the interfaces and the backing, to scale unless that would leave a sliver."""
        if self._stack.backing:
            ax.fill_between(self.x, self.heights[-1], bottom, facecolor="0.8", edgecolor="0.5", hatch="///", lw=0)
        ax.plot(self.x, self.heights.T, color=color, linewidth=0.8)
        to_scale = 0.15 < (top - bottom) / self.x[-1] < 3
        ax.set(xlabel="x" if self._lattice[0, 1] == 0 < self._lattice[0, 0] else "distance along the cut", ylabel="z")
        ax.set(xlim=(0, self.x[-1]), ylim=(bottom, top), aspect="equal" if to_scale else "auto")


def _axis(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 4), layout="constrained")[1] if ax is None else ax


def _count(surfaces: Sequence[Surface]) -> int:
    return max([_SAMPLES, *(8 * abs(m) for one in surfaces for order in one.orders for m in order)])


def _literal(text: object) -> str:
    """Return text that Matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")


def _require_single(solution: Solution) -> None:
    if not isinstance(solution, Solution) or np.ndim(solution.valid):
        raise ValueError(
            "One solution is needed, not a list or a batch. Pick one: jax.tree.map(lambda a: a[i], batch)."
        )


def _layer_labels(stack: Stack) -> list[str]:
    values = np.asarray(stack.wavenumbers) * (np.asarray(stack.wavelength) / (2 * np.pi) if stack.is_optical else 1)
    texts = (f"{v.real:.3g}" + (f" + {v.imag:.2g}i" if v.imag else "") for v in values)
    kinds = dict.fromkeys(stack._media.crystals, "crystal, ") | dict.fromkeys(stack._media.solids, "solid, ")
    kinds |= dict.fromkeys(stack.incoherent, "incoherent, ")
    return [f"{kinds.get(j, '')}{'n' if stack.is_optical else 'k'} = {text}" for j, text in enumerate(texts)]


def _shares(reflectance: ArrayLike, transmittance: ArrayLike) -> dict[str, np.ndarray]:
    shares = {"reflectance": np.asarray(reflectance), "transmittance": np.asarray(transmittance)}
    absorbed = np.asarray(1 - sum(shares.values()))
    return shares | ({"absorptance": absorbed} if np.any(absorbed > 1e-3) else {})


def _field_values(solution: Solution, points: np.ndarray, part: str, component: int | None) -> np.ndarray:
    if part == "intensity" and solution.reflected._wave.is_unpolarized:
        return np.mean([_field_values(solution.for_polarization(p), points, part, component) for p in "sp"], axis=0)
    values = np.asarray(solution.field(points)).reshape(*points.shape[:-1], -1)
    values = values if component is None else values[..., [component]]
    squares = abs(values) ** 2
    return squares.sum(axis=-1) if part == "intensity" else values[..., squares.sum(axis=(0, 1)).argmax()].real
