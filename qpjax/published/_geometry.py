"""Where the paper's scheme puts its points, in units of the longer period, on a cell centred on the origin."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from qpjax._numerics.spectra import pairs

SPHERE = 1.5  # radius of the proxy spheres
LID = 0.3  # clear height between the outer faces and the lids; the paper does not give its own


class Points(NamedTuple):
    """Points, each with the vector along which its derivative is taken. On a face that is N = (-gx, -gy, 1)."""

    position: Float[np.ndarray, "3 points"]
    normal: Float[np.ndarray, "3 points"]


class Interface(NamedTuple):
    """A face or a lid, at height mean + Re sum(coefficients exp(i waves.x))."""

    mean: float
    coefficients: Complex[np.ndarray, " harmonics"]
    waves: Float[np.ndarray, "harmonics 2"]

    def terms(self, lateral: Float[np.ndarray, "points 2"]) -> Complex[np.ndarray, "3 points harmonics"]:
        """Return the Fourier terms of g - mean, dg/dx and dg/dy."""
        factors = np.concatenate([np.ones((1, len(self.waves))), 1j * self.waves.T])
        return factors[:, None] * self.coefficients * np.exp(1j * lateral @ self.waves.T)

    def at(self, lateral: Float[np.ndarray, "points 2"]) -> Points:
        height, slope_x, slope_y = self.terms(lateral).real.sum(axis=-1)
        return Points(np.stack([*lateral.T, self.mean + height]), np.stack([-slope_x, -slope_y, np.ones_like(height)]))


def plane(z: float) -> Interface:
    return Interface(z, np.zeros(0, complex), np.zeros((0, 2)))


def grid(periods: Float[np.ndarray, "2"], count: int) -> Float[np.ndarray, "points 2"]:
    """Return the trapezoid rule's nodes, `count` each way."""
    along = (np.arange(count) + 0.5) / count - 0.5
    return pairs(along, along) * periods


def wall(periods: Float[np.ndarray, "2"], axis: int, top: Interface, bottom: Interface, count: int) -> Points:
    """Return a product of Gauss rules on a layer's left wall (`axis` 0) or its front one."""
    gauss = np.polynomial.legendre.leggauss(count)[0] / 2
    along, up = pairs(gauss, gauss + 0.5).T
    lateral = np.roll(np.column_stack([np.full_like(along, -0.5), along]), axis, 1) * periods
    z = up * top.at(lateral).position[2] + (1 - up) * bottom.at(lateral).position[2]
    return Points(np.stack([*lateral.T, z]), np.eye(3)[:, [axis] * len(z)])


def sphere(centre: float, count: int) -> Points:
    """Return proxy points on a Fibonacci spiral, which serves any count."""
    turn = np.arange(count) + 0.5
    polar, azimuth = np.arccos(1 - 2 * turn / count), np.pi * (1 + np.sqrt(5)) * turn
    normal = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    return Points(SPHERE * normal + [[0], [0], [centre]], normal)


def square(reach: int) -> Int[np.ndarray, "indices 2"]:
    """Return all pairs of whole numbers from -reach to reach."""
    return pairs(*2 * [np.arange(-reach, reach + 1)])
