"""The first plan for some problems and a tolerance."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log, log10, pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qpjax._accuracy.cost import Workload, seconds_for
from qpjax._accuracy.lattice import coupled_basis, shape_of
from qpjax._accuracy.levels import level
from qpjax._accuracy.panels.choose import panel_plan
from qpjax._accuracy.panels.survey import corner_survey
from qpjax._accuracy.plan import Plan, grid_density, resolved_phase, settings_of
from qpjax._accuracy.survey import Survey, survey_of
from qpjax._bie.mesh import nominal_lattice
from qpjax._bie.settings import CLEAR_STEPS, Coupling
from qpjax._numerics.trees import to_numpy
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

Problems = Sequence[tuple[Stack, PlaneWave]]

_LEAST_CLEARANCE = 0.06  # between two reliefs, for them to couple through Rayleigh orders; or else
_LEAST_STEPS = 2  # this many grid steps
_SPARE_SECONDS = 0.3  # that a solve may lose to share its compilation

# How a shared plan is rounded up, widest first: the ratio between levels, and the modes' radius at the lowest.
_SPACINGS = ((2.0, 20.0), (2.0, 10.0), (2**0.5, 5.0))


class Scope(NamedTuple):
    """What a resolution must serve, beside the problems' own waves."""

    has_every_order: bool = False  # whether each open order of the half-spaces comes in too
    ratios: tuple[float, ...] = (1.0,)  # of the frequency


class _Geometry(NamedTuple):
    modes: float  # the radius that the traces need
    ring: float
    slope: float
    lows: Float[np.ndarray, " faces"]
    highs: Float[np.ndarray, " faces"]


def _tail_radius(survey: Survey, energy: np.ndarray, share: float) -> float:
    """Return the radius past which a spectrum has no more than this share of its energy."""
    inward = np.argsort(-survey.radii.ravel())
    return float(survey.radii.ravel()[inward[np.searchsorted(np.cumsum(energy.ravel()[inward])[:-1], share)]])


def _largest_beta(survey: Survey, k: float, radius: float) -> float:
    """Return the largest vertical wavenumber among the orders within a radius."""
    bloch, across = survey.bloch, survey.reciprocal[0] / np.linalg.norm(survey.reciprocal[0])
    coupled = np.linalg.norm(bloch) if survey.harmonics[:, 1].any() else abs(bloch @ across)
    return float(np.sqrt(max(k**2 - (bloch @ bloch - coupled**2) - max(coupled - 2 * pi * radius, 0) ** 2, 0)))


def _spectral_radius(
    survey: Survey, height: np.ndarray, slope_square: np.ndarray, k: float, digits: float, entering: float
) -> tuple[float, float]:
    """Return the radius of the modes that a face needs, and the width of a ring that gains a digit.

    The stand-in for the traces has the phase that a wave gains over the relief, and the singularities of the face's
    normal. If the modes hold every open order, Galerkin's error in an amplitude is the product of two of its tails.
    In a wide cell with gentle slopes it can be cheaper to stop where the open orders themselves are too weak to count.
    """

    def energy(rate: float) -> np.ndarray:
        return abs(np.fft.fft2(np.exp(1j * rate * height) / np.sqrt(1 + slope_square), norm="forward")) ** 2

    phase = k * np.ptp(height) / 2
    spectrum, open_radius = (
        energy(k * np.interp(phase, [4, 8], [1.25, 1.0])),
        (k + np.linalg.norm(survey.bloch)) / (2 * pi),
    )
    tail = _tail_radius(survey, spectrum, 10.0**-digits)
    ring = _tail_radius(survey, spectrum, 0.1 * 10.0**-digits) - tail
    radius = tail + 0.2 * open_radius
    radius = max(radius, 0.72 * radius + min(0.35 * digits, 2.0), open_radius + 0.3)  # it flatters gentle faces
    if entering:
        return float(max(radius, entering + 0.7 * tail + 0.5)), ring
    weak = 2 * open_radius
    for _ in range(3 * (open_radius > 8)):
        rate = _largest_beta(survey, k, weak) + _largest_beta(survey, k, 0)
        weak = _tail_radius(survey, energy(rate), max(10.0 ** (-2 * digits), 1e-28)) + 2
    return float(min(radius, weak) if open_radius > 8 else radius), ring


def _geometry(survey: Survey, digits: int, entering: float) -> _Geometry:
    """`entering` is the radius of the orders that come in, if there are any beside order zero."""
    shapes, kind = np.unique(survey.coefficients, axis=0, return_inverse=True)
    kind = kind.ravel()
    travelling = np.sqrt(np.maximum((survey.wavenumbers**2).real, 0)) * np.exp(-survey.wavenumbers.imag / 20)
    travelling = np.maximum(travelling, np.minimum(survey.source, survey.wavenumbers.real))
    modes, rings, slopes, lows, highs = np.zeros((5, len(shapes)))
    for j, coefficients in enumerate(shapes):
        height, slope_square = survey.sample(coefficients)
        k = travelling[survey.layout.beside[kind == j]].max()
        modes[j], rings[j] = _spectral_radius(
            survey, height, slope_square, k, digits + 0.7 * log10(len(survey.layout.curved)), entering
        )
        slopes[j], lows[j], highs[j] = np.sqrt(slope_square.max()), height.min(), height.max()
    return _Geometry(modes.max(), rings.max(), slopes.max(), survey.means + lows[kind], survey.means + highs[kind])


def _by_layer(survey: Survey, inner: np.ndarray, outer: float) -> np.ndarray:
    return np.pad(inner, 1, constant_values=outer)[: survey.layout.layers]


def _gaps(survey: Survey, geometry: _Geometry, direct: Bool[np.ndarray, " layers"]) -> Float[np.ndarray, " layers"]:
    """Return the least distance between the faces of each layer in which they overlap."""
    gaps = np.full(len(direct), np.inf)
    for j in np.flatnonzero(direct).tolist():
        least = (
            survey.means[j - 1]
            - survey.means[j]
            + survey.sample(survey.coefficients[j - 1] - survey.coefficients[j])[0].min()
        )
        gaps[j] = max(least, 1e-9) / (1 + geometry.slope**2)
    return gaps


def _deepest_slab(geometry: _Geometry, may_overlap: Bool[np.ndarray, " inner"], clearance: float) -> float:
    lows, highs = geometry.lows, geometry.highs
    is_shared = may_overlap & (lows[:-1] - highs[1:] < clearance)
    return float(np.append(highs - lows, (highs[:-1] - lows[1:])[is_shared]).max())


def _difficulty(survey: Survey, geometry: _Geometry, half: float) -> float:
    """Return about how many steps of GMRES gain a digit on one face, with the flat stack as preconditioner."""
    k = survey.wavenumbers[survey.wavenumbers.imag < survey.wavenumbers.real]
    depth = min(abs(k).max() * half, 4 + abs(k).max() * geometry.slope) * min(2 * geometry.slope, 1)
    return float((1.5 + 0.5 * geometry.slope**2 + 0.35 * depth) * survey.layout.physics.parts**0.5)


def _entering(surveys: list[Survey], scope: Scope) -> tuple[Sequence[int], int, Sequence[float]]:
    """Return the layers from which every open order comes in, the most such orders, and their radius in each survey."""
    layout = surveys[0].layout
    ports = np.flatnonzero(layout.is_half_space).tolist() if scope.has_every_order else layout.incoherent
    counts, radii = zip(*(survey.open_orders(ports) for survey in surveys))
    return ports, max(*counts, 1), radii


def _plan_with_panels(problems: Problems, surveys: list[Survey], bare: Plan, digits: int, scope: Scope) -> Plan:
    layout, (ports, channels, _) = surveys[0].layout, _entering(surveys, scope)
    survey, channels = (
        corner_survey(problems, scope.ratios),
        round(level(channels, 2, 1)) if bare.is_shared else channels,
    )
    panels = panel_plan(survey, layout, digits, bare.is_shared)
    return replace(
        bare,
        workload=bare.workload._replace(curved=len(panels.sections), excitations=channels + bool(ports)),
        channels=channels if layout.incoherent else 1,
        digits=digits,
        bloch=level(survey.bloch, 2, panels.wavenumber if bare.is_shared else 1),
        panels=panels,
    )


def _tight_plan(surveys: list[Survey], bare: Plan, digits: int, scope: Scope) -> Plan:
    layout, decay = surveys[0].layout, (digits + 1) * log(10)
    ports, channels, radii = _entering(surveys, scope)
    geometries = [_geometry(survey, digits, radius) for survey, radius in zip(surveys, radii)]
    spacing = np.linalg.norm(np.linalg.inv(nominal_lattice(bare.shape)), axis=0)[: len(bare.basis)].min()
    modes = max(max(g.modes, s.highest_harmonic) for s, g in zip(surveys, geometries))
    ring = max(min(spacing, 2) + 0.01, min(0.7 * max(g.ring for g in geometries), modes))
    k, bloch = np.array([s.wavenumbers for s in surveys]), max(float(np.linalg.norm(s.bloch)) for s in surveys)
    step = 1 / grid_density(modes + ring, digits)

    # A layer counts as opaque if its G dies within a few wavelengths of its own, and a few steps of the grid.
    opaque = ((k.imag > 0.5 * k.real) & (k.imag * step > 0.7) & (abs(k) > [[2 * s.source] for s in surveys])).all(
        axis=0
    )
    wavenumber = float(abs(k[:, ~opaque]).max())
    fine_step = min(step, resolved_phase(digits) / wavenumber)

    curved = np.array(surveys[0].layout.is_curved)
    clearance = np.min([_by_layer(s, g.lows[:-1] - g.highs[1:], np.inf) for s, g in zip(surveys, geometries)], axis=0)
    direct = _by_layer(surveys[0], curved[:-1] & curved[1:], False) & (
        clearance < min(_LEAST_CLEARANCE, _LEAST_STEPS * step)
    )
    direct[list(layout.incoherent)] = False
    gaps = np.min([_gaps(s, g, direct) for s, g in zip(surveys, geometries)], axis=0)
    close = direct & (gaps < fine_step * (digits + 2) * log(10) / (2 * pi))
    half = max(_deepest_slab(g, direct[1 : len(curved)], CLEAR_STEPS * step) for g in geometries) / 2
    is_crossed = ~opaque | (k.real > k.imag) | (k.imag * clearance.clip(1e-9, 1e9) < decay)
    difficulty = max(_difficulty(s, g, half) for s, g in zip(surveys, geometries))
    return replace(
        bare,
        couplings=tuple(Coupling(int(kind)) for kind in direct.astype(int) + close),
        opaque=tuple(opaque.tolist()),
        workload=bare.workload._replace(difficulty=level(difficulty, 2**0.5, 1), excitations=channels + bool(ports)),
        channels=channels if layout.incoherent else 1,
        digits=digits,
        modes=level(modes, 2 ** (1 / 16), 1),
        ring=level(ring, 2 ** (1 / 8), 1.01),
        wavenumber=level(wavenumber, 2 ** (1 / 16), 1),
        opaque_wavenumber=level(float(abs(k[:, opaque]).max(initial=0)), 2 ** (1 / 8), 1),
        absorption=1 / level(1 / k[:, opaque].imag.min(initial=1e9), 2 ** (1 / 8), 1e-9),
        bloch=level(bloch, 2 ** (1 / 4), 1),
        vertical=level(float(abs(k[is_crossed]).max()), 2 ** (1 / 16), 1),
        slope=level(max(g.slope for g in geometries), 2 ** (1 / 8), 0.01),
        half=level(half, 2 ** (1 / 16), 1e-6),
        peak=1 / level(1 / np.concatenate([gaps[close], 3 / abs(k[:, opaque]).ravel(), [1.0]]).min(), 2, 1),
    )


def _rounded(plan: Plan, ratio: float, least: float) -> Plan:
    """Return the plan on a wider spacing. The other numbers follow the modes where they can, and so add few levels."""
    modes = level(plan.modes, ratio, least)
    wavenumber = level(plan.wavenumber, ratio, 2 * modes)
    half, channels = level(plan.half, ratio, 1 / modes), round(level(plan.channels, ratio, 1))
    excitations = round(level(plan.workload.excitations, ratio, 1)) if plan.channels == 1 else channels + 1
    return replace(
        plan,
        workload=plan.workload._replace(difficulty=level(plan.workload.difficulty, 3, 6), excitations=excitations),
        channels=channels,
        modes=modes,
        ring=level(plan.ring, 2, max(0.15 * modes, 1.01)),
        wavenumber=wavenumber,
        opaque_wavenumber=level(plan.opaque_wavenumber, ratio, 1),
        absorption=1 / level(1 / plan.absorption, ratio, 1e-9),
        bloch=level(plan.bloch, 2, wavenumber / 2),
        vertical=level(plan.vertical, ratio, wavenumber),
        slope=level(plan.slope, ratio, 1),
        half=half,
        peak=1 / level(1 / plan.peak, 4, 1),
        is_shared=True,
    )


def _seconds(plan: Plan) -> float:
    return seconds_for(settings_of(plan), plan.workload) * (1.5 if plan.workload.parts == 1 else 2.5)


def first_plan(problems: Problems, tol: float, is_shared: bool, scope: Scope) -> Plan:
    """Return a plan that should meet `tol` on each problem. They must be concrete, with the same faces' orders.

    Each plan is compiled, which takes longer than a small solve. So a shared plan is rounded up to the most widely
    spaced levels that cost little more than it does.
    """
    stack = to_numpy(problems[0][0])
    basis = coupled_basis(stack._faces.harmonics.orders, np.linalg.inv(stack.lattice).T)
    basis, digits = ((1, 0),) if stack._has_corners else basis, max(ceil(-log10(tol) - 1e-9), 2)
    surveys = [survey_of(stack, wave, basis) for stack, wave in problems]
    surveys = [replace(one, wavenumbers=one.wavenumbers * ratio) for one in surveys for ratio in scope.ratios]
    layout = surveys[0].layout
    work = Workload(layout.physics.parts, len(layout.curved))
    bare = Plan(basis, shape_of(surveys[0].lattice), (Coupling.APART,) * layout.layers, (False,) * layout.layers, work)
    if not basis:
        return bare
    if stack._has_corners:
        return _plan_with_panels(problems, surveys, replace(bare, is_shared=is_shared), digits, scope)
    plan = _tight_plan(surveys, bare, digits, scope)
    if not is_shared:
        return plan
    plan = replace(plan, is_shared=True)
    wider = (_rounded(plan, *spacing) for spacing in _SPACINGS)
    return next((one for one in wider if _seconds(one) < 1.2 * _seconds(plan) + _SPARE_SECONDS), plan)
