"""The plan of a whole solve: that of each run, and what they share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, log10

import numpy as np

from qpjax._numerics.levels import level
from qpjax._numerics.trees import to_numpy
from qpjax._orders.lattice import coupled_basis, shape_of
from qpjax._orders.modes import Modes
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.interface import MOST_DIGITS, Cost, RunPlan, Work
from qpjax._sections.layout import Layout, layout_of
from qpjax._sections.survey import Brief, Problems, Scope, survey_of
from qpjax._solver.kinds import KINDS

_COMPLEX = 16  # bytes
_COMPILING = 1.0  # seconds, for flat layers alone
_KEPT_FREELY = 3e8  # bytes; a solve that needs less keeps all its faces in memory, even without the interior
_STEPS_BETWEEN_RUNS = 2.5  # the factor on the time, if runs of several kinds send waves to and fro


@dataclass(frozen=True)
class Plan:
    """It is static, and fixes every shape and branch of the solver."""

    lattice: Modes  # with no order but the first
    layers: int
    work: Work
    runs: tuple[RunPlan, ...] = ()
    digits: float = MOST_DIGITS
    channels: int = 1  # orders that may be open in an incoherent layer

    @property
    def modes(self) -> Modes:
        """The orders that any run exchanges."""
        wanted = [self.lattice, *(run.orders for run in self.runs)]
        radius, (m, n) = max(one.radius for one in wanted), map(max, zip(*(one.box for one in wanted)))
        if self.lattice.rank < 2:
            return replace(self.lattice, radius=float(max(radius, m)))
        return replace(self.lattice, radius=radius, box=(m, n))

    @property
    def residual(self) -> float:
        return min((run.residual for run in self.runs), default=0.0)

    @property
    def gain(self) -> float:
        """The digits that a refinement should gain."""
        return min((run.gain for run in self.runs), default=1.0)

    @property
    def lacks_polarization(self) -> str:
        return "".join(run.lacks_polarization for run in self.runs)

    @property
    def out_of_reach(self) -> str:
        return "".join(run.out_of_reach for run in self.runs)

    def layout(self, stack: Stack) -> Layout:
        channels = min(self.channels, max(round(0.8 * self.modes.rough_count), 1))
        return layout_of(stack, tuple(run.sections for run in self.runs), channels)

    def rules(self, stack: Stack, wave: PlaneWave) -> Iterator[Rule]:
        return (rule for run in self.runs for rule in run.rules(stack, wave))

    def cost(self, parts: int | None = None) -> Cost:
        """Return the cost for a field of so many parts. A plan that was made for sound may be used for light."""
        work, count = self.work._replace(parts=parts or self.work.parts), self.modes.rough_count
        spans = (40 * work.parts + 16 * (work.excitations - 1)) * count * work.parts * (self.layers + 2)
        spans += 6 * (work.excitations * (work.excitations > 1)) ** 2 * work.parts
        flat = Cost(0, 0.0, _COMPLEX * spans, _COMPILING, _COMPLEX * spans if len(self.runs) == 1 else np.inf)
        total = Cost(*map(sum, zip(flat, *(run.cost(work) for run in self.runs))))
        return total._replace(seconds=total.seconds * (_STEPS_BETWEEN_RUNS if len(self.runs) > 1 else 1))

    def seconds(self, parts: int | None = None) -> float:
        """Return the time of a solve with its estimate, and for light with both polarisations."""
        return self.cost(parts).seconds * (1.5 if (parts or self.work.parts) == 1 else 2.5)

    def is_streamed(self, interior: bool, parts: int | None = None) -> bool:
        """Return whether the faces are eliminated one by one and forgotten, which saves memory if they are many."""
        return not interior and (cost := self.cost(parts)).bytes > max(_KEPT_FREELY, cost.streamed_bytes)

    def refined(self) -> "Plan":
        if not self.runs:
            return self  # flat faces have nothing to refine
        runs = tuple(run.refined() for run in self.runs)
        return replace(self, runs=runs, digits=min(self.digits + self.gain, MOST_DIGITS))

    def for_excitations(self, count: int) -> "Plan":
        runs = tuple(run.for_excitations(count) for run in self.runs)
        return replace(self, work=self.work._replace(excitations=count), runs=runs)

    def serves(self, other: "Plan") -> bool:
        """Return whether this plan is worth a try on the problems that another was made for."""
        return (
            (self.lattice, [*map(type, self.runs)]) == (other.lattice, [*map(type, other.runs)])
            and self.channels >= other.channels
            and (self.work.excitations > 1) == (other.work.excitations > 1)
            and all(own.serves(wanted) for own, wanted in zip(self.runs, other.runs))
        )


def plan_for(problems: Problems, tol: float, scope: Scope, is_shared: bool, memory_limit: float) -> Plan:
    """Return a plan that should meet `tol` on each problem. They must be concrete, and have one structure."""
    problems = to_numpy(list(problems))
    stack, layout = problems[0][0], layout_of(problems[0][0])
    coupled = np.vstack([kind.coupled_orders(stack) for kind in KINDS])
    basis, digits = coupled_basis(coupled, np.linalg.inv(stack.lattice).T), max(ceil(-log10(tol) - 1e-9), 2)
    if not basis:
        return Plan(Modes(), layout.layers, Work(layout.physics.parts))
    surveys = [survey_of(stack, wave, basis) for stack, wave in problems]
    surveys = [replace(one, wavenumbers=one.wavenumbers * ratio) for one in surveys for ratio in scope.ratios]
    ports = np.flatnonzero(layout.is_half_space).tolist() if scope.has_every_order else layout.incoherent
    counts, radii = zip(*(survey.open_orders(ports) for survey in surveys))
    channels = round(level(max(counts), 2, 1)) if is_shared else max(*counts, 1)
    lattice, work = Modes(basis, shape_of(surveys[0].lattice)), Work(layout.physics.parts, channels + bool(ports))
    runs: tuple[RunPlan, ...] = ()
    for kind in KINDS:
        planned = layout_of(stack, tuple(run.sections for run in runs))
        brief = Brief(problems, surveys, scope, planned, lattice, tol, digits, work, radii, is_shared, memory_limit)
        runs += (run,) if (run := kind.plan(brief)) else ()
    return Plan(lattice, layout.layers, work, runs, digits, channels if layout.incoherent else 1)
