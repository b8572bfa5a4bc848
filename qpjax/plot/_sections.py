"""Shapes, and the fields in them."""

from math import ceil, floor
from typing import Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float, PyTree
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from qpjax._problem.arrays import Numbers, as_count, as_real
from qpjax._problem.drawing import Line, line_of_face, line_of_rod, samples_for
from qpjax._problem.lattice import lattice_of
from qpjax._problem.stack import Stack
from qpjax._problem.surface import Surface
from qpjax._solution.solution import Solution
from qpjax.plot._axes import axis_or_new, require_single, unit_of, with_unit

_MOST_LABELS = 8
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

    Layers and rods are darker as the size of their wavenumber grows, and a backing is hatched. `unit` names the
    unit of length on the axes. By default it is that of an optical stack. `z` is (bottom, top). By default it holds
    every interface, but stops inside an incoherent layer, beside which a grating would be too small to see.
    """
    cut = _Cut(stack, t, cells, unit)
    ax, (bottom, top) = axis_or_new(ax), cut.z_range(z, 0.25 * cut.length)
    k = np.append(stack.wavenumbers, stack._rod_media.wavenumbers if stack.inclusions else [])
    colors, labels = (
        plt.get_cmap("Blues")(0.05 + 0.6 * Normalize()(np.unique(abs(k), return_inverse=True)[1])),
        _labels(stack, k),
    )
    # Each layer is painted over all that lies under its upper face, and the rods over the layers.
    lid = np.array([[0, top], [cut.width, top]])
    areas = [[_under(line, bottom)] for line in [lid, *cut.faces][: len(stack.densities)]] + cut.rods
    for j, (polygons, color, label) in enumerate(zip(areas, colors, labels, strict=True)):
        patches = ax.fill(*(part for polygon in polygons for part in polygon.T), color=color, lw=0)
        patches[0].set_label(label if labels.index(label) == j else None)
    cut.outline(ax, bottom, top, "black")
    if 1 < len(set(labels)) <= _MOST_LABELS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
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
    largest = float(np.quantile(abs(values), _SHOWN if stack._has_corners else 1))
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
        self.rods = [self._copies(line_of_rod(rod)) for rod in self._stack.inclusions]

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
        places = [*range(len(self.faces)), *(rod.layer for rod in stack.inclusions)]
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
    return [f"{kinds.get(j, '')}{'n' if stack.is_optical else 'k'} = {text}" for j, text in enumerate(texts)]


def _field_values(solution: Solution, points: np.ndarray, part: str, component: int | None) -> np.ndarray:
    if part == "intensity" and solution.reflected._wave.is_unpolarized:
        return np.mean([_field_values(solution.for_polarization(p), points, part, component) for p in "sp"], axis=0)
    values = np.asarray(solution.field(points)).reshape(*points.shape[:-1], -1)
    values = values if component is None else values[..., [component]]
    squares = abs(values) ** 2
    return squares.sum(axis=-1) if part == "intensity" else values[..., squares.sum(axis=(0, 1)).argmax()].real
