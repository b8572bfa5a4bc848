"""The parts of a band, in each of which the same orders are open.

A ratio is written x (1 - i u), so that u = 1 / (2 Q). An order is open in a half-space where Re(k^2) > kappa^2. So a
cut runs down from each Wood anomaly, and loss or dispersion in the half-space bends it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from qpjax._numerics.pole_search import Coordinates
from qpjax._numerics.rational import Points
from qpjax._problem.continuation import wavenumber_at
from qpjax._problem.errors import AccuracyError
from qpjax._problem.stack import Stack

_MOST_ANOMALIES = 200
_NARROWEST = 1e-11  # between two cuts that differ by more than rounding
_ROWS = 200  # at which the order of the cuts is looked at
_ABOVE = 1e-3  # how far the search reaches above the real axis, over the smaller side of the band


@dataclass(frozen=True)
class Cut:
    stack: Stack
    layer: int
    square: float  # kappa^2

    def at(self, u: Float[np.ndarray, "..."], low: float, high: float) -> Float[np.ndarray, "..."]:
        """Return its x at each u, or the end of the band beyond which it lies."""
        left, right = np.full(u.shape, low), np.full(u.shape, high)
        for _ in range(52):
            middle = (left + right) / 2
            is_open = (wavenumber_at(self.stack, self.layer, middle * (1 - 1j * u)) ** 2).real > self.square
            left, right = np.where(is_open, left, middle), np.where(is_open, middle, right)
        return right

    def anomaly(self, start: complex) -> complex:
        """Return the branch point, by the secant method from a point on the cut."""
        z = np.array([start, start * (1 + 1e-3)])
        for _ in range(30):
            misses = wavenumber_at(self.stack, self.layer, z) - np.sqrt(self.square)
            if not abs(z[1] - z[0]) > 1e-14 * abs(z[1]):
                break
            z = np.array([z[1], z[1] - misses[1] * (z[1] - z[0]) / (misses[1] - misses[0])])
        return complex(z[1])


@dataclass(frozen=True)
class Sheet:
    """The part of a band between the cuts of the last orders that are open, and those of the first that are closed."""

    low: float
    high: float
    top: float  # u
    bottom: float
    opened: tuple[Cut, ...]
    closed: tuple[Cut, ...]

    def _edges(self, u: Float[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        left, right = ([cut.at(u, self.low, self.high) for cut in cuts] for cuts in (self.opened, self.closed))
        return np.max([self.low + 0 * u, *left], axis=0), np.min([self.high + 0 * u, *right], axis=0)

    def points(self, across: Float[np.ndarray, "..."], down: Float[np.ndarray, "rows 1"]) -> Complex[np.ndarray, "..."]:
        u = self.top + (self.bottom - self.top) * down
        left, right = self._edges(u)
        return (left + (right - left) * across) * (1 - 1j * u)

    def coordinates(self, z: Points) -> tuple[Coordinates, Coordinates]:
        u = -z.imag / z.real
        left, right = self._edges(np.clip(np.nan_to_num(u), self.top, self.bottom))
        return (z.real - left) / (right - left), (u - self.top) / (self.bottom - self.top)

    @cached_property
    def _anomalies(self) -> tuple[complex, complex]:
        """The nearest branch point on each side, or else a point well beyond the band."""
        u, reach = np.array(self.top), max(self.high - self.low, self.high * self.bottom)
        with np.errstate(all="ignore"):
            left, right = (
                [cut.anomaly(complex(cut.at(u, self.low, self.high))) for cut in cuts]
                for cuts in (self.opened, self.closed)
            )
        first = max([self.low - reach, *filter(np.isfinite, left)], key=np.real)
        return first, min([self.high + reach, *filter(np.isfinite, right)], key=np.real)

    def unfolded(self, z: Points) -> Points:
        """Return t, with z = first + (last - first) cosh^2 t up to a shift, in which both branch points are regular."""
        first, last = self._anomalies
        return np.log(np.sqrt(z - first) + 1j * np.sqrt(last - z))

    def folded(self, t: Points) -> Points:
        (first, last), total = self._anomalies, np.exp(t)
        from_first, to_last = (total + (last - first) / total) / 2, (total - (last - first) / total) / 2j
        return np.where(
            (from_first.real >= 0) & (to_last.real >= 0) & (abs(t.imag) < np.pi), first + from_first**2, np.nan
        )


def sheets_of(
    stack: Stack, squares: Float[np.ndarray, " modes"], low: float, high: float, least_q: float
) -> list[Sheet]:
    """Return sheets that cover the band down to `least_q`. `squares` holds kappa^2 of each order."""
    bottom = 0.5 / least_q
    top = -_ABOVE * min(1 - low / high, bottom)
    u = np.linspace(top, bottom, _ROWS)
    sides = [_cuts(stack, layer, np.unique(squares), low, high, u) for layer in (0, -1)[: 1 + (stack.backing is None)]]
    cuts = [cut for side in sides for cut in side]
    if len(cuts) > _MOST_ANOMALIES * len(sides):
        raise AccuracyError(
            f"The band holds {len(cuts)} Wood anomalies, and the limit is {_MOST_ANOMALIES * len(sides)}. Narrow it."
        )
    places = [np.array([cut.at(u, low, high) for cut in side]).reshape(-1, _ROWS) for side in sides]
    edges = np.sort(np.concatenate([np.full((1, _ROWS), low), *places, np.full((1, _ROWS), high)]), axis=0)
    strips, rows = np.nonzero(np.diff(edges, axis=0) > _NARROWEST * high)
    middles = (edges[strips, rows] + edges[strips + 1, rows]) / 2
    counts = np.stack([(side[:, rows] < middles).sum(axis=0) for side in places], axis=1)  # of the open orders
    sheets = []
    for count in np.unique(counts, axis=0):
        opened = tuple(side[n - 1] for side, n in zip(sides, count) if n > 0)
        closed = tuple(side[n] for side, n in zip(sides, count) if n < len(side))
        own = rows[(counts == count).all(axis=1)]
        whole = Sheet(low, high, top, bottom, opened, closed)
        ends = (
            _tip(whole, u[row], u[np.clip(row + step, 0, _ROWS - 1)]) for row, step in ((own.min(), -1), (own.max(), 1))
        )
        sheets.append(Sheet(low, high, *ends, opened, closed))  # type: ignore[call-arg, arg-type]
    return sheets


def _cuts(
    stack: Stack, layer: int, squares: Float[np.ndarray, " orders"], low: float, high: float, u: np.ndarray
) -> list[Cut]:
    """Return the cuts of a half-space that enter the band, in the order in which they open."""
    k = wavenumber_at(stack, layer, np.linspace(low, high, 40)[:, None] * (1 - 1j * u)) ** 2
    if not (k.imag < 0).any():  # it absorbs so strongly that every cut begins below the band
        return []
    squares = squares[(k.real.min() < squares) & (squares < k.real.max())]
    squares = squares[np.diff(squares, prepend=-np.inf) > _NARROWEST * squares]
    return [Cut(stack, layer, square) for square in squares]


def _tip(sheet: Sheet, inside: float, outside: float) -> float:
    """Return the u between two rows at which a sheet narrows to nothing, or nearly."""
    for _ in range(3 * (inside != outside)):
        u = np.linspace(inside, outside, 50)
        left, right = sheet._edges(u)
        last = max(int((right - left > _NARROWEST * sheet.high).sum()) - 1, 0)
        inside, outside = u[last], u[min(last + 1, len(u) - 1)]
    return inside
