"""The static index sets of a discretisation: grid nodes, Fourier modes and near copies."""

from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int

from qpjax._core.settings import Order, Settings

NEAR_RADIUS = 1.9  # copies of the source within this distance are summed directly: 3 by 3 on a square cell


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return every pair of an entry of `first` with one of `second`, as rows, the second running fastest."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def points_within(vectors: Float[np.ndarray, "2 2"], radius: float, rank: int = 2) -> Int[np.ndarray, "points 2"]:
    """Return the lattice points within `radius`, nearest first, along the first `rank` vectors only."""
    reach = (radius * np.linalg.norm(np.linalg.inv(vectors), axis=0) + 1e-9).astype(int) * (np.arange(2) < rank)
    index = pairs(*(np.arange(-n, n + 1) for n in reach))
    length = np.linalg.norm(index @ vectors, axis=1).round(9)
    return index[np.argsort(length, kind="stable")[: np.count_nonzero(length <= radius + 1e-9)]]


def nominal_lattice(shape: tuple[float, float]) -> Float[np.ndarray, "2 2"]:
    """Return the lattice vectors of a cell of this shape, in the solver's unit."""
    return np.array([(1.0, 0.0), shape]) * np.sqrt(2) / np.hypot(1 + abs(shape[0]), shape[1])


def _fft_size(least: float) -> int:
    """Return the first even number from `least` that has no prime factor above 7."""
    size = max(2 * int(np.ceil(least / 2 - 1e-9)), 4)
    while 210**10 % size:
        size += 2
    return size


class Mesh:
    """Index sets, in units of the working lattice. They depend on the settings alone."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rank = len(settings.basis)
        self.lattice = nominal_lattice(settings.shape)
        self.lengths = np.linalg.norm(self.lattice, axis=1)

    def orders_within(self, radius: float, rank: int | None = None) -> Int[np.ndarray, "orders 2"]:
        """Return the coupled orders in a disc, nearest first, so that a smaller disc is a leading slice."""
        return points_within(np.linalg.inv(self.lattice).T, radius, self.rank if rank is None else rank)

    @cached_property
    def modes(self) -> Int[np.ndarray, "modes 2"]:
        return self.orders_within(self.settings.modes)

    @cached_property
    def channels(self) -> Int[np.ndarray, "channels 2"]:
        return self.orders_within(self.settings.channels)

    @cached_property
    def coarse_counts(self) -> tuple[int, int]:
        """How many modes and channels the coarser solve keeps."""
        modes, channels = self.settings.coarse_modes, self.settings.coarse_channels
        return len(self.orders_within(modes)), len(self.orders_within(channels))

    @cached_property
    def opposite(self) -> Int[np.ndarray, " modes"]:
        """For each mode, the place of its negative."""
        place = {(m, n): j for j, (m, n) in enumerate(self.modes.tolist())}
        return np.array([place[-m, -n] for m, n in self.modes.tolist()])

    @cached_property
    def places(self) -> dict[Order, int]:
        """The place among the modes of each order that is kept, by its index on the user's lattice."""
        orders = self.modes[:, : self.rank] @ np.array(self.settings.basis, int).reshape(-1, 2)
        return {(m, n): j for j, (m, n) in enumerate(orders.tolist())}

    @cached_property
    def counts(self) -> tuple[int, int]:
        """Nodes along each lattice vector."""
        least = np.maximum(self.settings.grid * self.lengths, 2 * abs(self.modes).max(axis=0) + 1)
        return _fft_size(least[0]), _fft_size(least[1])

    @cached_property
    def target_counts(self) -> tuple[int, int]:
        """Targets along each lattice vector: one along a direction in which nothing varies."""
        return self.counts[0] if self.rank > 0 else 1, self.counts[1] if self.rank > 1 else 1

    @cached_property
    def offsets(self) -> Float[np.ndarray, "offsets 2"]:
        """From a target to each source of the cell around it, in the order of an FFT. The first is zero."""
        return pairs(*(np.fft.fftfreq(n) for n in self.counts))

    @cached_property
    def targets(self) -> Float[np.ndarray, "targets 2"]:
        return pairs(*(np.arange(n) / n for n in self.target_counts))

    @cached_property
    def copies(self) -> Int[np.ndarray, "copies 2"]:
        """The near copies of a source, itself first."""
        return points_within(self.lattice, NEAR_RADIUS)

    def along_edges(self, density: int) -> tuple[int, int]:
        """Return how many polynomial nodes each edge of the cell needs, if a unit length needs `density`."""
        first, second = np.ceil(density * np.maximum(self.lengths**0.7, self.lengths**0.4) - 0.3).astype(int).tolist()
        return first, second


@lru_cache(maxsize=64)
def mesh_of(settings: Settings) -> Mesh:
    return Mesh(settings)
