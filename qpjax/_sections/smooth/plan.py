"""The plan for smooth faces."""

from dataclasses import dataclass, replace
from math import log10
from operator import attrgetter
from typing import Self

from qpjax._numerics.programs import Effort
from qpjax._orders.modes import Modes
from qpjax._problem.stack import Stack
from qpjax._sections.interface import MOST_DIGITS, Cost, RunPlan, Work
from qpjax._sections.layout import Run, Sections
from qpjax._sections.model import Model
from qpjax._sections.points import Shortfall
from qpjax._sections.smooth.cost import cost_of
from qpjax._sections.smooth.scales import Scales, residual_of, settings_of
from qpjax._sections.smooth.section import SmoothFaces, smooth_faces

_SLACK = 0.85  # of what another plan asks for; the estimate shows whether so much is enough
_MOST_GROWTH = 2.5  # of the modes' radius in one step: a rate that is measured on few modes is not trusted further


@dataclass(frozen=True)
class SmoothPlan(Scales, RunPlan):
    faces: tuple[int, ...] = ()

    @property
    def sections(self) -> Sections:
        return tuple((face, face + 1) for face in self.faces)

    @property
    def orders(self) -> Modes:
        return Modes(self.basis, self.shape, self.modes + self.ring)

    @property
    def residual(self) -> float:
        return residual_of(self)

    def cost(self, work: Work) -> Cost:
        workload = self.workload._replace(parts=work.parts, excitations=work.excitations)
        return cost_of(settings_of(self), workload, -log10(self.residual))

    def refined(self) -> Self:
        digits, modes = min(self.digits + 1, MOST_DIGITS), max(1.12 * self.modes, self.modes + 1.5)
        return replace(self, digits=digits, modes=modes, effort=max(self.effort, Effort.MEDIUM))

    def refined_for_field(self, shortfall: Shortfall) -> Self:
        """The modes grow as the field asks, and the rest gains one digit."""
        finer = self.refined()
        while finer.orders.radius < min(shortfall.growth, _MOST_GROWTH) * self.orders.radius:
            finer = finer.refined()
        return replace(finer, digits=self.refined().digits)

    def serves(self, other: Self) -> bool:
        sizes = attrgetter("modes", "wavenumber", "opaque_wavenumber", "vertical", "slope", "half")
        return (
            (self.faces, self.opaque) == (other.faces, other.opaque)
            and self.digits >= other.digits
            and all(own >= wanted for own, wanted in zip(self.couplings, other.couplings))
            and all(own >= _SLACK * wanted for own, wanted in zip(sizes(self), sizes(other)))
            and _SLACK * self.peak <= other.peak
            and _SLACK * self.absorption <= other.absorption
        )

    def for_excitations(self, count: int) -> Self:
        return replace(self, workload=self.workload._replace(excitations=count))

    def build(self, run: Run, model: Model, stack: Stack) -> SmoothFaces:
        return smooth_faces(run, settings_of(self), model, stack)

    def describe(self) -> str:
        return f"grid={settings_of(self).counts}"
