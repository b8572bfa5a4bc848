"""How far the field of smooth faces may be off.

An amplitude's error is about the square of the traces' spectral tail, but the field on a face is off by the tail
itself. That error lies in the highest modes, so it dies quickly away from the face.
"""

import numpy as np
from jaxtyping import Bool, Float

from qpjax._numerics.trees import to_numpy
from qpjax._sections.points import Probe, Query, Shortfall
from qpjax._sections.smooth.field.places import locate
from qpjax._sections.smooth.geometry import Geometry
from qpjax._sections.smooth.grid import Grid

_RING_MARGIN = 5  # the most that the modes left out add to a field, in units of what the last ring adds


def _ring(cell: Grid, index: int) -> tuple[Bool[np.ndarray, " modes"], float]:
    """Return the modes of a ring, counted from the outside, and its width as a share of their radius."""
    settings = cell.settings
    width, depths = max(settings.ring, 0.2 * settings.modes), settings.modes + 1e-6 - cell.modes.radii
    return (depths >= index * width) & (depths < (index + 1) * width), width / settings.modes


def _clearances(geometry: Geometry, query: Query) -> Float[np.ndarray, "faces 2"]:
    """Return the least height of any point over each side of each face."""
    least, (sides, gaps, _) = np.full(2 * len(geometry.faces) + 1, np.inf), to_numpy(locate(geometry, query))
    np.minimum.at(least, sides.ravel(), np.maximum(gaps.ravel(), 0))
    return least[:-1].reshape(-1, 2)


def _spectra(geometry: Geometry, traces: np.ndarray) -> Float[np.ndarray, "faces 2 modes"]:
    """Return the most that each mode of the traces adds to u, or to E, on each side of each face."""
    cell, k = geometry.cell, abs(geometry.sides.wavenumber).reshape(-1, 2, 1)
    rate = 2 * np.pi * cell.modes.radii + k
    value, flux = np.moveaxis(np.linalg.norm(traces, axis=1), 1, 0)[:, :, None]
    sizes = np.maximum(value, flux * abs(geometry.junctions.densities)[..., None] / rate)
    if geometry.physics.parts > 1:
        sizes = sizes * np.maximum(rate * cell.top_wavenumber / k**2, 1)
    return sizes * ~(geometry.junctions.is_wall[:, None] & np.array([False, True]))[..., None]


def _errors(geometry: Geometry, traces: np.ndarray, clearances: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the field's error from each side of each face, and how fast its logarithm falls with that of the radius.

    The error is the sum of the modes that were left out, found by continuing the decay of the last rings.
    """
    cell, spectra, edge = geometry.cell, _spectra(geometry, traces), 2 * np.pi * geometry.cell.settings.modes
    outer, inner = ((spectra * _ring(cell, j)[0]).sum(axis=-1) for j in (0, 1))
    ratio, k = np.clip(outer / (inner + 1e-300), 0.03, 0.7), geometry.sides.wavenumber.real.reshape(-1, 2)
    evanescence = np.sqrt(np.clip(1 - ((k + np.linalg.norm(cell.bloch)) / edge) ** 2, 1e-9, 1))
    fading = np.minimum(edge * clearances * evanescence, 700)
    return 2 * outer * ratio / (1 - ratio) * np.exp(-fading), fading - np.log(ratio) / _ring(cell, 0)[1]


def shortfall_of(geometry: Geometry, slope: float, probe: Probe) -> Shortfall:
    """Over a height d on a slope s, a mode kappa of the traces decays like exp(-kappa d / (1 + s^2))."""
    geometry, traces, allowed = to_numpy(geometry), np.asarray(probe.inside), probe.allowed
    clearances = 0.0 if probe.query is None else _clearances(geometry, probe.query) / (1 + slope**2)
    errors, rates = _errors(geometry, traces, clearances)
    # Well off a steep face, that bound can be a thousand times too high. So what the last ring adds is measured.
    if errors.max() > allowed and (errors <= np.maximum(0.1 * _errors(geometry, traces, 0.0)[0], allowed)).all():
        measured = _RING_MARGIN * float(abs(probe.share_of(traces * _ring(geometry.cell, 0)[0])).max())
        if measured <= allowed:
            return Shortfall(measured)
    return Shortfall(float(errors.max()), float(1 + (np.log(np.maximum(2 * errors / allowed, 1)) / rates).max()))
