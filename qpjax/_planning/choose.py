"""The first plan for some problems and a tolerance."""

from collections.abc import Sequence
from math import ceil, log, log10, pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qpjax._core.settings import FAR_APART, Coupling
from qpjax._planning.lattice import coupled_basis, shape_of
from qpjax._planning.plan import Plan, grid_density, mode_rung, rung
from qpjax._planning.survey import Survey, survey_of
from qpjax._problem.arrays import to_numpy
from qpjax._problem.harmonics import harmonics
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

_LEAST_CLEARANCE = 0.06  # between two reliefs, for them to couple through Rayleigh orders
_RESOLVED_PHASE = 2.5  # the largest |k| times grid step at which the zeta series serves


class _Geometry(NamedTuple):
    modes: float  # the radius that the densities need
    slope: float
    relief: float  # from trough to crest, on the deepest face
    clearance: Float[np.ndarray, " layers"]  # from the lowest point of the face above to the highest of that below
    thickest: Float[np.ndarray, " layers"]  # from the highest point of the one to the lowest of the other
    gap: Float[np.ndarray, " layers"]  # the least distance between them


def _spectral_radius(survey: Survey, height: np.ndarray, slope_square: np.ndarray, k: float, digits: int) -> float:
    """Return the radius past which a typical density has no more energy than the error allowed.

    Galerkin's error in an amplitude is the product of two such tails. The stand-in for the density
    has the phase that a wave gains over the relief, and the singularities of the face's normal.
    """
    energy = abs(np.fft.fft2(np.exp(1.25j * k * height) / np.sqrt(1 + slope_square), norm="forward")).ravel() ** 2
    inward = np.argsort(-survey.radii.ravel())
    last = np.searchsorted(np.cumsum(energy[inward])[:-1], 10.0**-digits)
    radius = float(survey.radii.ravel()[inward[last]] + 0.2 * (k + survey.bloch) / (2 * pi))
    return max(radius, 0.72 * radius + min(0.35 * digits, 2.0))  # the stand-in flatters gentle faces


def _geometry(survey: Survey, digits: int) -> _Geometry:
    layout, count = survey.layout, survey.layout.layers
    shapes, kind = np.unique(survey.coefficients, axis=0, return_inverse=True)
    kind = kind.ravel()
    travelling = np.sqrt(np.maximum((survey.wavenumbers**2).real, 0)) * np.exp(-survey.wavenumbers.imag / 20)
    modes, slopes, lows, highs = np.zeros((4, len(shapes)))
    for j, coefficients in enumerate(shapes):
        height, slope_square = survey.sample(coefficients)
        modes[j] = _spectral_radius(survey, height, slope_square, travelling[layout.beside[kind == j]].max(), digits)
        slopes[j], lows[j], highs[j] = np.sqrt(slope_square.max()), height.min(), height.max()
    distance = survey.means[:-1] - survey.means[1:]
    clearance, thickest, gap = np.full((3, count), np.inf)
    inner = slice(1, layout.faces)
    clearance[inner] = distance + lows[kind[:-1]] - highs[kind[1:]]
    thickest[inner] = distance + highs[kind[:-1]] - lows[kind[1:]]
    for j in np.flatnonzero(clearance < FAR_APART).tolist():
        least = distance[j - 1] + survey.sample(survey.coefficients[j - 1] - survey.coefficients[j])[0].min()
        gap[j] = max(least, 1e-6) / (1 + slopes[kind[j - 1 : j + 1]].max() ** 2)
    return _Geometry(modes.max(), slopes.max(), (highs - lows).max(), clearance, thickest, gap)


def _open_radius(survey: Survey) -> float:
    """Return the radius that holds every order that travels or grazes in a layer that is not opaque."""
    k = survey.wavenumbers[survey.wavenumbers.imag < 2]
    return float((np.sqrt(np.maximum((k**2).real, 0).max() + 4) + survey.bloch) / (2 * pi))


def _channel_radius(survey: Survey, clearance: Float[np.ndarray, " layers"], digits: int) -> float:
    """Return the radius of the orders that cross each layer's clearance and still matter."""
    rate = (digits - 1) * log(10) / np.maximum(clearance, 1e-3)
    k = survey.wavenumbers
    crossing = np.sqrt(np.where(rate > k.imag, rate**2 + k.real**2, 0)).max()
    return max(float(crossing + survey.bloch) / (2 * pi), _open_radius(survey))


def _between_curved(survey: Survey) -> Bool[np.ndarray, " layers"]:
    curved = np.array(survey.layout.is_curved)
    return np.pad(curved[:-1] & curved[1:], 1)[: survey.layout.layers]


def _surveys(problems: Sequence[tuple[Stack, PlaneWave]]) -> tuple[tuple, tuple[float, float], list[Survey]]:
    stack, wave = problems[0]
    stack = to_numpy(stack)
    basis = coupled_basis(harmonics(stack).orders, np.linalg.inv(stack.lattice).T)
    shape = shape_of(survey_of(stack, wave, basis, (0.0, 1.0)).lattice)
    return basis, shape, [survey_of(stack, wave, basis, shape) for stack, wave in problems]


def first_plan(problems: Sequence[tuple[Stack, PlaneWave]], tol: float) -> Plan:
    """Return a plan that should meet `tol` on each problem. They must be concrete, with the same faces' orders."""
    basis, shape, surveys = _surveys(problems)
    layers = surveys[0].layout.layers
    if not basis:
        return Plan((), shape, (Coupling.APART,) * layers, (False,) * layers, 2, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
    digits = max(ceil(-log10(tol) - 1e-9), 2)
    geometries = [_geometry(survey, digits) for survey in surveys]
    modes = mode_rung(max(max(g.modes, s.highest_harmonic, _open_radius(s)) for s, g in zip(surveys, geometries)))
    step = 1 / grid_density(modes, digits)

    clearance, gap = (np.min([getattr(g, name) for g in geometries], axis=0) for name in ("clearance", "gap"))
    direct = _between_curved(surveys[0]) & (clearance < _LEAST_CLEARANCE)
    close = direct & (gap < step * (digits + 2) * log(10) / (2 * pi))
    k = np.array([survey.wavenumbers for survey in surveys])
    opaque = ((abs(k) * step > _RESOLVED_PHASE) & (k.imag > 2)).any(axis=0)
    peaks = np.concatenate([gap[close], 3 / abs(k[:, opaque]).ravel(), [1.0]])
    reaches = [np.append(g.thickest[direct & (g.clearance < FAR_APART)], g.relief).max() for g in geometries]
    channels = [
        _channel_radius(s, np.where(direct & (g.clearance < FAR_APART), np.inf, g.clearance), digits)
        for s, g in zip(surveys, geometries)
    ]
    felt = np.clip(1 - k.imag / (digits * log(10)), 0, 1)  # the share of the digits that the far field must give
    return Plan(
        basis=basis,
        shape=shape,
        couplings=tuple(Coupling(int(kind)) for kind in direct.astype(int) + close),
        opaque=tuple(np.asarray(opaque).tolist()),
        digits=digits,
        modes=modes,
        channels=min(mode_rung(max(channels)), modes),
        wavenumber=rung((k.real * np.sqrt(felt)).max(), 4, 6.3),
        slope=rung(max(g.slope for g in geometries), 2, 0.5),
        reach=rung(max(reaches), 2, 0.15),
        gap=1 / rung(1 / peaks.min(), 0.5, 8),
    )
