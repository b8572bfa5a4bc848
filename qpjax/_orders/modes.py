"""The static set of Rayleigh orders that a solve keeps.

The solver works on the smallest cell that the stack's parts share, scaled so that its corners lie sqrt(1/2) from its
centre. A radius counts harmonics of that unit: radius r is |kappa| = 2 pi r.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import pi

import numpy as np
from jaxtyping import Float, Int

from qpjax._numerics.spectra import pairs, points_within

Order = tuple[int, int]


def nominal_lattice(shape: tuple[float, float]) -> Float[np.ndarray, "2 2"]:
    """Return the lattice vectors of a cell of this shape, in the solver's unit."""
    return np.array([(1.0, 0.0), shape]) * np.sqrt(2) / np.hypot(1 + abs(shape[0]), shape[1])


def on_basis(orders: Int[np.ndarray, "orders 2"], basis: tuple[Order, ...]) -> Int[np.ndarray, "orders 2"]:
    """Return coupled orders as indices on the working lattice."""
    if not basis:
        return np.zeros_like(orders)
    indices = np.rint(orders @ np.linalg.pinv(np.array(basis, float))).astype(int)
    return np.pad(indices, [(0, 0), (0, 2 - len(basis))])


@dataclass(frozen=True)
class Modes:
    """The coupled orders in a disc, nearest first, so that a smaller disc is a leading slice; and then any in a box."""

    basis: tuple[Order, ...] = ()  # the orders that generate all coupled ones: none if flat, one for ridges
    shape: tuple[float, float] = (0.0, 1.0)  # roughly the second lattice vector, if the first is (1, 0)
    radius: float = 0.0
    box: Order = (0, 0)  # the largest |m| and |n|, on the user's lattice

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def reciprocal(self) -> Float[np.ndarray, "2 2"]:
        """The nominal reciprocal lattice, in harmonics."""
        return np.linalg.inv(nominal_lattice(self.shape)).T

    @property
    def indices(self) -> Int[np.ndarray, "modes 2"]:
        """The orders, on the working lattice."""
        return _indices(self)

    @property
    def radii(self) -> Float[np.ndarray, " modes"]:
        return np.linalg.norm(self.indices @ self.reciprocal, axis=1)

    @property
    def places(self) -> dict[Order, int]:
        """The place of each order, by its index on the user's lattice."""
        return _places(self)

    @property
    def rough_count(self) -> float:
        """About how many there are, without listing them."""
        lattice = nominal_lattice(self.shape)
        along = 2 * self.radius * np.linalg.norm(lattice[0]) + 1
        in_disc = (1, along, max(along, pi * self.radius**2 * abs(np.linalg.det(lattice))))[self.rank]
        return float(max(in_disc, (2 * self.box[0] + 1) * (2 * self.box[1] + 1)))

    def within(self, radius: float) -> Int[np.ndarray, "orders 2"]:
        return points_within(self.reciprocal, radius, self.rank)

    def __len__(self) -> int:
        return len(self.indices)


@lru_cache(maxsize=64)
def _indices(modes: Modes) -> Int[np.ndarray, "modes 2"]:
    disc, box = modes.within(modes.radius), pairs(*(np.arange(-n, n + 1) for n in modes.box))
    working = on_basis(box, modes.basis)
    is_coupled = (working[:, : modes.rank] @ np.array(modes.basis, int).reshape(-1, 2) == box).all(axis=1)
    is_beyond = np.linalg.norm(working @ modes.reciprocal, axis=1).round(9) > modes.radius + 1e-9
    return np.vstack([disc, working[is_coupled & is_beyond]])


@lru_cache(maxsize=64)
def _places(modes: Modes) -> dict[Order, int]:
    orders = modes.indices[:, : modes.rank] @ np.array(modes.basis, int).reshape(-1, 2)
    return {(m, n): j for j, (m, n) in enumerate(orders.tolist())}
