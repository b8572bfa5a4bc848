"""Shapes, and the fields in them."""

from math import ceil, floor
from typing import Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float, PyTree
from matplotlib.axes import Axes

from qpjax._numerics.spectra import pairs
from qpjax._problem.arrays import Numbers, as_count, as_real
from qpjax._problem.drawing import Line, line_of_face, line_of_rod, samples_for, wavenumbers_in
from qpjax._problem.lattice import lattice_of
from qpjax._problem.stack import Stack
from qpjax._problem.surface import Surface
from qpjax._solution.solution import Solution
from qpjax.plot._axes import axis_or_new, require_single, unit_of, with_unit

_MOST_LABELS = 8
_PIXELS = 400  # along a cell of a patterned layer
_SHOWN = 0.998  # the share of the samples within the scale of colours, where corners make the field infinite
_FIELD_TOLERANCE = 1e-3  # no picture shows more


def surface(
    surface: Surface, period: Numbers = 1.0, *, cells: int = 2, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a surface's height from above, over `cells` periods each way. `period` is given as for a stack.

    `unit` names the unit of length on the axes.
    """
    if not isinstance(surface, Surface):
        raise ValueError("Only a Surface is drawn from above. For a profile, draw the stack with `section`.")
    along = np.linspace(0, as_count(cells, "cells", 1), min(samples_for(surface) * cells, 1024) + 1)
    grid = np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1)
    x, y = np.moveaxis(grid @ np.asarray(lattice_of(period)), -1, 0)
    ax = axis_or_new(ax)
    heights = jax.device_get(surface).height(along[:, None], along)
    mesh = ax.pcolormesh(x, y, heights, shading="gouraud", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=with_unit("height", unit))
    ax.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit), aspect="equal")
    return ax


def section(
    stack: Stack,
    *,
    t: float = 0.0,
    cells: int = 2,
    z: tuple[float, float] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cut through a stack along its first lattice vector, at `t` periods along the second.

    Layers and inclusions are darker as the size of their wavenumber grows, and a backing is hatched. `unit` names the
    unit of length on the axes. By default it is that of an optical stack. `z` is (bottom, top). By default it holds
    every interface, but stops inside an incoherent layer, beside which a grating would be too small to see.
    """
    cut = _Cut(stack, t, cells, unit)
    ax, (bottom, top) = axis_or_new(ax), cut.z_range(z, 0.25 * cut.length)
    k = np.asarray(stack._every_wavenumber)
    colors, labels = _colors(k, k), _labels(stack, k)
    colors[[len(stack.densities) + j for j, rod in enumerate(stack._rods) if rod._wall]] = 0.6, 0.6, 0.6, 1
    # Each layer is painted over all that lies under its upper face, and the rods over the layers.
    lid = np.array([[0, top], [cut.width, top]])
    areas = [[_under(line, bottom)] for line in [lid, *cut.faces][: len(stack.densities)]] + cut.rods
    for j, (polygons, color, label) in enumerate(zip(areas, colors, labels)):
        patches = ax.fill(*(part for polygon in polygons for part in polygon.T), color=color, lw=0)
        patches[0].set_label(label if labels.index(label) == j else None)
    for _, heights, values in cut.patterned:
        ax.imshow(_colors(values, k), origin="lower", extent=(0, cut.width, heights.min(), heights.max()), zorder=1.5)
    cut.outline(ax, bottom, top, "black")
    _legend(ax, dict(zip(labels[len(areas) :], colors[len(areas) :])), labels[: len(areas)])
    return ax


def from_above(
    stack: Stack, layer: int | None = None, *, cells: int = 2, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the pillars or the pattern of a `layer` from above, over `cells` periods each way.

    By default it is the first layer that has any. A taper is drawn at its foot. Colours are as in `section`.
    """
    layers = sorted({part.layer for part in stack._patterning}) if isinstance(stack, Stack) else []
    if not layers or layer not in (None, *layers):
        raise ValueError(f"The layers with pillars or patterns are {layers}. Name one, or draw a face with `surface`.")
    stack, layer, cells, unit = (
        jax.device_get(stack),
        layer or layers[0],
        as_count(cells, "cells", 1),
        unit_of(stack, unit),
    )
    middles, edges = (np.arange(_PIXELS) + 0.5) / _PIXELS, np.linspace(0, cells, cells * _PIXELS + 1)
    points = np.pad(
        pairs(middles, middles) @ stack.lattice, [(0, 0), (0, 1)], constant_values=stack._faces.levels[layer]
    )
    values, k = wavenumbers_in(stack, layer, points).reshape(_PIXELS, -1), np.asarray(stack._every_wavenumber)
    ax, (x, y) = axis_or_new(ax), (pairs(edges, edges) @ stack.lattice).T.reshape(2, len(edges), -1)
    ax.pcolormesh(x, y, _colors(np.tile(values, (cells, cells)), k), rasterized=True)
    ax.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit), aspect="equal")
    shown = [layer, *(len(stack.densities) + j for j, part in enumerate(stack._filled) if part.layer == layer)]
    _legend(ax, {_labels(stack, k)[j]: _colors(k[j], k) for j in shown}, [])
    return ax


def _colors(values: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    """Return blues that darken by even steps from each of a stack's media to the next denser."""
    sizes = np.unique(abs(wavenumbers))
    return plt.get_cmap("Blues")(np.interp(abs(values), sizes, np.linspace(0.05, 0.65, len(sizes))))


def _legend(ax: Axes, more: dict[str, np.ndarray], drawn: list[str]) -> None:
    for label in [label for label in more if label not in drawn]:
        ax.fill([], [], color=more[label], label=label)
    if 1 < len({*more, *drawn}) <= _MOST_LABELS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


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
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the total field on the cut that `section` draws, at `samples` points each way.

    `part` is "intensity", the square of its size, or "real". For light, `component` picks x, y or z of E
    by its number; by default the intensity has all three, and the real part is of the strongest.
    `z` is (bottom, top), and by default reaches a wavelength past the interfaces, or two periods if that is less.
    """
    require_single(solution)
    if part not in ("intensity", "real"):
        raise ValueError(f'`part` must be "intensity" or "real", but is {part!r}.')
    cut, samples = _Cut(stack, t, cells, unit), as_count(samples, "samples", 2)
    if component is not None and not (stack.is_optical and component in (0, 1, 2)):
        raise ValueError(f"`component` is {component!r}. It is 0, 1 or 2 for light, and None for scalar waves.")
    margin = min(2 * np.pi / float(np.real(stack.wavenumbers[solution.reflected._wave._source])), 2 * cut.length)
    bottom, top = cut.z_range(z, margin)
    x, heights = np.meshgrid(np.linspace(0, cut.width, samples), np.linspace(bottom, top, samples))
    solution = solution._replace(_tol=np.maximum(solution._tol, _FIELD_TOLERANCE))
    values = _field_values(solution, cut.points(x, heights), part, component)
    largest = float(np.quantile(abs(values), _SHOWN if stack._has_corners or stack.inclusions else 1))
    style: dict[str, PyTree] = {"cmap": "RdBu_r", "vmin": -largest} if part == "real" else {"cmap": "magma", "vmin": 0}
    ax = axis_or_new(ax)
    mesh = ax.pcolormesh(x, heights, values, shading="gouraud", rasterized=True, vmax=largest, **style)
    ax.figure.colorbar(mesh, ax=ax, label=f"{'real part' if part == 'real' else part} (incident wave = 1)")
    cut.outline(ax, bottom, top, "black" if part == "real" else "white")
    return ax


class _Cut:
    """A vertical plane through a stack, along its first lattice vector."""

    def __init__(self, stack: Stack, t: float, cells: int, unit: str | None) -> None:
        if not isinstance(stack, Stack):
            raise ValueError(f"`stack` must be one Stack, without its wave, but is a {type(stack).__name__}.")
        self._unit = unit_of(stack, unit)
        self._stack, self._t, cells = jax.device_get(stack), float(as_real(t, "t", 0)), as_count(cells, "cells", 1)
        self._lattice = np.asarray(self._stack.lattice)
        self.length = float(np.linalg.norm(self._lattice[0]))
        self.width = cells * self.length
        faces = [self._copies(line_of_face(face, self.length, self._t)) for face in self._stack.interfaces]
        self.faces = [np.vstack([copies[0][:1], *(copy[1:] for copy in copies)]) for copies in faces]
        self.rods = [self._copies(line_of_rod(rod)) for rod in self._stack._rods]
        self.layers, self.patterned = sorted({part.layer for part in stack._patterning}), []
        for layer in self.layers:
            top, bottom = self._stack._faces.levels[layer - 1 : layer + 1]
            x, z = np.meshgrid(
                (np.arange(cells * _PIXELS) + 0.5) * self.length / _PIXELS, np.linspace(bottom, top, _PIXELS // 4)
            )
            self.patterned.append((x, z, wavenumbers_in(self._stack, layer, self.points(x, z))))

    def _copies(self, line: Line) -> list[Line]:
        """Return a line in each period in which it may be seen."""
        first, last = -line[:, 0].max() / self.length, (self.width - line[:, 0].min()) / self.length
        return [line + [shift * self.length, 0] for shift in range(floor(first), ceil(last) + 1)]

    def z_range(self, given: Numbers | None, margin: float) -> tuple[float, float]:
        """Return the given range, or that of the first coherent group of faces with a relief or a rod."""
        if given is not None:
            if len(ends := np.sort(as_real(given, "z", 1))) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"`z` is {given!r}. Give two different heights, as (bottom, top).")
            return ends[0], ends[1]
        stack, lines = self._stack, [*self.faces, *(copies[0] for copies in self.rods)]
        lines += [np.array([[0, z.min()], [0, z.max()]]) for _, z, _ in self.patterned]
        places = [*range(len(self.faces)), *(rod.layer for rod in stack._rods), *self.layers]
        groups = np.searchsorted(stack.incoherent, places, side="right")
        shown = groups == groups[np.argmax([np.ptp(line[:, 1]) > 0 for line in lines])]
        heights = np.vstack([line for line, is_shown in zip(lines, shown) if is_shown])[:, 1]
        ends_on_backing = stack.backing and shown[len(self.faces) - 1]
        return heights.min() - (0.1 * self.length if ends_on_backing else margin), heights.max() + margin

    def points(self, x: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "... 3"]:
        lateral = x[..., None] / self.length * self._lattice[0] + self._t * self._lattice[1]
        return np.concatenate([lateral, z[..., None]], axis=-1)

    def outline(self, ax: Axes, bottom: float, top: float, color: str) -> None:
        """Draw the interfaces, the rods and the backing, to scale unless that would leave a sliver."""
        if self._stack.backing:
            ax.fill(*_under(self.faces[-1], bottom).T, facecolor="0.8", edgecolor="0.5", hatch="///", lw=0)
        for line in [*self.faces, *(copy for copies in self.rods for copy in copies)]:
            ax.plot(*line.T, color=color, linewidth=0.8)
        for (x, z, values), layer in zip(self.patterned, self.layers):
            media = np.unique(abs(np.append(self._stack._inclusion_media.wavenumbers, self._stack.wavenumbers[layer])))
            if len(
                walls := [size for size in (media[1:] + media[:-1]) / 2 if abs(values).min() < size < abs(values).max()]
            ):
                ax.contour(x, z, abs(values), walls, colors=color, linewidths=0.8)
        to_scale = 0.15 < (top - bottom) / self.width < 3
        along = "x" if self._lattice[0, 1] == 0 < self._lattice[0, 0] else "distance along the cut"
        ax.set(xlabel=with_unit(along, self._unit), ylabel=with_unit("z", self._unit))
        ax.set(xlim=(0, self.width), ylim=(bottom, top), aspect="equal" if to_scale else "auto")


def _under(line: Line, bottom: float) -> Line:
    """Return the polygon between a face and the bottom of the picture."""
    bottom = min(bottom, line[:, 1].min())
    return np.vstack([line, [[line[-1, 0], bottom], [line[0, 0], bottom]]])


def _labels(stack: Stack, wavenumbers: np.ndarray) -> list[str]:
    values = wavenumbers * (np.asarray(stack.wavelength) / (2 * np.pi) if stack.is_optical else 1)
    texts = (f"{v.real:.3g}" + (f" + {v.imag:.2g}i" if v.imag else "") for v in values)
    kinds = dict.fromkeys(stack._media.crystals, "crystal, ") | dict.fromkeys(stack._media.solids, "solid, ")
    kinds |= dict.fromkeys(stack.incoherent, "incoherent, ")
    walls = {j: rod._wall for j, rod in enumerate(stack._rods, len(stack.densities))}
    return [
        walls.get(j) or f"{kinds.get(j, '')}{'n' if stack.is_optical else 'k'} = {text}" for j, text in enumerate(texts)
    ]


def _field_values(solution: Solution, points: np.ndarray, part: str, component: int | None) -> np.ndarray:
    if part == "intensity" and solution.reflected._wave.is_unpolarized:
        return np.mean([_field_values(solution.for_polarization(p), points, part, component) for p in "sp"], axis=0)
    values = np.asarray(solution.field(points)).reshape(*points.shape[:-1], -1)
    values = values if component is None else values[..., [component]]
    squares = abs(values) ** 2
    return squares.sum(axis=-1) if part == "intensity" else values[..., squares.sum(axis=(0, 1)).argmax()].real
