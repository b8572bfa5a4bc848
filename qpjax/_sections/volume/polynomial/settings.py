"""The static numbers of a discretisation by polynomials, and the tables that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from qpjax._orders.modes import Modes
from qpjax._sections.volume.polynomial.families import Family
from qpjax._sections.volume.polynomial.outlines import Basis, basis_of

_OUTSIDE = 1.5  # the width of the ring of orders just beyond those that are summed, in steps of the lattice


class Group(NamedTuple):
    """All the ellipses, or all the rectangles. They share a basis."""

    basis: Basis
    members: Int[np.ndarray, " shapes"]  # their places among the pillars, from the top layer down
    layers: Int[np.ndarray, " shapes"]  # counted among the patterned ones
    pairs: Int[np.ndarray, "2 pairs"]  # that share a tail: each shape with itself, and then those that are stacked


@dataclass(frozen=True)
class PillarSettings:
    """Wavenumbers and lengths are in the solver's unit."""

    lattice: Modes
    layers: tuple[int, ...]  # of each pillar
    is_round: tuple[bool, ...]
    has_ellipses: bool  # that need not be circles
    has_metal: bool
    stacked: tuple[tuple[int, int], ...]  # pillars of one outline, in layers that are close
    degrees: tuple[int, int, int, int]  # on an ellipse, along both axes of a rectangle, and in height
    skins: int
    digits: int
    low: float  # no wave is guided by the flat stack beyond this kappa
    width: float  # of the window
    bloch: float
    linking: float  # the kappa up to which the orders reach a crystal or another kind of section
    halves: tuple[float, float]  # the least half-axis and the largest
    field_kappa: float  # at which the sum for a field ends

    @property
    def reach(self) -> float:
        return reach_for(self.digits)

    @property
    def nodes(self) -> int:
        return 4 + 4 * self.digits

    @property
    def vertical(self) -> Family:
        return Family(self.degrees[3], self.skins)

    @cached_property
    def patterned(self) -> tuple[int, ...]:
        return tuple(sorted(set(self.layers)))

    @cached_property
    def kinds(self) -> list[Group]:
        found, layers = [], np.searchsorted(self.patterned, self.layers)
        for is_round in sorted(set(self.is_round)):
            members = [j for j in np.argsort(layers, kind="stable").tolist() if self.is_round[j] == is_round]
            stacked = [(members.index(i), members.index(j)) for i, j in self.stacked if i in members]
            pairs = [(j, j) for j in range(len(members))] + stacked + [pair[::-1] for pair in stacked]
            basis = basis_of(is_round, self.degrees[:1] * 2 if is_round else self.degrees[1:3], self.skins)
            found.append(Group(basis, np.array(members), layers[members], np.array(pairs).T))
        return found

    def disc(self, kappa: float) -> Modes:
        """Return the orders that may lie within a kappa."""
        return replace(self.lattice, radius=(kappa + self.bloch) / (2 * np.pi))

    def ported(self, is_coarse: bool = False) -> Modes:
        return self.disc(max(self.low, self.linking * (0.7 if is_coarse else 1)))

    def turned_over(self, faces: int) -> Self:
        return replace(self, layers=tuple(faces - layer for layer in self.layers))


def reach_for(digits: int) -> float:
    """Return the decay of the tail across the least gap."""
    return 2.3 * digits + 2


@lru_cache(maxsize=32)
def orders_beyond(common: Modes, disc: Modes) -> tuple[Int[np.ndarray, "orders 2"], Int[np.ndarray, "outside 2"]]:
    """Return the common orders and then the others of a disc; and those that lie just outside them all."""
    step = np.linalg.norm(disc.reciprocal, axis=1).max()
    wider = disc.within(max(disc.radius, common.radius) + _OUTSIDE * step)
    wider = wider[~np.isin(wider @ [1, 1j], common.indices @ [1, 1j])]
    is_inside = np.linalg.norm(wider @ disc.reciprocal, axis=1) <= disc.radius
    return np.vstack([common.indices, wider[is_inside]]), wider[~is_inside]
