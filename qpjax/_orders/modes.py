"""The static index sets of a discretisation: grid nodes and Fourier modes."""

from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int

from qpjax._bie.settings import Order, Settings


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return every pair of an entry of `first` with one of `second`, as rows, the second running fastest."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def square_of(radius: int) -> Int[np.ndarray, "points 2"]:
    """Return the whole-number points up to `radius` along each axis."""
    return pairs(*2 * [np.arange(-radius, radius + 1)])


def points_within(vectors: Float[np.ndarray, "2 2"], radius: float, rank: int = 2) -> Int[np.ndarray, "points 2"]:
    """Return the lattice points within `radius`, nearest first, along the first `rank` vectors only."""
    reach = (radius * np.linalg.norm(np.linalg.inv(vectors), axis=0) + 1e-9).astype(int) * (np.arange(2) < rank)
    index = pairs(*(np.arange(-n, n + 1) for n in reach))
    length = np.linalg.norm(index @ vectors, axis=1).round(9)
    return index[np.argsort(length, kind="stable")[: np.count_nonzero(length <= radius + 1e-9)]]


def nominal_lattice(shape: tuple[float, float]) -> Float[np.ndarray, "2 2"]:
    """Return the lattice vectors of a cell of this shape, in the solver's unit."""
    return np.array([(1.0, 0.0), shape]) * np.sqrt(2) / np.hypot(1 + abs(shape[0]), shape[1])


def fft_orders(counts: tuple[int, int]) -> Int[np.ndarray, "first second 2"]:
    """Return the order of each entry of an FFT over a grid."""
    return pairs(*((np.arange(n) + n // 2) % n - n // 2 for n in counts)).reshape(*counts, 2)


class Mesh:
    """Index sets, on the working lattice. They depend on the settings alone."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.counts = settings, settings.counts
        self.rank = len(settings.basis)
        self.reciprocal = np.linalg.inv(nominal_lattice(settings.shape)).T  # in harmonics

    def orders_within(self, radius: float) -> Int[np.ndarray, "orders 2"]:
        """Return the coupled orders in a disc, nearest first, so that a smaller disc is a leading slice."""
        return points_within(self.reciprocal, radius, self.rank)

    @cached_property
    def modes(self) -> Int[np.ndarray, "modes 2"]:
        return self.orders_within(self.settings.modes)

    @cached_property
    def radii(self) -> Float[np.ndarray, " modes"]:
        return np.linalg.norm(self.modes @ self.reciprocal, axis=1)

    @cached_property
    def places(self) -> dict[Order, int]:
        """The place among the modes of each order that is kept, by its index on the user's lattice."""
        orders = self.modes[:, : self.rank] @ np.array(self.settings.basis, int).reshape(-1, 2)
        return {(m, n): j for j, (m, n) in enumerate(orders.tolist())}

    @cached_property
    def divisions(self) -> Int[np.ndarray, "2"]:
        """Grid steps in each lattice vector. Along ridges the grid has one node, and the step is that across them."""
        return np.array(self.counts if self.rank == 2 else 2 * self.counts[:1])


@lru_cache(maxsize=64)
def mesh_of(settings: Settings) -> Mesh:
    return Mesh(settings)
