"""Rules for the sources near a target, as offsets and weights. Lengths are in quadrature steps, so all is constant.

**The zeta correction** mends the punctured trapezoid sum. Put the source at the target plus rho steps along a ray at
angle theta. The part of the integrand that is odd in r is a series sum(c_s(theta) rho^s), from s = -3. With c_sl the
Fourier coefficients of c_s, the punctured sum exceeds the integral by sum(c_sl Z(s, l)). Only odd s and l divisible
by 4 count, and terms up to s = order - 4 leave an error of that order in the step. The series is found from samples
along each ray, so the correction is itself a rule. Harmonic l stands for the integrand about l / 2 pi steps from the
target. On a steep face that is beyond where the series converges, so terms with both s and l high are left out.

**The polar rule** serves a kernel that the grid cannot resolve near the target. A window takes the kernel's peak away
from the trapezoid sum, and hands it to a rule in polar coordinates.
"""

from math import pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qpjax._numerics.lattice_sums import lattice_sum
from qpjax._numerics.series import chebyshev_nodes
from qpjax._numerics.spectra import square_of
from qpjax._sections.smooth.settings import PolarRule, ZetaRule

_INNER_RING = 1e-3  # of the first Gauss radius: where a hypersingular kernel's strength is sampled


class Nodes(NamedTuple):
    offsets: Float[np.ndarray, "nodes 2"]
    weights: Float[np.ndarray, " nodes"]
    is_odd: Float[np.ndarray, " nodes"]  # 1 where the weight is for twice the kernel's odd part, and else 0


def joined(*rules: Nodes) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*rules)))


def trapezoid_nodes(radius: int) -> Nodes:
    offsets = square_of(radius).astype(float)
    return Nodes(offsets, np.ones(len(offsets)), np.zeros(len(offsets)))


def _rings(radii: Float[np.ndarray, " radii"], angles: Float[np.ndarray, " angles"]) -> Float[np.ndarray, "nodes 2"]:
    return (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)).reshape(-1, 2)


def zeta_nodes(rule: ZetaRule, is_coarse: bool = False) -> Nodes:
    """Return the correction. The coarse one has as many nodes, but further out, and it lacks some terms."""
    powers, theta = np.arange(-3, rule.order - 3, 2), pi * np.arange(rule.rays) / rule.rays
    radii = chebyshev_nodes(2 * len(powers))[: len(powers)]
    reach, taper = (1.15 * rule.reach, 0.8 * rule.taper) if is_coarse else (rule.reach, rule.taper)
    sums = np.zeros((len(powers), rule.rays))
    for row, power in zip(sums, powers[: len(powers) - is_coarse].tolist()):
        for harmonic in range(0, rule.rays + 1 - 4 * is_coarse, 4):
            if (power + 1) * harmonic <= taper:
                folded = 1 if harmonic in (0, rule.rays) else 2
                row += folded * lattice_sum(power, harmonic) * np.cos(harmonic * theta) / reach**power
    weights = -np.linalg.solve(radii ** powers[:, None], sums) / (4 * rule.rays)
    offsets = _rings(reach * np.concatenate([radii, -radii]), theta)
    return Nodes(offsets, np.tile(weights.ravel(), 2), np.ones(len(offsets)))


def _window(rule: PolarRule, square: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
    """Return Q(n, (radius / width)^2). It is flat at the centre, so it hides a peak of any height there."""
    x = square[:, None] / rule.width**2
    return np.exp(-x[:, 0]) * (1 + np.cumprod(x / np.arange(1, rule.flatness), axis=1).sum(axis=1))


def window_radius(rule: PolarRule) -> float:
    """Return where the window is cut off."""
    radii = rule.width * np.linspace(0, 15, 1501)
    return float(radii[np.argmax(_window(rule, radii**2) < 10.0 ** (1.5 - 0.8 * rule.flatness))])


def polar_nodes(rule: PolarRule, cut: int, is_singular: bool, is_coarse: bool = False) -> Nodes:
    """Return the polar rule, and the trapezoid sum out to `cut` less the window. The coarse one has as many nodes.

    Gauss nodes are mapped so that they are graded geometrically from the peak's width out to a few steps, and evenly
    spaced beyond, where the density oscillates. If the kernel `is_singular`, the rule takes Hadamard's finite part.
    """
    end = window_radius(rule)
    grid = square_of(max(cut, int(end))).astype(float)
    size = (rule.radial + is_singular) * rule.spokes
    if is_coarse:
        rule = PolarRule(rule.flatness, 0.93 * rule.width, rule.peak, int(0.9 * rule.radial), rule.spokes - 2)
    knee, (nodes, weights) = 3.0 * rule.width, np.polynomial.legendre.leggauss(rule.radial)
    ratio = np.clip(1.7 * rule.peak / knee, 1e-6, 1.0)
    half = np.arcsinh(np.sinh(end / knee) / ratio) / 2
    inner = ratio * np.sinh(half * (nodes + 1))
    radii = knee * np.arcsinh(inner)
    lengths = weights * knee * half * np.sqrt((inner**2 + ratio**2) / (inner**2 + 1))
    weights = lengths * radii * _window(rule, radii**2)
    if is_singular:
        # Round a ring the kernel is c / rho^3 + O(1 / rho). A tiny ring finds c, whose term is then made exact.
        tiny = _INNER_RING * radii[0]
        radii, weights = np.append(radii, tiny), np.append(weights, -(tiny**3) * (1 / end + lengths @ radii**-2))
    offsets = _rings(radii, 2 * pi * (np.arange(rule.spokes) + 0.5) / rule.spokes)
    spare = (0, size - len(offsets))
    weights = np.pad(np.repeat(weights, rule.spokes) * (2 * pi / rule.spokes), spare)
    rings = Nodes(np.pad(offsets, [spare, (0, 0)], mode="edge"), weights, np.zeros(size))
    plain = (abs(grid).max(axis=1) <= cut) - _window(rule, (grid**2).sum(axis=1))
    return joined(rings, Nodes(grid, plain, np.zeros(len(grid))))
