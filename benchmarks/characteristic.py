"""The poles of a flat stack, as roots of its characteristic matrix. It shares nothing with qpjax.

The roots are counted by the argument principle, boxes are halved until each holds one, and Newton's method finds that
one in extended precision. The wavelength is 1 at the frequency ratio z = 1.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Opened = tuple[bool, ...]  # for each half-space
_SMALLEST = 1e-11  # box


class Layers(NamedTuple):
    """The wave equation div(grad u / density) + k^2 u / density = 0, between flat faces at some heights."""

    squares: Callable[[np.ndarray], list]  # of each layer's index, at z
    densities: Callable[[np.ndarray], list]  # 1 for s light, and the permittivity for p
    heights: np.ndarray
    lateral: float  # wavenumber
    backing: str | None = None  # "rigid" or "soft"

    def beta_squares(self, z: np.ndarray) -> list[np.ndarray]:
        return [square * (2 * np.pi * z) ** 2 - self.lateral**2 for square in self.squares(z)]

    def outer(self, z: np.ndarray) -> np.ndarray:
        squares = self.beta_squares(z)
        return np.array(squares[:1] if self.backing else [squares[0], squares[-1]])

    def mismatch(self, z: np.ndarray, opened: Opened) -> np.ndarray:
        """Return the incoming wave at the top that leaves only an outgoing one at the bottom."""
        squares, densities = self.beta_squares(z), self.densities(z)
        outer = [np.sqrt(s) if is_open else 1j * np.sqrt(-s) for s, is_open in zip((squares[0], squares[-1]), opened)]
        u, v = {"rigid": (1, 0), "soft": (0, 1)}[self.backing] if self.backing else (1, outer[1] / densities[-1])
        for j in range(len(self.heights) - 1, 0, -1):
            beta = np.sqrt(squares[j])
            phase = beta * (np.longdouble(self.heights[j - 1]) - self.heights[j]).astype(z.real.dtype)
            cos, sin, admittance = np.cos(phase), np.sin(phase), beta / densities[j]
            u, v = cos * u - 1j * sin * v / admittance, cos * v - 1j * admittance * sin * u
        return outer[0] / densities[0] * u + v


def _outline(corner: complex, opposite: complex, along: np.ndarray) -> np.ndarray:
    x, y = [corner.real, opposite.real], [corner.imag, opposite.imag]
    return np.interp(along, range(5), np.take(x, [0, 1, 1, 0, 0])) + 1j * np.interp(
        along, range(5), np.take(y, [0, 0, 1, 1, 0])
    )


def _count(function: Callable, corner: complex, opposite: complex) -> int:
    """Return the number of roots in a box. Steps are halved until the logarithm changes slowly on each."""
    along, step = np.linspace(0, 4, 65), 1e-7 * abs(opposite - corner) + 1e-14
    z = _outline(corner, opposite, along)
    values = function(z)
    rates = abs(function(z + step) / values - 1) / step
    while (is_long := np.maximum(rates[1:], rates[:-1]) * abs(np.diff(_outline(corner, opposite, along))) > 0.7).any():
        more = (along[1:] + along[:-1])[is_long] / 2
        z, order = _outline(corner, opposite, more), np.argsort(np.append(along, more))
        new = function(z)
        pairs = (along, more), (values, new), (rates, abs(function(z + step) / new - 1) / step)
        along, values, rates = (np.append(*pair)[order] for pair in pairs)
    return round(np.angle(values[1:] / values[:-1]).sum() / (2 * np.pi))


def _newton(function: Callable, corner: complex, opposite: complex) -> complex | None:
    z, step = np.clongdouble((corner + opposite) / 2), min(1e-8, 1e-3 * abs(opposite - corner))
    for _ in range(30):
        before, here, after = function(z + np.array([-step, 0, step]))
        z -= (change := 2 * step * here / (after - before))
        if not (corner.real <= z.real <= opposite.real and corner.imag <= z.imag <= opposite.imag):
            return None
        if abs(change) < 1e-16:
            return complex(z)
    return None


def _halves(corner: complex, opposite: complex) -> list[tuple[complex, complex]]:
    size, share = opposite - corner, 0.4871  # so that no edge falls on the real axis, or on a round number
    step = share * size.real if size.real > size.imag else 1j * share * size.imag
    return [(corner, opposite - step * (1 / share - 1)), (corner + step, opposite)]


def _roots(function: Callable, corner: complex, opposite: complex) -> list[complex]:
    if not (count := _count(function, corner, opposite)):
        return []
    if count == 1 and (root := _newton(function, corner, opposite)) is not None:
        return [root]
    assert abs(opposite - corner) > _SMALLEST
    roots = [root for half in _halves(corner, opposite) for root in _roots(function, *half)]
    assert len(roots) == count
    return roots


def poles_of(layers: Layers, corner: complex, opposite: complex) -> list[complex]:
    """Return the poles in a box, from its lower left corner, at which a wave leaves the stack.

    A wave is outgoing where Re(beta^2) > 0, and decays elsewhere. A box across that line is searched both ways.
    """
    outer = layers.outer(_outline(corner, opposite, np.linspace(0, 4, 401)))
    changes = lambda part: (part > 0).any(axis=1) & (part < 0).any(axis=1)
    if (changes(outer.real) & changes(outer.imag)).any():  # it may hold a branch point
        halves = _halves(corner, opposite) if abs(opposite - corner) > 100 * _SMALLEST else []
        return [pole for half in halves for pole in poles_of(layers, *half)]
    return [
        root
        for opened in itertools.product(*({*(side.real > 0).tolist()} for side in outer))
        if any(opened)
        for root in _roots(lambda z, opened=opened: layers.mismatch(z, opened), corner, opposite)
        if tuple(layers.outer(np.array(root)).real > 0) == opened
    ]
