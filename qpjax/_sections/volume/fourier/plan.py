"""The plan for patterned layers on Fourier modes: the first, the next, and what each costs."""

from dataclasses import dataclass, replace
from math import ceil, log10
from typing import ClassVar, NamedTuple, Self

import numpy as np

from qpjax._numerics.levels import level
from qpjax._orders.modes import Modes
from qpjax._problem.errors import AccuracyError
from qpjax._problem.polygons import corner_counts, neighbours_of, polygons_of, rings_for
from qpjax._problem.stack import Stack
from qpjax._sections.interface import Cost, RunPlan, Work
from qpjax._sections.layout import Run, Sections
from qpjax._sections.model import Model
from qpjax._sections.points import Shortfall
from qpjax._sections.survey import Brief
from qpjax._sections.volume.fourier.mirrors import Mirror, mirrors_of
from qpjax._sections.volume.fourier.preconditioner import MOST_DOUBLE
from qpjax._sections.volume.fourier.section import FourierLayers, fourier_layers
from qpjax._sections.volume.fourier.settings import FourierSettings, Outlines
from qpjax._sections.volume.lids import foreign_gap

_GROWTH = 1.2  # of the radius in one refinement,
_GAIN = 2 * log10(_GROWTH)  # digits, since the error falls about as the square of the radius
_FLOPS = 4e10  # a second, in large products
_STEP = 5e-8  # seconds in a step, for each value on the grid
_PANEL = 5.0  # the phase that the highest coefficient gains along a panel
_MOST_FACTORED = 1300
_MOST_RINGS = 12
_METAL_ANGLE = 2.3  # between two permittivities in the complex plane, from which on one counts as a good metal
_MOST_INDEFINITE = 1300  # modes, whose factors take minutes
_LEAST_TOLERANCES = (2e-4, 5e-3, 1e-2)  # without a metal, with a poor one and with a good one


@dataclass(frozen=True)
class FourierPlan(RunPlan):
    modes: Modes
    patterned: tuple[int, ...]
    drawn: tuple["_Drawn | None", ...]  # none for a layer of pixels
    upright_levels: float  # the polynomials in height that upright walls need
    offset: float | None  # how far a sloping wall moves sideways, if there is any
    trapped: float  # about how many modes travel in the densest medium
    phase: float  # that a wave gains in crossing the layers through the shapes, and not beside them
    difficulty: float  # about the steps of GMRES that gain a digit, if those modes are factored
    is_indefinite: bool  # as in a good metal, where GMRES stalls unless every mode is factored
    mirrors: tuple[Mirror, ...]
    tol: float
    excitations: int = 1
    gain: ClassVar[float] = _GAIN
    has_false_poles: ClassVar[bool] = False

    @property
    def sections(self) -> Sections:
        return tuple((layer, layer) for layer in self.patterned)

    @property
    def orders(self) -> Modes:
        return self.modes

    @property
    def residual(self) -> float:
        return 0.02 * min(self.tol, 0.05)

    @property
    def is_tapered(self) -> bool:
        return self.offset is not None

    @property
    def levels(self) -> int:
        """The last modes must be followed along a sloping wall too."""
        return ceil(max(self.upright_levels, 4 + 2.2 * self.modes.radius * (self.offset or 0)))

    @property
    def out_of_reach(self) -> str:
        if not self.is_indefinite or self.modes.rough_count <= _MOST_INDEFINITE:
            return ""
        return (
            f"A pattern, a polygon or a taper in a good metal can have {_MOST_INDEFINITE:,} Fourier modes, and this "
            f"needs about {self.modes.rough_count:,.0f}. Upright ellipses and rectangles have no such limit."
        )

    def _seconds(self, factored: int, solves: float) -> float:
        modes, layers, trapped = self.modes.rough_count, len(self.patterned), self.trapped
        values = layers * (5 + self.is_tapered) * self.levels * modes * (3.2 if self.modes.rank == 2 else 1.5)
        scattering = self.phase * (1 + trapped / 120) ** 0.5 / (1 + 2 * (factored / trapped) ** 2.5)
        steps, (size, entries) = -log10(self.residual) * self.difficulty * (0.7 + scattering), self._matrices(factored)
        step = _STEP * values + layers * (8 * self.levels + 16 * layers) * entries * 3e-9
        factoring = (64 * self.levels * layers + 512 * layers**3) * size * entries / _FLOPS
        return 0.01 + factoring + (solves * steps + 4 * layers * (1 + 10 * self.is_tapered)) * step

    def _matrices(self, factored: int) -> tuple[float, float]:
        """Return the modes in each class, and the entries of one matrix for all classes, in double precision."""
        classes = 2 ** len(self.mirrors)
        size = factored / classes + 0.3 * len(self.mirrors) * factored**0.5
        return size, classes * size**2 * (0.5 if size > MOST_DOUBLE and not self.is_indefinite else 1)

    @property
    def factored(self) -> int:
        """The modes that the preconditioner couples: those that give the least time, with a gradient."""
        if self.is_indefinite:
            return len(self.modes) if self.modes.rough_count < 2 * _MOST_INDEFINITE else round(self.modes.rough_count)
        most = min(0.38 * self.modes.rough_count, _MOST_FACTORED * 2 ** (len(self.mirrors) / 2))
        counts = np.geomspace(1, most + 1, 24).astype(int)
        return min(counts.tolist(), key=lambda count: self._seconds(count, 2 * self.excitations))

    @property
    def vectors(self) -> int:
        return int(np.clip(-2 * log10(self.residual) * self.difficulty, 48, 160))

    def cost(self, work: Work) -> Cost:
        layers, factored = len(self.patterned), self.factored
        unknowns = round(layers * ((5 + self.is_tapered) * self.levels + 4) * self.modes.rough_count)
        held = (self.vectors + 60.0 + 40 * self.is_tapered + 4 * work.excitations) * unknowns
        held += layers * (16 * self.levels + 160 * layers) * self._matrices(factored)[1]
        return Cost(unknowns, self._seconds(factored, work.excitations), 16 * held, 5.0 + 2 * layers)

    def refined(self) -> Self:
        modes = replace(self.modes, radius=_GROWTH * self.modes.radius)
        return replace(self, modes=modes, upright_levels=self.upright_levels + 0.5, tol=self.tol / _GROWTH)

    def refined_for_field(self, shortfall: Shortfall) -> Self:
        return self.refined().refined().refined()

    def serves(self, other: Self) -> bool:
        drawn = zip(self.drawn, other.drawn)
        return (
            (self.patterned, self.is_tapered) == (other.patterned, other.is_tapered)
            and self.is_indefinite >= other.is_indefinite
            and set(self.mirrors) <= set(other.mirrors)
            and self.modes.radius >= other.modes.radius
            and self.levels >= other.levels
            and self.tol <= 2 * other.tol
            and all(own == wanted or (own and wanted and own.covers(wanted)) for own, wanted in drawn)
        )

    def for_excitations(self, count: int) -> Self:
        return replace(self, excitations=count)

    def build(self, run: Run, model: Model, stack: Stack) -> FourierLayers:
        outlines = tuple(one and one.outlines(4 * np.pi * self.modes.radius) for one in self.drawn)
        factored = len(self.modes.within(self.modes.radii[: self.factored].max()))  # with all of their images
        settings = FourierSettings(
            self.modes,
            self.patterned,
            outlines,
            self.levels,
            self.is_tapered,
            self.is_indefinite,
            factored,
            self.mirrors,
            self.vectors,
        )
        return fourier_layers(run, settings, model, stack)

    def describe(self) -> str:
        return f"levels={self.levels}"


class _Drawn(NamedTuple):
    """The pillars of one layer, with room to grow. Lengths are in the solver's unit."""

    edges: tuple[tuple[float, ...], ...]  # their lengths; none for an ellipse
    perimeter: float  # of the largest ellipse
    rings: int
    neighbours: int

    def outlines(self, kappa: float) -> Outlines:
        sides = 4 * max(ceil(kappa * self.perimeter / _PANEL / 4), 12)
        panels = tuple(tuple(ceil(kappa * length / _PANEL) for length in own) or (1,) * sides for own in self.edges)
        return Outlines(sides, panels, self.rings, self.neighbours)

    def covers(self, other: "_Drawn") -> bool:
        lengths = (np.hstack([*one.edges, one.perimeter]) for one in (self, other))
        is_alike = [*map(len, self.edges)] == [*map(len, other.edges)]
        return (
            is_alike
            and self.rings >= other.rings
            and self.neighbours >= other.neighbours
            and bool((1.5 * next(lengths) >= next(lengths)).all())
        )


def _drawn(brief: Brief, layer: int) -> _Drawn | None:
    lengths, rings, neighbours = [], 1, 0
    for (stack, _), survey in zip(brief.problems, brief.surveys[:: len(brief.scope.ratios)]):
        if not (pillars := [pillar for pillar in stack._pillars if pillar.layer == layer]):
            return None
        polygons = polygons_of(pillars, 16)
        lengths.append(abs(np.diff(polygons.corners)) * np.maximum(polygons.tapers, 1)[:, None] / survey.unit)
        rings = max(rings, rings_for(polygons, stack.lattice))
        if rings > _MOST_RINGS:
            raise AccuracyError(
                f"A pillar of layer {layer} spans about {rings:,} cells, and the limit is {_MOST_RINGS}. Draw less of "
                "it, and check the units of length."
            )
        grown = polygons._replace(corners=1.25 * polygons.corners)
        neighbours = max(
            neighbours, int((neighbours_of(grown, stack.lattice, rings, 10**9).gaps < 0).sum(axis=1).max())
        )
    longest, is_round = (
        np.max(lengths, axis=0),
        np.array([one.points is None and one.rectangle is None for one in pillars]),
    )
    edges = tuple(
        tuple(level(length, 2, 2.0**-7) for length in own[:count])
        for own, count in zip(longest, corner_counts(pillars, 0))
    )
    return _Drawn(edges, level(16 * longest[is_round].max(initial=0), 2**0.5, 0.1), rings, neighbours + -neighbours % 4)


def _largest_offset(brief: Brief) -> float | None:
    offsets = []
    for (stack, _), survey in zip(brief.problems, brief.surveys[:: len(brief.scope.ratios)]):
        if pillars := [pillar for pillar in stack._pillars if pillar._taper is not None]:
            polygons = polygons_of(pillars, 16)
            offsets.append(float((abs(polygons.corners).mean(axis=1) * abs(polygons.tapers - 1)).max()) / survey.unit)
    return max(offsets) if offsets else None


def fourier_plan(brief: Brief) -> FourierPlan:
    parts, ratio = brief.problems[0][0]._patterning, max(brief.scope.ratios)
    layers, rows = np.array([part.layer for part in parts]), []
    for (stack, _), survey in zip(brief.problems, brief.surveys[:: len(brief.scope.ratios)]):
        pair = (
            np.array([stack._inclusion_media.wavenumbers[len(stack._rods) :], stack.wavenumbers[layers]])
            * survey.unit
            * ratio
        )
        rows.append((*pair, survey.means[layers - 1] - survey.means[layers]))
    inner, host, depths = map(np.array, zip(*rows))
    k, is_metal = np.maximum(abs(inner), abs(host)), bool((np.array([inner, host]) ** 2).real.min() < 0)
    is_indefinite, offset = bool(abs(np.angle((inner / host) ** 2)).max() > _METAL_ANGLE), _largest_offset(brief)
    if brief.tol < (least := _LEAST_TOLERANCES[is_metal + is_indefinite] / (20 if brief.modes.rank < 2 else 1)):
        raise AccuracyError(
            f"tol={brief.tol:g} is out of reach for a pattern, a polygon, a taper or shapes that "
            f"touch{', in a metal' * is_metal}. Use {2 * least:g} or more. Upright ellipses and rectangles that are "
            "apart can be solved to 1e-5."
        )
    contrast, patterned = np.minimum(abs(inner - host) / k, 1), tuple(np.unique(layers).tolist())
    opened = max(float(np.sqrt((one.wavenumbers**2).real.max()) + np.linalg.norm(one.bloch)) for one in brief.surveys)
    phase = float((abs((inner - host).real) * depths.real).max())
    if is_indefinite:  # The field hardly enters the metal, but its walls need modes however small the cell is.
        kappa = max(1.5 * k.max(), 3 * opened, 2 * np.pi * (7.5 + 0.9 / brief.tol**0.5))
    else:
        rate = (0.9 if offset is None else 0.45) * max(phase / 4, 1) ** 0.75 / brief.tol**0.5
        kappa = (k * (1.15 + rate * contrast**2)).max()
        kappa = max(kappa, 1.7 * opened, 2 * np.pi * (3 + 0.6 / brief.tol**0.5))
    gap = foreign_gap(brief, patterned)
    radius = max(kappa / (2 * np.pi), brief.linking_radius(gap) if np.isfinite(gap) else 0)
    spacing, digits = (2**0.25 if brief.is_shared else 2 ** (1 / 16)), -log10(brief.tol)
    densest = replace(brief.modes, radius=float(np.maximum(inner.real, host.real).max()) / (2 * np.pi))
    return FourierPlan(
        modes=replace(brief.modes, radius=level(radius, spacing, 1)),
        patterned=patterned,
        drawn=tuple(_drawn(brief, layer) for layer in patterned),
        upright_levels=ceil(2 * (1 + 2 * digits + level((k * depths.real).max() / 2, spacing, 1))) / 2,
        offset=None if offset is None else level(offset, spacing, 2.0**-5),
        trapped=level(densest.rough_count, spacing**2, 1),
        phase=level(phase, 2**0.5, 2),
        difficulty=level((2 + 6 * contrast.max()) * (2 if is_metal else 1), 2**0.5, 1),
        is_indefinite=is_indefinite,
        mirrors=mirrors_of(brief),
        tol=1 / level(1 / brief.tol, 2, 1),
        excitations=brief.work.excitations,
    )
