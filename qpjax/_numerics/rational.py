"""Rational functions with one denominator that fit a vector of functions, by the AAA algorithm.

SciPy's takes one function and one tolerance, and tells of a miss by a warning, which no thread can safely turn off.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

Points = Complex[np.ndarray, " points"]
Values = Complex[np.ndarray, "points entries"]


class Rational(NamedTuple):
    """The barycentric form: sum(weights values / (z - nodes)) / sum(weights / (z - nodes))."""

    nodes: Points
    values: Values
    weights: Points

    def __call__(self, z: Points) -> Values:
        """Return the values, which are NaN at the nodes."""
        terms = self.weights / (z[:, None] - self.nodes)
        return terms @ self.values / terms.sum(axis=1, keepdims=True)

    def poles(self) -> tuple[Points, Values]:
        """Return the poles and their residues."""
        centre = self.nodes.mean()
        scale = abs(self.nodes - centre).max() or 1.0
        arrow, mass = np.diag(np.append(0, self.nodes - centre) / scale), np.diag(np.arange(len(self.nodes) + 1) > 0)
        arrow[0, 1:], arrow[1:, 0] = self.weights / abs(self.weights).max(), 1
        poles = scipy.linalg.eigvals(arrow, mass)
        poles = centre + scale * poles[np.isfinite(poles)]
        terms = 1 / (poles[:, None] - self.nodes)
        return poles, terms * self.weights @ self.values / -(terms**2 @ self.weights)[:, None]


def fitted(
    points: Points, values: Values, noise: Float[np.ndarray, " points"], nodes: Int[np.ndarray, " nodes"]
) -> tuple[Rational, Int[np.ndarray, " more"]]:
    """Return a fit that is within the noise at each point, or the best with half of them as nodes; and those places.

    The point that is missed most becomes the next node, after the given ones.
    """
    while True:
        rest = np.delete(np.arange(len(points)), nodes)
        cauchy = 1 / ((points[rest, None] - points[nodes]) * noise[rest, None])
        loewner = ((values[rest, :, None] - values[nodes].T) * cauchy[:, None]).reshape(-1, len(nodes))
        norms = np.linalg.norm(loewner, axis=0)
        norms[norms == 0] = 1
        weights = np.linalg.svd(np.linalg.qr(loewner / norms, mode="r"))[2][-1].conj() / norms
        fit = Rational(points[nodes], values[nodes], weights)
        misses = np.linalg.norm(fit(points[rest]) - values[rest], axis=1) / noise[rest]
        if misses.max() <= 1 or 2 * len(nodes) >= len(points):
            return fit, nodes
        nodes = np.append(nodes, rest[misses.argmax()])
