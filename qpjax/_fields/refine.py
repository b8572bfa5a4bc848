"""Solving again where the traces are too coarse for the field that is asked for.

An amplitude's error is about the square of the traces' spectral tail, but the field on a face is
off by the tail itself. That error lies in the highest modes, so it dies quickly away from the face.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._errors import AccuracyError
from qpjax._fields.places import Places
from qpjax._planning.memory import free_bytes, predicted_bytes
from qpjax._problem.arrays import to_numpy
from qpjax._resolution import Resolution
from qpjax._system.model import Model

_ALLOWANCE = 10  # the error of a field, in tolerances
_RING_MARGIN = 5  # the most that the modes left out add to a field, in units of what the last ring adds
_MOST_TRIES = 3
_MOST_GROWTH = 2.5  # of the modes' radius in one step: a rate that is measured on few modes is not trusted further


class Interior(NamedTuple):
    """What fields need of a solution."""

    resolution: Resolution
    model: Model
    traces: Complex[Any, "*batch faces 2 parts 2 modes cols"]


class _Rings(NamedTuple):
    """The modes of each face, in rings counted from the outside."""

    radii: Float[np.ndarray, " modes"]
    edge: Float[np.ndarray, "faces 1"]
    width: Float[np.ndarray, "faces 1"]

    def members(self, ring: int) -> Bool[np.ndarray, "faces modes"]:
        return (self.radii > self.edge - (ring + 1) * self.width) & (self.radii <= self.edge - ring * self.width)


def _clearances(model: Model, places: Places | None) -> Float[np.ndarray, "faces 2"]:
    """Return the least distance of any point from each side of each face, as the modes feel it.

    Over a height d on a slope s, a mode kappa of the traces decays like exp(-kappa d / (1 + s^2)).
    """
    faces = model.layout.faces
    if places is None:
        return np.zeros((faces, 2))
    least = np.full((faces + 2, 2), np.inf)
    for below in (0, 1):
        np.minimum.at(least[:, below], np.asarray(places.layer) + 1 - below, np.maximum(places.gaps[:, below], 0))
    angles = 2 * np.pi * model.cell.mesh.targets @ np.array(model.cell.harmonics).T
    slopes = [
        ((1j * wave * model.faces.coefficients) @ np.exp(1j * angles).T).real
        for wave in (np.array(model.cell.harmonics) @ model.cell.reciprocal).T
    ]
    return least[1:-1] / (1 + (slopes[0] ** 2 + slopes[1] ** 2).max(axis=1))[:, None]


def _spectra(
    model: Model, traces: np.ndarray, radii: Float[np.ndarray, " modes"]
) -> Float[np.ndarray, "faces 2 modes"]:
    """Return the most that each mode of the traces adds to u, or to E, on each side of each face."""
    layout, k = model.layout, abs(model.media.wavenumber[model.layout.beside])[..., None]
    rate = 2 * np.pi * radii + k
    value, flux = np.moveaxis(np.sqrt((abs(traces) ** 2).sum(axis=(2, 5))), 2, 0)
    sizes = np.maximum(value, flux / rate)
    if layout.physics.parts > 1:
        sizes = sizes * np.maximum(rate * model.cell.top_wavenumber / k**2, 1)
    return sizes * ~(layout.is_wall[:, None] & [False, True])[..., None]


def _rings(model: Model) -> _Rings:
    settings, mesh = model.cell.settings, model.cell.mesh
    radii = np.linalg.norm(mesh.modes @ np.linalg.inv(mesh.lattice).T, axis=1)
    edge = np.where(model.layout.is_curved, settings.modes, settings.channels)[:, None]
    return _Rings(radii, edge, np.maximum(settings.modes - settings.coarse_modes, 0.2 * edge))


def _errors(model: Model, traces: np.ndarray, places: Places | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the field's error from each side of each face, and how fast its logarithm falls with that of the radius.

    The error is the sum of the modes that were left out, found by continuing the decay of the last rings.
    """
    radii, edge, width = rings = _rings(model)
    spectra = _spectra(model, traces, radii)
    outer, inner = ((spectra * rings.members(j)[:, None]).sum(axis=-1) for j in (0, 1))
    ratio = np.clip(outer / (inner + 1e-300), 0.03, 0.7)
    fading = 2 * np.pi * edge * _clearances(model, places)
    k = model.media.wavenumber[model.layout.beside]
    evanescence = np.sqrt(np.clip(1 - ((k.real + np.linalg.norm(model.cell.bloch)) / (2 * np.pi * edge)) ** 2, 1e-9, 1))
    fading = np.minimum(fading * evanescence, 700)
    return 2 * outer * ratio / (1 - ratio) * np.exp(-fading), fading - np.log(ratio) * edge / width


def _measured_error(interior: Interior, field: Callable[[Interior], Array]) -> float:
    """Return the field's error, judged by what the last ring of modes adds to it at the points themselves."""
    model, keep = interior.model, _rings(interior.model).members(0)
    ring = np.asarray(interior.traces) * keep[:, None, None, None, :, None]
    with jax.core.eval_context():
        added = field(Interior(interior.resolution, replace(model, incident=0 * model.incident), jnp.asarray(ring)))
        return _RING_MARGIN * float(abs(added).max(initial=0))


def _with_radius(resolution: Resolution, radius: float) -> Resolution:
    """Return the first finer resolution with modes out to `radius`. The rest of it needs one more digit at most."""
    finer = resolution.refined()
    digits = finer._plan.digits
    while finer._settings.modes < radius:
        finer = finer.refined()
    return replace(finer, _plan=replace(finer._plan, digits=digits))


@dataclass
class Refiner:
    """The note that a solution keeps of the tolerance it was asked for, with the finest solve so far."""

    solve: Callable[[Resolution], Any]
    tol: float
    memory_limit: float | None
    finest: Interior | None = None

    def interior_for(self, first: Interior, places: Places | None, field: Callable[[Interior], Array]) -> Interior:
        """Return traces that give the `field` to the allowance at these places, or anywhere if they are not known."""
        allowed = _ALLOWANCE * self.tol
        for tries in range(_MOST_TRIES + 1):
            interior = self.finest or first
            if not len(interior.model.layout.curved):
                return interior
            errors_at = partial(_errors, to_numpy(interior.model), np.asarray(interior.traces))
            errors, rates = errors_at(places)
            if errors.max() <= allowed:
                return interior
            # Well off a steep face, that bound can be a thousand times too high. Measure before solving again.
            is_off_the_faces = (errors <= np.maximum(0.1 * errors_at(None)[0], allowed)).all()
            if is_off_the_faces and _measured_error(interior, field) <= allowed:
                return interior
            if tries < _MOST_TRIES:
                growth = 1 + (np.log(np.maximum(2 * errors / allowed, 1)) / rates).max()
                self._solve_again(interior, min(growth, _MOST_GROWTH), errors.max())
        raise self._out_of_reach(errors.max(), "Refining has stopped helping.")

    def _solve_again(self, interior: Interior, growth: float, error: float) -> None:
        resolution = _with_radius(interior.resolution, growth * interior.resolution._settings.modes)
        size = predicted_bytes(resolution._settings, interior.model.layout, True)
        limit = free_bytes() if self.memory_limit is None else self.memory_limit
        if size > limit:
            raise self._out_of_reach(
                error, f"A finer solve needs {size / 1e9:.3g} GB, but memory_limit is {limit / 1e9:.3g} GB."
            )
        with jax.core.eval_context():  # what is remembered must be concrete, even inside a function that is traced
            solution = self.solve(resolution)
        self.finest = Interior(resolution, solution._model, solution._traces)

    def _out_of_reach(self, error: float, cause: str) -> AccuracyError:
        return AccuracyError(
            f"This close to an interface the field may be off by {error:.1e}, more than tol={self.tol:g} allows. "
            f"{cause} Loosen tol, keep the points further from the interfaces, or take the field as it is, from "
            "solve(stack, wave, solution.resolution)."
        )
