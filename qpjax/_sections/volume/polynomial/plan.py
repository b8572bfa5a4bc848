"""The plan for pillars on polynomials, and what it costs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import attrgetter
from typing import ClassVar, Self

from qpjax._orders.modes import Modes
from qpjax._problem.rims import are_apart, has_no_critical_edge
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.interface import MOST_DIGITS, Cost, RunPlan, Work
from qpjax._sections.layout import Run, Sections
from qpjax._sections.model import Model
from qpjax._sections.points import Shortfall
from qpjax._sections.volume.polynomial.outlines import rough_size
from qpjax._sections.volume.polynomial.section import PillarLayers, pillar_layers
from qpjax._sections.volume.polynomial.settings import PillarSettings, reach_for

MOST_SKINS = 5

_FLOPS = 2.5e10  # a second, in large products
_SLACK = 0.85  # a plan serves a problem that would have asked for this much more


def skins_for(digits: int) -> int:
    return min(digits - 1, MOST_SKINS)


@dataclass(frozen=True)
class PillarPlan(PillarSettings, RunPlan):
    has_false_poles: ClassVar[bool] = False

    @property
    def sections(self) -> Sections:
        return tuple((layer, layer) for layer in self.patterned)

    @property
    def orders(self) -> Modes:
        return self.ported()

    @property
    def residual(self) -> float:
        return 0.03 * 10.0**-self.digits

    def cost(self, work: Work) -> Cost:
        orders, modes = self.disc(self.low + self.width).rough_count, self.orders.rough_count
        heights, layers = self.vertical.degree + 1 + 2 * self.skins, len(self.patterned)
        unknowns, setup, step = 0, 0.0, 40.0 * (orders + 2 * modes) * (layers * heights) ** 2
        held = (10 * orders + 50 * modes) * (layers * heights) ** 2
        for is_round, count in Counter(self.is_round).items():
            functions = rough_size(is_round, self.degrees[:1] * 2 if is_round else self.degrees[1:3], self.skins)
            size = 0.9 * functions * heights  # of a class
            unknowns += count * round(3 * functions * heights)
            setup += count * (
                11 * size**3 + 16 * (2 * self.nodes + modes) * size**2 + 5 * self.nodes * orders * functions**2
            )
            step += count * (
                48 * orders * functions * heights + 250 * size**2 + 40 * self.nodes * heights * functions**2
            )
            held += count * (5 * size**2 + 4 * orders * functions + 12 * self.nodes * functions**2)
            held += 6 * size**2 + (orders / 2 + 9 * modes) * functions**2
        steps = self.digits * (2 + len(self.layers) ** 0.5 + modes**0.5 / 2) * work.excitations
        return Cost(
            unknowns,
            0.01 + (setup + 2 * steps * step) / _FLOPS,
            16 * (held + 100 * unknowns) + 2e5 * 4**self.skins,
            6.0,
        )

    def refined(self) -> Self:
        digits, (first, second, third, fourth) = (
            min(self.digits + 1, MOST_DIGITS),
            (degree + 1 for degree in self.degrees),
        )
        return replace(
            self,
            digits=digits,
            degrees=(first, second, third, fourth),
            skins=min(self.skins + 1, MOST_SKINS),
            width=1.15 * self.width * reach_for(digits) / self.reach,
            linking=1.5 * self.linking,
            field_kappa=1.3 * self.field_kappa,
        )

    def refined_for_field(self, shortfall: Shortfall) -> Self:
        """Fields need degrees more than skins."""
        first, second, third, fourth = (degree + 3 for degree in self.degrees)
        return replace(self, degrees=(first, second, third, fourth), field_kappa=1.4 * self.field_kappa)

    def serves(self, other: Self) -> bool:
        same, sizes = attrgetter("layers", "is_round", "has_ellipses", "stacked"), attrgetter("width", "linking")
        return (
            same(self) == same(other)
            and self.has_metal >= other.has_metal
            and self.digits >= other.digits
            and all(own >= wanted for own, wanted in zip(self.degrees, other.degrees))
            and all(own >= _SLACK * wanted for own, wanted in zip(sizes(self), sizes(other)))
            and self.low + self.bloch >= other.low + other.bloch
            and self.low >= other.low
            and _SLACK * self.halves[0] <= other.halves[0]
            and self.halves[1] >= _SLACK * other.halves[1]
        )

    def rules(self, stack: Stack, wave: PlaneWave) -> Iterator[Rule]:
        yield from map(partial(are_apart, stack), self.patterned)
        yield has_no_critical_edge(stack, self.stacked)

    def build(self, run: Run, model: Model, stack: Stack) -> PillarLayers:
        return pillar_layers(
            run, PillarSettings(*(getattr(self, one.name) for one in fields(PillarSettings))), model, stack
        )

    def describe(self) -> str:
        degrees = [self.degrees[0]] * any(self.is_round) + [*self.degrees[1:3]] * (not all(self.is_round))
        return f"degrees={(*degrees, self.degrees[3])}, skins={self.skins}"
