"""The poles of a function that is costly to evaluate: all those in a box, and the one near a guess."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Complex, Int

Points = Complex[np.ndarray, " points"]

_FIRST_SAMPLES, _MORE_SAMPLES, _MOST_SAMPLES = 16, 4, 90  # in one box
_NARROWEST = 1e-6  # of a box, over its distance from zero
_MOST_STEPS = 30
_LONGEST_STEP = 0.05  # over the distance from zero


class Box(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float

    def holds(self, points: Points, margin: float) -> np.ndarray:
        x, y = margin * (self.right - self.left), margin * (self.top - self.bottom)
        is_between = (self.left - x <= points.real) & (points.real <= self.right + x)
        return is_between & (self.bottom - y <= points.imag) & (points.imag <= self.top + y)

    def grid(self) -> Points:
        """Return points that crowd toward the sides and the top."""
        x = self.left + (self.right - self.left) * np.sin(np.pi / 2 * (np.arange(40) + 0.5) / 40) ** 2
        return (x[:, None] + 1j * (self.top - (self.top - self.bottom) * np.linspace(0, 1, 14) ** 2.5)).ravel()


class Chart(Protocol):
    """A change of variable under which the function has no singularity but poles, on the points that it `covers`."""

    def forward(self, z: Points) -> Points: ...

    def back(self, t: Points) -> Points: ...

    def covers(self, z: Points) -> np.ndarray: ...


def poles_in(function: Callable[[complex], tuple[complex, float]], box: Box, chart: Chart) -> Points | None:
    """Return points near all poles in a box, and perhaps some others; or None if no rational function will fit.

    `function` gives a value and its error. A rational function is fitted by the AAA algorithm, and samples are added
    where the last two fits differ most, until the fit foretells them. A box with too many poles for that is halved.
    """
    from scipy.interpolate import AAA  # slow to import

    points = box.grid()
    points = points[chart.covers(points)]
    if len(points) < _MOST_SAMPLES:
        return points[:0]
    places, values, errors = chart.forward(points), np.full(len(points), np.nan, complex), np.zeros(len(points))
    wanted, foretold, successes = _spread(places, [0], _FIRST_SAMPLES), np.full(len(points), np.inf, complex), 0
    while (is_known := ~np.isnan(values)).sum() < _MOST_SAMPLES:
        values[wanted], errors[wanted] = zip(*map(function, points[wanted]))
        is_known[wanted] = True
        scale = np.median(abs(values[is_known]))
        noise = max(np.median(errors[is_known]), 1e-10 * scale)
        distance = lambda a, b, scale=scale: abs(a - b) / np.hypot(1, abs(a) / scale) / np.hypot(1, abs(b) / scale)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            successes = successes + 1 if (distance(values[wanted], foretold[wanted]) <= 3 * noise).all() else 0
            rtol = 0.3 * noise / abs(values[is_known]).max()
            fit = AAA(places[is_known], values[is_known], rtol=rtol, max_terms=is_known.sum() // 2, clean_up=False)
            if successes == 2:
                poles = chart.back(fit.poles()[abs(fit.residues()) > 0.01 * noise * np.ptp(places.real)])
                return poles[box.holds(poles, 0.02)]
            change = np.where(is_known, -1, np.nan_to_num(distance(fit(places), foretold), nan=np.inf))
            foretold = fit(places)
        wanted = np.append(_spread(places, np.flatnonzero(is_known), _MORE_SAMPLES // 2), np.argsort(-change)[:40:20])
    if box.right - box.left < _NARROWEST * abs(box.right):
        return None
    middle = (box.left + box.right) / 2
    first = poles_in(function, box._replace(right=middle), chart)
    second = None if first is None else poles_in(function, box._replace(left=middle), chart)
    return None if first is None or second is None else np.append(first, second)


def _spread(points: Points, taken: list[int] | np.ndarray, count: int) -> Int[np.ndarray, " count"]:
    """Return the places of more points, each as far as it can be from all before it."""
    distances, found = abs(points[:, None] - points[taken]).min(axis=1), []
    for _ in range(count):
        found.append(int(distances.argmax()))
        distances = np.minimum(distances, abs(points - points[found[-1]]))
    return np.array(found)


def pole_through(points: Complex[Array, "3"], values: Complex[Array, "3"]) -> Complex[Array, ""]:
    """Return the pole of the function a + r / (z - pole) that has these values."""
    offsets = points - points[2]
    slopes = (values[:2] - values[2]) / offsets[:2]
    return points[2] + (slopes[0] * offsets[0] - slopes[1] * offsets[1]) / (slopes[0] - slopes[1])


def circle(centre: Complex[Array, ""], radius: float) -> Complex[Array, "3"]:
    return centre * (1 + radius * np.exp(2j * np.pi * (np.arange(3) / 3 + 0.05)))


def pole_near(
    function: Callable[[Array], Array], start: Complex[Array, "3"], tol: float, is_traced: bool
) -> Complex[Array, ""]:
    """Return the pole to which `pole_through` converges on the last three points, from these; or NaN."""
    xp = jax.numpy if is_traced else np

    def step(state: tuple) -> tuple:
        count, points, values, upcoming = state
        points, values = xp.append(points[1:], upcoming), xp.append(values[1:], function(upcoming))
        change = pole_through(points, values) - upcoming
        change *= xp.minimum(_LONGEST_STEP * abs(upcoming) / abs(change), 1)
        return (
            count + 1,
            points,
            values,
            xp.where(count < 2, xp.asarray(start)[xp.minimum(count + 1, 2)], upcoming + change),
        )

    def goes_on(state: tuple) -> Array:
        count, points, _, upcoming = state
        return (count < 3) | ((count < _MOST_STEPS) & (abs(upcoming - points[2]) > tol * abs(upcoming)))

    state = xp.array(0), xp.asarray(start), xp.arange(3) + 0j, start[0]
    if is_traced:
        state = jax.lax.while_loop(goes_on, step, state)
    with np.errstate(all="ignore"):
        while not is_traced and goes_on(state):
            state = step(state)
    return xp.where(state[0] < _MOST_STEPS, state[3], np.nan)
