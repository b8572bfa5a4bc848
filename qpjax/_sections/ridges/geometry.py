"""Panels in the plane. It takes NumPy or JAX arrays.

A point is kept as an *anchor*, which is a vertex, and an offset from it. So the difference of two points near one
corner keeps all its digits, however near they are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import chebyshev

from qpjax._numerics import fourier
from qpjax._numerics.trees import namespace
from qpjax._problem.edges import NONE, Graph
from qpjax._problem.outlines import Points, Shapes
from qpjax._sections.ridges.settings import Panel

MOST_POWER = 6

_NEWTON_STEPS = 4


class Panels(NamedTuple):
    """At the share s of its way a panel is at anchor + base + chord s + bend(2 s - 1), where bend is a polynomial.

    The methods broadcast: the panels' axes against those of their argument.
    """

    anchor: Points
    base: Points
    chord: Points
    bend: tuple[Points, ...]  # none if every panel is straight
    power: Int[Array | np.ndarray, "..."]

    def share(self, t: Float[ArrayLike, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Return s = t^power, and its derivative."""
        xp = namespace(self, t)
        lower = xp.ones(())
        for j in range(1, MOST_POWER):
            lower = lower * xp.where(j < self.power, t, 1.0)
        return lower * t, self.power * lower

    def offset(self, share: Float[ArrayLike, "..."]) -> Points:
        """Return the point's offset from the start of the panel's chord."""
        bend: PointsOrZero = 0
        for term in self.bend[::-1]:
            bend = bend * (2 * share - 1) + term
        return self.chord * share + bend

    def secant(self, first: Float[ArrayLike, "..."], second: Float[ArrayLike, "..."]) -> Points:
        """Return the difference of two points over that of their shares. Where they meet it is the tangent."""
        value: PointsOrZero = 0
        slope: PointsOrZero = 0
        for term in self.bend[::-1]:
            value, slope = value * (2 * first - 1) + term, slope * (2 * second - 1) + value
        return self.chord + 2 * slope

    def at(self, t: Float[ArrayLike, "..."]) -> tuple[Points, Points]:
        """Return the offset from the anchor, and the normal to the left, whose length is the speed."""
        share, rate = self.share(t)
        return self.base + self.offset(share), 1j * self.secant(share, share) * rate

    def root(self, target: Points) -> Points:
        """Return the complex share at which the panel, continued along its tangent, meets an `offset`."""
        xp, root = namespace(self, target), target / self.chord
        for _ in range(_NEWTON_STEPS * bool(self.bend)):
            share = xp.clip(root.real, 0, 1)
            root = share + (target - self.offset(share)) / self.secant(share, share)
        return root


PointsOrZero = Points | int


def unmapped(root: Points, power: Int[ArrayLike, "..."]) -> Points:
    """Return the t, nearest to the panel, whose share is `root`."""
    xp = namespace(root, power)
    return xp.where(power == 1, root, abs(root) ** (1 / power) * xp.exp(1j * xp.angle(root) / power))


def ellipse(t: Points) -> Float[Array, "..."]:
    """Return the log of the size of Bernstein's ellipse through t. Gauss's error falls as exp(-2 nodes times it)."""
    xp, axis = namespace(t), abs(t) + abs(t - 1)
    return xp.log(axis + xp.sqrt(xp.maximum(axis**2 - 1, 0)))


def curve_points(shapes: Shapes, outline: int, share: Float[np.ndarray, "..."]) -> Points:
    """Return points on a circle, on smooth ridges or on a flat face."""
    if circle := shapes.circle(outline):
        return circle[0] + circle[1] * np.exp(2j * np.pi * share)
    orders, mean, coefficients = shapes.faces.harmonics
    return share + 1j * (mean[outline] + fourier.sample(orders, coefficients[outline], share, 0.0)) / shapes.period


@lru_cache(maxsize=32)
def _bend_rule(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count count"], np.ndarray]:
    """Return where a bend is sampled, and the two steps to its coefficients. As one matrix they would lose digits."""
    nodes = chebyshev.chebpts2(count)
    monomials = [np.pad(chebyshev.cheb2poly(row[: j + 1]), (0, count - j - 1)) for j, row in enumerate(np.eye(count))]
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T, np.array(monomials)


def panels_of(shapes: Shapes, graph: Graph, panels: list[Panel] | tuple[Panel, ...], terms: int) -> Panels:
    """Return the panels. Those that are curved are polynomials with this many `terms`."""
    xp, vertices, (samples, fit, monomials) = namespace(shapes), graph.vertices(shapes), _bend_rule(terms)
    index, start, stop, is_reversed, power, _ = map(np.array, zip(*panels))
    edges = [graph.edges[j] for j in index]
    chords = graph.chords(vertices)[index] * np.where(is_reversed, -1, 1)
    anchor = xp.append(vertices, 0)[np.where(is_reversed, [e.end for e in edges], [e.start for e in edges])]
    owners = np.array([edge.outline if edge.start == NONE else NONE for edge in edges])
    if (owners == NONE).all():
        return Panels(anchor, chords * start, chords * (stop - start), (), power)
    shares, loops = start[:, None] + (stop - start)[:, None] * samples, np.unique(owners).tolist()
    parts = [
        np.zeros((sum(owners == j), terms)) if j == NONE else curve_points(shapes, j, shares[owners == j])
        for j in loops
    ]
    points = xp.concatenate(parts)[np.argsort(np.argsort(owners, kind="stable"))]
    across, chords = points[:, -1] - points[:, 0], chords * (owners == NONE)
    is_bent = any(j != NONE and (shapes.rod(j) or shapes.faces.is_curved[j]) for j in loops)
    bend = tuple((((points - points[:, :1] - across[:, None] * samples) @ fit) @ monomials).T) if is_bent else ()
    return Panels(anchor + points[:, 0], chords * start, chords * (stop - start) + across, bend, power)
