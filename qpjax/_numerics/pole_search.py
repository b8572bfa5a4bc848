"""All the poles in a region, of groups of functions that are costly to evaluate.

The region is cut into tiles. In each, a rational function is fitted, and samples are added until it foretells new ones.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int

from qpjax._numerics.rational import Points, Rational, Values, fitted

Coordinates = Float[np.ndarray, " points"]

_FIRST_SAMPLES, _MOST_SAMPLES = 14, 100  # in one tile
_ENTRIES = 6  # mixtures of all the functions, which are fitted in their place
_BESIDE = 1e-4  # the distance of a sample from a pole, over the size of the tile
_ABOVE_NOISE, _WITNESSES = 10, 3  # a pole counts if it stands this far above the noise at this many samples
_MARGIN = 1e-3  # by which tiles overlap
_NARROWEST = 1e-8  # of a tile, over its distance from zero
_MOST_DOUBTS = 6  # times that a tile is halved because a pole of its fit is not confirmed
_UNDERFLOW = 1e-250


class Sample(NamedTuple):
    values: Complex[np.ndarray, "*points groups entries"]
    noise: Float[np.ndarray, "*points groups"]  # within which a group may fail to be analytic


class Region(Protocol):
    """The image of the unit square, on which the functions have no singularity but poles."""

    def points(self, across: Float[np.ndarray, "..."], down: Float[np.ndarray, "rows 1"]) -> Complex[np.ndarray, "..."]:
        """Return the points with these coordinates."""

    def coordinates(self, z: Points) -> tuple[Coordinates, Coordinates]: ...

    def unfolded(self, z: Points) -> Points:
        """Return a variable in which the branch points on the region's edges are regular."""

    def folded(self, t: Points) -> Points:
        """Return the inverse of `unfolded`, or NaN where there is none."""


class Tile(NamedTuple):
    left: float = 0.0
    right: float = 1.0
    top: float = 0.0
    bottom: float = 1.0

    def holds(self, across: Coordinates, down: Coordinates, margin: float) -> np.ndarray:
        x, y = (across - self.left) / (self.right - self.left), (down - self.top) / (self.bottom - self.top)
        return np.maximum(abs(x - 0.5), abs(y - 0.5)) <= 0.5 + margin

    def grid(self, region: Region) -> Complex[np.ndarray, "rows columns"]:
        """Return points that crowd toward the sides, and toward the top of the region."""
        across = np.sin(np.pi / 2 * (np.arange(36) + 0.5) / 36) ** 2
        down = np.append(np.geomspace(1e-7, 0.04, 12 * (self.top == 0)), np.linspace(0.001, 0.999, 16))[:, None]
        return region.points(self.left + (self.right - self.left) * across, self.top + (self.bottom - self.top) * down)

    def halves(self, is_wide: bool) -> list["Tile"]:
        if is_wide:
            middle = (self.left + self.right) / 2
            return [self._replace(right=middle), self._replace(left=middle)]
        middle = (self.top + self.bottom) / 2
        return [self._replace(bottom=middle), self._replace(top=middle)]


class Search:
    """A search of a region. `confirm` is given the poles of a fit and the size of its tile, and checks them."""

    def __init__(
        self, function: Callable[[complex], Sample], confirm: Callable[[Points, float], bool], region: Region
    ) -> None:
        self._function, self._confirm, self._region = function, confirm, region

    def run(self) -> complex | None:
        """Have every pole confirmed. Return a point near which that fails, if there is one."""
        waiting: list[tuple[Tile, dict[complex, Sample], int]] = [(Tile(), {}, 0)]
        while waiting:
            tile, samples, doubts = waiting.pop()
            grid = tile.grid(self._region)
            width, height = abs(grid[:, -1] - grid[:, 0]).max(), np.ptp(grid.imag, axis=0).max()
            with np.errstate(all="ignore"):
                poles = self._poles(tile, grid.ravel(), samples)
            if poles is not None and self._confirm(poles, max(width, height)):
                continue
            doubts += poles is not None
            if doubts > _MOST_DOUBTS or max(width, height) < _NARROWEST * abs(grid).max():
                return complex(grid.mean())
            if not all(np.isfinite(sample.noise).all() for sample in samples.values()):
                return next(z for z, sample in samples.items() if not np.isfinite(sample.noise).all())
            known = np.array(list(samples))
            for half in tile.halves(width > height):
                within = known[half.holds(*self._region.coordinates(known), 0)][: _MOST_SAMPLES // 2]
                waiting.append((half, {z: samples[z] for z in within}, doubts))
        return None

    def _poles(self, tile: Tile, grid: Points, samples: dict[complex, Sample]) -> Points | None:
        """Return the poles of a fit that has foretold two rounds of new samples, or None. `samples` is added to."""
        region, places = self._region, self._region.unfolded(grid)
        size, taken = abs(places - places.mean()).max(), region.unfolded(np.array(list(samples), complex))
        wanted = grid[_spread(places, taken, max(_FIRST_SAMPLES - len(samples), 2))]
        fit, nodes, successes, scales = None, np.zeros(1, int), 0, None
        while len(samples) < _MOST_SAMPLES:
            samples.update({z: self._function(z) for z in wanted if z not in samples})
            points, found = np.array(list(samples)), Sample(*map(np.array, zip(*samples.values())))
            if not np.isfinite(found.noise).all():
                return None
            scales = scales or _Scales.of(points, found)
            (values, noise), taken, is_new = (
                scales.mixed(points, found),
                region.unfolded(points),
                np.isin(points, wanted),
            )
            is_foretold = fit and (np.linalg.norm(fit(taken) - values, axis=1) <= 3 * noise)[is_new].all()
            successes = successes + 1 if is_foretold else 0
            # A fit that starts afresh has the fewest nodes, and so no poles that only fit the noise.
            before, (fit, nodes) = fit, fitted(taken, values, 0.3 * noise, nodes[: 1 if is_foretold else None])
            poles, residues = fit.poles()
            hidden = np.sort(abs(poles[:, None] - taken) * noise, axis=1)[:, _WITNESSES - 1]  # a residue in the noise
            poles = poles[np.linalg.norm(residues, axis=1) > _ABOVE_NOISE * hidden]
            poles = poles[tile.holds(*region.coordinates(region.folded(poles)), _MARGIN)]
            if successes >= 2 and not len(_unvisited(poles, taken, size)):
                return region.folded(poles)
            count = max(2, len(samples) // 10)
            wanted = np.append(grid[_spread(places, taken, count)], grid[_doubted(fit, before, places, taken)])
            if successes:  # A sample beside each pole shows whether it is two.
                beside = region.folded(_unvisited(poles, taken, size)[:, None] + _BESIDE * size * 1j ** np.arange(4))
                is_inside = Tile().holds(*region.coordinates(beside.ravel()), 0).reshape(beside.shape)
                wanted = np.append(
                    wanted, beside[np.arange(len(beside)), is_inside.argmax(axis=1)][is_inside.any(axis=1)]
                )
                if successes >= 3:
                    return region.folded(poles)
        return None


class _Scales(NamedTuple):
    """For each group, the exp(offset + rate (z - centre)) that its noise follows.

    Dividing by it adds no pole, and lets a group count as much where it is exponentially small as where it is not.
    """

    centre: complex
    offsets: Float[np.ndarray, " groups"]
    rates: Complex[np.ndarray, " groups"]

    @classmethod
    def of(cls, points: Points, found: Sample) -> "_Scales":
        centre = points.mean()
        terms = np.column_stack([np.ones(len(points)), (points - centre).real, -(points - centre).imag])
        sizes = np.log(abs(found.values).max(axis=-1) + _UNDERFLOW)
        slopes = np.linalg.lstsq(terms, sizes, rcond=1e-9)[0][1:]
        slopes *= np.ptp(sizes - terms[:, 1:] @ slopes, axis=0) < np.ptp(sizes, axis=0) / 3  # or it is no exponential
        offsets = np.median(np.log(found.noise + _UNDERFLOW) - terms[:, 1:] @ slopes, axis=0)
        is_seen = (found.noise > _UNDERFLOW).all(axis=0)
        return cls(centre, np.where(is_seen, offsets, np.inf), slopes[0] + 1j * slopes[1])

    def mixed(self, points: Points, found: Sample) -> tuple[Values, Float[np.ndarray, " points"]]:
        """Return a few mixtures of the scaled functions, and their noise."""
        factors = np.exp(-self.offsets - self.rates * (points[:, None] - self.centre))
        values = (found.values * factors[..., None]).reshape(len(points), -1)
        noise = np.linalg.norm(found.noise * abs(factors), axis=1)
        return values @ mixtures(values.shape[1], _ENTRIES), np.maximum(noise, np.median(noise) / 10)


def mixtures(size: int, count: int) -> Complex[np.ndarray, "size count"]:
    """Return fixed weights with no pattern. A vector keeps about its length under them."""
    return np.exp(2j * np.pi * np.random.default_rng(size).random((size, count))) / np.sqrt(count)


def _unvisited(poles: Points, taken: Points, size: float) -> Points:
    """Return the poles that have no sample beside them; one of each cluster."""
    is_near = np.tril(abs(poles[:, None] - poles) < _BESIDE * size, -1).any(axis=1)
    return poles[~is_near & (abs(poles[:, None] - taken).min(axis=1) > 3 * _BESIDE * size)]


def _doubted(fit: Rational, before: Rational | None, places: Points, taken: Points) -> Int[np.ndarray, " count"]:
    """Return two places, not yet sampled, where the last two fits differ much."""
    now = fit(places)
    change = np.linalg.norm(now - (before(places) if before else 0), axis=1) / np.linalg.norm(now, axis=1)
    return np.argsort(-np.where(np.isin(places, taken), -1, change))[:40:20]


def _spread(points: Points, taken: Points, count: int) -> Int[np.ndarray, " count"]:
    """Return the places of more points, each as far as it can be from all before it."""
    distances, found = abs(points[:, None] - taken).min(axis=1, initial=np.inf), []
    for _ in range(count):
        found.append(int(distances.argmax()))
        distances = np.minimum(distances, abs(points - points[found[-1]]))
    return np.array(found)
