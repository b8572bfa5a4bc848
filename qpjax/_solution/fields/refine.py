"""Solving again where the traces are too coarse for the field that is asked for.

An amplitude's error is about the square of the traces' spectral tail, but the field on a face is
off by the tail itself. That error lies in the highest modes, so it dies quickly away from the face. On panels the
same holds of the last Legendre terms. Those of a panel that ends at a corner fall slowly, so it is cut shorter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from qpjax._accuracy.errors import AccuracyError
from qpjax._accuracy.policy import Policy, graded_further, widened
from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.trees import to_numpy
from qpjax._problem.edges import NONE
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.fields.derivatives import Quantity
from qpjax._solution.fields.places import Places
from qpjax._solver.model import Model
from qpjax._solver.sections.corners.equations import cross_section_in, mesh_in
from qpjax._solver.sections.corners.solver import rules_in

_ALLOWANCE = 10  # the error of a field, in tolerances
_RING_MARGIN = 5  # the most that the modes left out add to a field, in units of what the last ring adds
_MOST_TRIES = 3
_MOST_GROWTH = 2.5  # of the modes' radius in one step: a rate that is measured on few modes is not trusted further
_CLEAR = 0.3  # radians of the shortest wave; nearer than this to a corner, a field is not judged
_GRADIENT = 10  # the allowance of a gradient over that of a field, in units of the largest wavenumber


class Interior(NamedTuple):
    """What fields need of a solution."""

    resolution: Resolution
    model: Model
    traces: Complex[Array | np.ndarray, "*batch faces parts 2 modes polarizations"]  # for light, of s and p
    inside: PyTree = ()  # with the same last axis


Field = Callable[[Interior], Array]


def _ring(model: Model, index: int) -> tuple[Bool[np.ndarray, " modes"], float]:
    """Return the modes of a ring, counted from the outside, and its width as a share of their radius."""
    settings = model.cell.settings
    width, depths = max(settings.ring, 0.2 * settings.modes), settings.modes + 1e-6 - model.cell.mesh.radii
    return (depths >= index * width) & (depths < (index + 1) * width), width / settings.modes


def _clearances(model: Model, slope: float, places: Places | None) -> Float[np.ndarray, "faces 2"]:
    """Return the least distance of any point from each side of each face, as the modes feel it.

    Over a height d on a slope s, a mode kappa of the traces decays like exp(-kappa d / (1 + s^2)).
    """
    faces = model.layout.faces
    if places is None:
        return np.zeros((faces, 2))
    least = np.full((faces + 2, 2), np.inf)
    for below in (0, 1):
        np.minimum.at(least[:, below], np.asarray(places.layer) + 1 - below, np.maximum(places.gaps[:, below], 0))
    return least[1:-1] / (1 + slope**2)


def _spectra(model: Model, traces: np.ndarray) -> Float[np.ndarray, "faces 2 modes"]:
    """Return the most that each mode of the traces adds to u, or to E, on each side of each face."""
    layout, k = model.layout, abs(model.wavenumbers[model.layout.beside])[..., None]
    rate = 2 * np.pi * model.cell.mesh.radii + k
    value, flux = np.moveaxis(np.sqrt((abs(traces) ** 2).sum(axis=(1, 4))), 1, 0)[:, :, None]
    flux = flux * abs(model.densities[layout.beside])[..., None]
    sizes = np.maximum(value, flux / rate)
    if layout.physics.parts > 1:
        sizes = sizes * np.maximum(rate * model.cell.top_wavenumber / k**2, 1)
    return sizes * ~(layout.is_wall[:, None] & [False, True])[..., None]


def _errors(interior: Interior, places: Places | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the field's error from each side of each face, and how fast its logarithm falls with that of the radius.

    The error is the sum of the modes that were left out, found by continuing the decay of the last rings.
    """
    model = to_numpy(interior.model)
    spectra, edge = _spectra(model, np.asarray(interior.traces)), model.cell.settings.modes
    outer, inner = ((spectra * _ring(model, j)[0]).sum(axis=-1) for j in (0, 1))
    ratio = np.clip(outer / (inner + 1e-300), 0.03, 0.7)
    fading = 2 * np.pi * edge * _clearances(model, interior.resolution._plan.slope, places)
    k = model.wavenumbers[model.layout.beside]
    evanescence = np.sqrt(np.clip(1 - ((k.real + np.linalg.norm(model.cell.bloch)) / (2 * np.pi * edge)) ** 2, 1e-9, 1))
    fading = np.minimum(fading * evanescence, 700)
    return 2 * outer * ratio / (1 - ratio) * np.exp(-fading), fading - np.log(ratio) / _ring(model, 0)[1]


def _measured_error(interior: Interior, field: Field) -> float:
    """Return the field's error, judged by what the last ring of modes adds to it at the points themselves."""
    model = interior.model
    ring = np.asarray(interior.traces) * _ring(model, 0)[0][:, None]
    added = field(Interior(interior.resolution, replace(model, incident=0 * np.asarray(model.incident)), ring))
    return _RING_MARGIN * float(abs(np.asarray(added)).max(initial=0))


def _from_corners(model: Model, points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, " points"]:
    """Return how far each point is from the nearest vertex."""
    anchors = cross_section_in(model).panels.anchor[np.array([edge.start != NONE for edge in mesh_in(model).edges])]
    distances = np.full(len(points), np.inf)
    for vertex in np.unique(anchors):
        distances = np.minimum(
            distances, np.hypot((points[:, 0] - vertex.real + 0.5) % 1 - 0.5, points[:, 2] - vertex.imag)
        )
    return distances


def _last_terms(interior: Interior) -> Interior:
    """Return the part of a solution on panels that lies in the last two Legendre terms of its traces."""
    fit, inside = rules_in(interior.model).fit, to_numpy(interior.inside)
    tail = inside._make(
        [np.linalg.inv(fit)[:, -2:] @ fit[-2:] @ inside.traces, 0 * inside.arriving, 0 * inside.leaving]
    )
    return interior._replace(traces=0 * np.asarray(interior.traces), inside=tail)


@dataclass(frozen=True)
class Refiner:
    """What a solution needs to solve its problem again, if it was asked for a tolerance."""

    solve: Callable[[Resolution], Interior]
    problem: tuple[Stack, PlaneWave]
    policy: Policy

    def loosened(self, tol: float) -> "Refiner":
        return replace(self, policy=replace(self.policy, tol=max(tol, self.policy.tol)))

    def interior_for(self, interior: Interior, places: Places | None, field: Field) -> Interior:
        """Return traces that give the `field` to the allowance at these places, or anywhere if they are not known."""
        allowed = _ALLOWANCE * self.policy.tol
        for tries in range(_MOST_TRIES + 1):
            if not len(interior.model.layout.curved):
                return interior
            errors_at = partial(_errors, interior)
            errors, rates = errors_at(places)
            if errors.max() <= allowed:
                return interior
            # Well off a steep face, that bound can be a thousand times too high. Measure before solving again.
            is_off_the_faces = (errors <= np.maximum(0.1 * errors_at(None)[0], allowed)).all()
            if is_off_the_faces and _measured_error(interior, field) <= allowed:
                return interior
            if tries < _MOST_TRIES:
                growth = 1 + (np.log(np.maximum(2 * errors / allowed, 1)) / rates).max()
                interior = self._solve_again(widened(interior.resolution, min(growth, _MOST_GROWTH)), errors.max())
        raise self._out_of_reach(errors.max(), "Refining has stopped helping.")

    def interior_with_corners(
        self, interior: Interior, points: Float[np.ndarray, "points 3"], field: Field, quantity: Quantity
    ) -> Interior:
        """Return traces on panels that give the `field` to the allowance, at those points that are clear of corners."""
        model = to_numpy(interior.model)
        rate = max(float(abs(model.wavenumbers).max()), 2 * np.pi)
        is_clear = _from_corners(model, points / model.unit) * rate > _CLEAR
        allowed = _ALLOWANCE * self.policy.tol * (_GRADIENT * rate / model.unit if quantity.gradient else 1)
        for tries in range(_MOST_TRIES + 1):
            error = float(abs(np.asarray(field(_last_terms(interior))))[is_clear].max(initial=0))
            if error <= allowed:
                return interior
            if tries < _MOST_TRIES:
                interior = self._solve_again(graded_further(interior.resolution), error)
        raise self._out_of_reach(error, "Refining has stopped helping.")

    def _solve_again(self, resolution: Resolution, error: float) -> Interior:
        size, limit = self.policy.bytes_for(resolution, self.problem[0]), self.policy.memory_limit
        if size > limit:
            raise self._out_of_reach(
                error, f"A finer solve needs {size / 1e9:.3g} GB, but memory_limit is {limit / 1e9:.3g} GB."
            )
        return self.solve(resolution)

    def _out_of_reach(self, error: float, cause: str) -> AccuracyError:
        return AccuracyError(
            f"This close to an interface the field may be off by {error:.1e}, more than tol={self.policy.tol:g} "
            f"allows. {cause} Loosen tol, keep the points further from the interfaces, or take the field as it is, "
            "from solve(stack, wave, solution.resolution)."
        )
