"""The first plan for smooth faces."""

from dataclasses import replace
from math import log, log10, pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qpjax._numerics.levels import level
from qpjax._numerics.programs import Effort
from qpjax._problem.stack import Stack
from qpjax._sections.interface import Work
from qpjax._sections.layout import Layout
from qpjax._sections.smooth.cost import Workload
from qpjax._sections.smooth.plan import SmoothPlan
from qpjax._sections.smooth.scales import grid_density, resolved_phase
from qpjax._sections.smooth.settings import CLEAR_STEPS, Coupling
from qpjax._sections.survey import Brief, Survey

_LEAST_CLEARANCE = 0.06  # between two reliefs, for them to couple through Rayleigh orders; or else
_LEAST_STEPS = 2  # this many grid steps
_SPARE_SECONDS = 0.3  # that a solve may lose to share its compilation

# How a shared plan is rounded up, widest first: the ratio between levels, and the modes' radius at the lowest.
_SPACINGS = ((2.0, 20.0), (2.0, 10.0), (2**0.5, 5.0))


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
    coupled = np.linalg.norm(bloch) if survey.rank == 2 else abs(bloch @ across)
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


def _geometry(layout: Layout, survey: Survey, digits: int, entering: float) -> _Geometry:
    """`entering` is the radius of the orders that come in, if there are any beside order zero."""
    shapes, kind = np.unique(survey.coefficients, axis=0, return_inverse=True)
    kind = kind.ravel()
    travelling = np.sqrt(np.maximum((survey.wavenumbers**2).real, 0)) * np.exp(-survey.wavenumbers.imag / 20)
    travelling = np.maximum(travelling, np.minimum(survey.source, survey.wavenumbers.real))
    modes, rings, slopes, lows, highs = np.zeros((5, len(shapes)))
    for j, coefficients in enumerate(shapes):
        height, slope_square = survey.sample(coefficients)
        k = travelling[layout.beside[kind == j]].max()
        modes[j], rings[j] = _spectral_radius(
            survey, height, slope_square, k, digits + 0.7 * log10(len(layout.curved)), entering
        )
        slopes[j], lows[j], highs[j] = np.sqrt(slope_square.max()), height.min(), height.max()
    return _Geometry(modes.max(), rings.max(), slopes.max(), survey.means + lows[kind], survey.means + highs[kind])


def _by_layer(layout: Layout, inner: np.ndarray, outer: float) -> np.ndarray:
    return np.pad(inner, 1, constant_values=outer)[: layout.layers]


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


def _difficulty(layout: Layout, survey: Survey, geometry: _Geometry, half: float) -> float:
    """Return about how many steps of GMRES gain a digit on one face, with the flat stack as preconditioner."""
    k = survey.wavenumbers[survey.wavenumbers.imag < survey.wavenumbers.real]
    depth = min(abs(k).max() * half, 4 + abs(k).max() * geometry.slope) * min(2 * geometry.slope, 1)
    return float((1.5 + 0.5 * geometry.slope**2 + 0.35 * depth) * layout.physics.parts**0.5)


def _linking_radius(brief: Brief, faces: tuple[int, ...]) -> float:
    """Return the radius of the orders by which the faces see the sections of other kinds."""
    others = [part for top, bottom in brief.layout.sections for part in range(2 * top, 2 * bottom + 1)]
    return brief.linking_radius(brief.gaps()[2 * np.array(faces) + 1][:, others].min()) if others else 0.0


def _tight_plan(brief: Brief, faces: tuple[int, ...]) -> SmoothPlan:
    layout, digits, decay = (
        replace(brief.layout, runs=(tuple((j, j + 1) for j in faces),)),
        brief.digits,
        (brief.digits + 1) * log(10),
    )
    surveys = [replace(s, coefficients=s.coefficients * layout.is_curved[:, None]) for s in brief.surveys]
    geometries = [_geometry(layout, survey, digits, radius) for survey, radius in zip(surveys, brief.entering)]
    spacing = np.linalg.norm(brief.modes.reciprocal, axis=1)[: brief.modes.rank].min()
    modes = max(max(g.modes, s.highest_harmonic) for s, g in zip(surveys, geometries))
    modes = max(modes, _linking_radius(brief, faces))
    ring = max(min(spacing, 2) + 0.01, min(0.7 * max(g.ring for g in geometries), modes))
    k, bloch = np.array([s.wavenumbers for s in surveys]), max(float(np.linalg.norm(s.bloch)) for s in surveys)
    step = 1 / grid_density(modes + ring, digits)

    # A layer counts as opaque if its G dies within a few wavelengths of its own, and a few steps of the grid.
    opaque = ((k.imag > 0.5 * k.real) & (k.imag * step > 0.7) & (abs(k) > [[2 * s.source] for s in surveys])).all(
        axis=0
    )
    wavenumber = float(abs(k[:, ~opaque]).max())
    fine_step = min(step, resolved_phase(digits) / wavenumber)

    curved = layout.is_curved
    clearance = np.min(
        [_by_layer(layout, g.lows[:-1] - g.highs[1:], np.inf) for s, g in zip(surveys, geometries)], axis=0
    )
    direct = _by_layer(layout, curved[:-1] & curved[1:], False) & (
        clearance < min(_LEAST_CLEARANCE, _LEAST_STEPS * step)
    )
    direct[list(layout.incoherent + layout.inclusions)] = False
    gaps = np.min([_gaps(s, g, direct) for s, g in zip(surveys, geometries)], axis=0)
    close = direct & (gaps < fine_step * (digits + 2) * log(10) / (2 * pi))
    half = max(_deepest_slab(g, direct[1 : len(curved)], CLEAR_STEPS * step) for g in geometries) / 2
    is_crossed = ~opaque | (k.real > k.imag) | (k.imag * clearance.clip(1e-9, 1e9) < decay)
    difficulty = max(_difficulty(layout, s, g, half) for s, g in zip(surveys, geometries))
    return SmoothPlan(
        faces=faces,
        basis=brief.modes.basis,
        shape=brief.modes.shape,
        couplings=tuple(Coupling(int(kind)) for kind in direct.astype(int) + close),
        opaque=tuple(opaque.tolist()),
        workload=Workload(brief.work.parts, len(faces), level(difficulty, 2**0.5, 1), brief.work.excitations),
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


def _rounded(plan: SmoothPlan, ratio: float, least: float) -> SmoothPlan:
    """Return the plan on a wider spacing. The other numbers follow the modes where they can, and so add few levels."""
    modes = level(plan.modes, ratio, least)
    wavenumber = level(plan.wavenumber, ratio, 2 * modes)
    return replace(
        plan,
        workload=plan.workload._replace(difficulty=level(plan.workload.difficulty, 3, 6)),
        modes=modes,
        ring=level(plan.ring, 2, max(0.15 * modes, 1.01)),
        wavenumber=wavenumber,
        opaque_wavenumber=level(plan.opaque_wavenumber, ratio, 1),
        absorption=1 / level(1 / plan.absorption, ratio, 1e-9),
        bloch=level(plan.bloch, 2, wavenumber / 2),
        vertical=level(plan.vertical, ratio, wavenumber),
        slope=level(plan.slope, ratio, 1),
        half=level(plan.half, ratio, 1 / modes),
        peak=1 / level(1 / plan.peak, 4, 1),
        is_shared=True,
    )


def _seconds(plan: SmoothPlan, work: Work) -> float:
    return plan.cost(work).seconds * (1.5 if work.parts == 1 else 2.5)


def coupled_orders(stack: Stack) -> Int[np.ndarray, "orders 2"]:
    return stack._faces.harmonics.orders


def smooth_plan(brief: Brief) -> SmoothPlan | None:
    """Return a plan for the curved faces that no other kind has taken.

    Each plan is compiled, which takes longer than a small solve. So a shared plan is rounded up to the most widely
    spaced levels that cost little more than it does. If one is that quick even without XLA's optimiser, which doubles
    the first wait, it does without.
    """
    is_left = np.array(brief.problems[0][0]._faces.is_curved) & ~brief.layout.is_curved
    if not is_left.any():
        return None
    plan = _tight_plan(brief, tuple(np.flatnonzero(is_left).tolist()))
    if not brief.is_shared:
        return plan
    plan = replace(plan, is_shared=True)
    most, efforts = 1.2 * _seconds(plan, brief.work) + _SPARE_SECONDS, (Effort.LOW, Effort.MEDIUM)
    wider = (replace(_rounded(plan, *spacing), effort=effort) for effort in efforts for spacing in _SPACINGS)
    return next((one for one in wider if _seconds(one, brief.work) < most), plan)
