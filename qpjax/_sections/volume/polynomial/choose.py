"""The first plan for pillars on polynomials."""

import itertools
from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.levels import level
from qpjax._numerics.series import chebyshev_fit, chebyshev_nodes
from qpjax._numerics.trees import pick
from qpjax._problem.footprints import (
    Footprints,
    footprints_of,
    gaps_between,
    margins,
    mismatches,
    nearest_copies,
    reduced,
    separations,
)
from qpjax._problem.rims import has_no_critical_edge
from qpjax._problem.rules import enforce
from qpjax._sections.survey import Brief, Survey
from qpjax._sections.volume.lids import foreign_gap
from qpjax._sections.volume.polynomial.plan import PillarPlan, skins_for
from qpjax._sections.volume.polynomial.settings import reach_for

_LEAST_GAP = 1e-3  # of the solver's unit; shapes that are nearer count as touching
_SAME = 1e-9  # the mismatch of outlines that count as one
_CLEAR = 1.3  # the window's start, over the largest wavenumber of the flat stack
_LEAST_SIDE = 3.0  # the phase that a rectangle's side counts for at least, since its corners need degrees too
_SPARE_SECONDS = 0.3  # that a solve may lose to share its compilation
_SHARED_GAP, _SHARED_HALF = 0.12, 0.4  # that a shared plan covers at least, if the cell holds one shape


class _Sizes(NamedTuple):
    """The worst of some problems, in the solver's unit."""

    gap: float
    halves: Float[np.ndarray, "problems pillars 2"]
    wavenumbers: Float[np.ndarray, "problems pillars"]  # that the polynomials must follow
    depths: Float[np.ndarray, "problems pillars"]
    low: float
    bloch: float
    linking: float


def _response(
    squares: Complex[np.ndarray, " layers"], depths: np.ndarray, kappa: np.ndarray
) -> Complex[np.ndarray, " nodes"]:
    """Return the admittance, for an L wave, of some layers that start with a half-space."""
    gamma = np.sqrt(kappa**2 - squares[:, None])
    own = -squares[:, None] / gamma
    behind = own[0]
    for layer, depth in enumerate(depths, 1):
        tanh = np.tanh(gamma[layer] * depth)
        behind = own[layer] * (behind + own[layer] * tanh) / (own[layer] + behind * tanh)
    return behind


def _low(survey: Survey, layers: Sequence[int], digits: int) -> float:
    """Return a kappa beyond which the Green's function is smooth. A metal guides waves slower than any light."""
    squares, depths, count = survey.wavenumbers**2, -np.diff(survey.means), 4 + 4 * digits
    low = _CLEAR * float(np.sqrt(squares.real.max()))
    if len(squares) == len(survey.means):  # a backing
        squares = np.append(squares, -1e12 * low**2)
    for _ in range(16 * bool((squares.real < 0).any())):
        kappa, faces = (
            low / ((chebyshev_nodes(count) + 1.002) / 2.002) ** 2,
            {j for layer in layers for j in (layer - 1, layer)},
        )
        sides = (
            (_response(squares[: j + 1], depths[:j], kappa), _response(squares[:j:-1], depths[j:][::-1], kappa))
            for j in faces
        )
        terms = abs(chebyshev_fit(count) @ np.array([1 / (kappa * (above + below)) for above, below in sides]).T)
        if (terms[-4:].max(axis=0) <= 10.0**-digits * terms.max(axis=0)).all():
            break
        low *= 1.25
    return low


def _between_layers(
    shapes: Footprints, survey: Survey, layers: np.ndarray, lattice: Array, digits: int
) -> tuple[float, set[tuple[int, int]]]:
    """Return the least gap between walls in different layers, and the pillars that have one outline."""
    first, second = np.nonzero(layers[:, None] < layers)
    clear, same = (
        2 * (survey.means[layers[first]] - survey.means[layers[second] - 1]),
        mismatches(shapes, first, second) < _SAME,
    )
    offsets = nearest_copies(shapes.centres[second] - shapes.centres[first], reduced(lattice), 1)
    gaps = np.full(len(first), np.inf)
    for copy, offset in enumerate(offsets.T):
        pair = pick(shapes, first), pick(shapes, second), offset
        least, most = margins(*pair)
        walls = np.max([separations(*pair), least, -most, 0 * least], axis=0)
        gaps = np.minimum(gaps, np.where(same & (copy == 4), np.inf, np.hypot(walls, clear)))
    # Where walls cross, the sum converges only as a power of its length.
    least = max(float(gaps.min(initial=np.inf)), float(shapes.halves.min()) * 2.0 ** (1 - digits))
    return least, set(zip(first[same & (clear < 2)].tolist(), second[same & (clear < 2)].tolist()))


def _rates(inner: Float[np.ndarray, " pillars"], outer: Float[Array, " pillars"]) -> Float[np.ndarray, " pillars"]:
    """Return how fast the field may vary in each pillar. A denser layer reaches into it only near its wall.

    A weak contrast scatters the highest degrees only weakly, and they hardly reach the amplitudes.
    """
    ratio = np.minimum(inner, outer) / np.maximum(inner, outer)
    return np.sqrt(inner * np.maximum(inner, outer)) * np.clip(1.25 - 0.75 * ratio, 0.7, 1)


def _sizes(brief: Brief, layers: np.ndarray) -> tuple[_Sizes, tuple[tuple[int, int], ...]]:
    gaps, halves, wavenumbers, depths, stacked, patterned = [], [], [], [], [], np.unique(layers).tolist()
    ratio, to_crystal = max(brief.scope.ratios), np.inf
    for (stack, _), survey in zip(brief.problems, brief.surveys[:: len(brief.scope.ratios)]):
        shapes, lattice = footprints_of(stack._pillars), stack.lattice / survey.unit
        shapes = shapes._replace(centres=shapes.centres / survey.unit, halves=shapes.halves / survey.unit)
        gap, pairs = _between_layers(shapes, survey, layers, lattice, brief.digits)
        gaps += [gap, *(float(gaps_between(pick(shapes, layers == layer), lattice).min()) for layer in patterned)]
        inner = np.asarray(stack._inclusion_media.wavenumbers)[len(stack._rods) :]
        wavenumbers.append(ratio * survey.unit * _rates(abs(inner), abs(stack.wavenumbers[layers])))
        halves.append(shapes.halves)
        depths.append(survey.means[layers - 1] - survey.means[layers])
        stacked.append(pairs)
        for crystal, layer in itertools.product(brief.layout.crystals, patterned):
            to_crystal = min(to_crystal, survey.means[min(crystal, layer)] - survey.means[max(crystal, layer) - 1])
    always = set.intersection(*stacked)
    if any(pairs != always for pairs in stacked):
        gaps.append(np.min(halves) * 2.0 ** (1 - brief.digits))
    # The tail takes a crystal for an isotropic medium, which matters less the higher the orders.
    nearest = min(foreign_gap(brief, patterned), max(to_crystal, np.min(halves) * 2.0 ** (3 - brief.digits)))
    linking = 2 * np.pi * brief.linking_radius(nearest) if np.isfinite(nearest) else 0.0
    low = max(_low(survey, patterned, brief.digits) for survey in brief.surveys)
    bloch = max(float(np.linalg.norm(survey.bloch)) for survey in brief.surveys) * max(ratio, 1)
    return _Sizes(min(gaps), np.array(halves), np.array(wavenumbers), np.array(depths), low, bloch, linking), tuple(
        sorted(always)
    )


def _plan(brief: Brief, sizes: _Sizes, stacked: tuple[tuple[int, int], ...], ratio: float) -> PillarPlan:
    """Return the plan, with its numbers rounded up to levels that are a `ratio` apart."""
    pillars, digits = brief.problems[0][0]._pillars, brief.digits
    is_round = np.array([pillar.rectangle is None for pillar in pillars])
    phases, height = sizes.wavenumbers[..., None] * sizes.halves, (sizes.wavenumbers * sizes.depths).max()
    sides = phases[:, ~is_round].max(axis=(0, 1), initial=_LEAST_SIDE) - 1  # their products have twice the degree
    phases = [phases[:, is_round].max(initial=0), *sides, min(0.55 * height, 1.5 + 0.38 * height)]
    first, second, third, fourth = (digits + ceil(level(phase, ratio, 1) - 1e-6) for phase in phases)
    low = level(sizes.low, ratio, 2.0)
    width = level(max(2 * reach_for(digits) / sizes.gap, low), ratio, 2.0)
    return PillarPlan(
        lattice=brief.modes,
        layers=tuple(pillar.layer for pillar in pillars),
        is_round=tuple(is_round.tolist()),
        has_ellipses=any(pillar.ellipse is not None for pillar in pillars),
        has_metal=any((stack._every_wavenumber**2).real.min() < 0 for stack, _ in brief.problems),
        stacked=stacked,
        degrees=(first, second, third, fourth),
        skins=skins_for(digits),
        digits=digits,
        low=low,
        width=width,
        bloch=level(sizes.bloch, ratio**2, 0.5),
        linking=sizes.linking and level(sizes.linking, ratio, 2.0),
        halves=(1 / level(1 / sizes.halves.min(), ratio**2, 1), level(sizes.halves.max(), ratio, 2.0**-10)),
        field_kappa=level(max(80 * digits, 6 * low, width), ratio, 2.0),
    )


def _widened(sizes: _Sizes) -> _Sizes:
    """Return sizes that also cover the other shapes which a cell of so many pillars is likely to hold."""
    spacing = sizes.halves.shape[1] ** -0.5
    return sizes._replace(
        gap=min(sizes.gap, _SHARED_GAP * spacing),
        halves=np.concatenate(
            [sizes.halves, *(np.full_like(sizes.halves, half * spacing) for half in (_SHARED_HALF, 0.05))]
        ),
        wavenumbers=np.tile(sizes.wavenumbers, (3, 1)),
        depths=np.tile(sizes.depths, (3, 1)),
    )


def pillar_plan(brief: Brief) -> PillarPlan | None:
    """Return a plan, unless some shape is not an upright ellipse or rectangle, or touches another."""
    stack = brief.problems[0][0]
    if not all(part._is_simple for part in stack._patterning):
        return None
    sizes, stacked = _sizes(brief, np.array([pillar.layer for pillar in stack._pillars]))
    if sizes.gap < _LEAST_GAP * len(stack._pillars) ** -0.5:
        return None
    for stack, _ in brief.problems:
        enforce([has_no_critical_edge(stack, stacked)])
    plan = _plan(brief, sizes, stacked, 2 ** (1 / 8))
    if not brief.is_shared:
        return plan
    most = 1.2 * plan.cost(brief.work).seconds + _SPARE_SECONDS
    wider = (_plan(brief, one, stacked, 2**0.5) for one in (_widened(sizes), sizes))
    return next((one for one in wider if one.cost(brief.work).seconds < most), plan)
