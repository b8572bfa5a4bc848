"""The lattice sums Z(s, l) that weigh the zeta correction."""

from functools import cache
from math import erfc, exp, gamma, pi, sqrt

import numpy as np


def _upper_gamma_ratio(a: float, x: float) -> float:
    """Return Gamma(a, x) / Gamma(a) for half an odd integer a, by recurrence from a = 1/2."""
    total = erfc(sqrt(x))
    if a > 0:
        return total + exp(-x) * sum(x**b / gamma(b + 1) for b in np.arange(0.5, a - 0.5))
    return total - exp(-x) * sum(x**b / gamma(b + 1) for b in np.arange(a, 0))


@cache
def lattice_sum(power: int, harmonic: int) -> float:
    """Return Z(s, l), the sum of |j|^s exp(i l theta_j) over the nonzero integer points, continued analytically.

    s is `power`, odd, and l is `harmonic`, a multiple of 4. Riemann's splitting turns the sum into
    two that converge like Gaussians, one on the lattice and one on its dual, which is the same lattice.
    """
    a, b = (harmonic - power) / 2, (harmonic + power) / 2 + 1
    dual = pi ** (a - b) * gamma(b) / gamma(a)
    reach = int(sqrt((2 * max(a, b) + 45) / pi)) + 1
    total = pi**a / gamma(a) * (1 / (a - 1) - 1 / a) if harmonic == 0 else 0.0
    for m in range(1, reach + 1):  # one quadrant of four
        for n in range(int(sqrt(reach**2 - m * m)) + 1):
            radius, x = sqrt(m * m + n * n), pi * (m * m + n * n)
            radial = radius**power * _upper_gamma_ratio(a, x) + dual * radius ** (-power - 2) * _upper_gamma_ratio(b, x)
            total += 4 * np.cos(harmonic * np.arctan2(n, m)) * radial
    return float(total)
