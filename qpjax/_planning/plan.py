"""A few rungs that describe a class of problems, and the settings that serve it.

The formulas are first guesses, from each part's rate of convergence with constants fitted to
measurements. Accuracy never rests on them: every solve estimates its own error.
"""

from dataclasses import dataclass, replace
from math import asinh, ceil, log, log2, pi, sqrt

import numpy as np

from qpjax._core.mesh import nominal_lattice
from qpjax._core.settings import Coupling, Order, Settings
from qpjax._periodize.rayleigh import LID

MOST_DIGITS = 14


def rung(value: float, steps: float, least: float) -> float:
    """Return the first rung at or above `value`, on a ladder that starts at `least` and doubles in `steps`."""
    return least * 2 ** (ceil(steps * log2(max(value / least, 1)) - 1e-9) / steps)


def mode_rung(radius: float) -> float:
    return rung(radius, 5, 2.1)


@dataclass(frozen=True)
class Plan:
    """Lengths are in the solver's unit, and radii in its harmonics."""

    basis: tuple[Order, ...]
    shape: tuple[float, float]
    couplings: tuple[Coupling, ...]
    opaque: tuple[bool, ...]
    digits: int
    modes: float  # radius of the coarser solve's modes
    channels: float  # radius of its Rayleigh orders
    wavenumber: float  # the largest that reaches across the cell
    slope: float
    reach: float  # the largest height between two nodes that see each other
    gap: float  # the narrowest peak that the polar rule meets

    def refined(self) -> "Plan":
        if not self.basis:
            return self  # flat faces have nothing to refine
        modes, channels = (mode_rung(1.1 * radius) for radius in (self.modes, self.channels))
        return replace(self, digits=min(self.digits + 1, MOST_DIGITS), modes=modes, channels=channels)


def _ring(radius: float, shape: tuple[float, float], rank: int) -> float:
    """Return how far the fine solve's disc reaches past the coarser one's."""
    spacing = np.linalg.norm(np.linalg.inv(nominal_lattice(shape)), axis=0)[:rank].min(initial=np.inf)
    return max(float(min(spacing, 2)) + 0.01, 0.14 * radius)


def grid_density(modes: float, digits: int) -> float:
    """Return the nodes a unit length that go with the coarser solve's modes."""
    return 2.5 * modes + 0.4 * digits + 2.2 * min(max(digits - 6, 0), 4)  # past six digits, quadrature lags the modes


def settings_of(plan: Plan) -> Settings:
    digits, k, rank = plan.digits, plan.wavenumber, len(plan.basis)
    decay = (digits + 1) * log(10)
    nearest_copy = np.linalg.norm(nominal_lattice(plan.shape), axis=1).min() * sqrt(1 - _cos(plan.shape) ** 2) / 2
    stretch = sqrt(1 + plan.slope**2) * sqrt((1 + abs(_cos(plan.shape))) / (1 - abs(_cos(plan.shape))))
    angular = decay / log((stretch + 1) / (stretch - 1))  # half the highest angular harmonic that matters
    # Plane waves of higher orders spill past the modes, and would report that as an error of the blocks.
    probes = max(0.3 * plan.modes, 1.6)
    channels = min(max(plan.channels, probes), plan.modes)
    steepness = max(stretch / 1.8, 1)
    far_digits = digits + 0.5
    degree = 1.85 * far_digits + max(0.35 * k + 2.5, 0.82 * k - 0.3)  # of the far field's spherical harmonics
    return Settings(
        basis=plan.basis,
        shape=plan.shape,
        couplings=plan.couplings,
        opaque=plan.opaque,
        modes=plan.modes + _ring(plan.modes, plan.shape, rank),
        coarse_modes=plan.modes,
        channels=channels + _ring(channels, plan.shape, rank),
        coarse_channels=channels,
        probes=min(probes, channels),
        grid=grid_density(plan.modes, digits),
        order=min(2 * (digits // 2) + 5, 13),
        rays=4 * ceil(max(angular / 3, 1.5 + digits / 4)),
        taper=5.5 * max(digits, 3) * grid_density(plan.modes, digits) / plan.modes,
        proxies=ceil(degree**2 / 2),
        wall=ceil(0.55 * degree + 0.5),
        lid=sqrt(k**2 + (2.2 * far_digits / LID) ** 2) / (2 * pi),
        across=ceil(0.85 * k + 1.25 * far_digits - 0.5),
        up=ceil(decay / (2 * asinh(nearest_copy / plan.reach)) + 0.3 * k * plan.reach) + 1,
        window=digits + 4,
        width=(0.2 * digits + 0.5) * steepness**0.5,
        radial=ceil((digits + 0.5) * (4.4 + 0.25 * log(1 + 0.05 / plan.gap)) * steepness**0.7),
        spokes=2 * ceil(max(1.1 * angular, 1.3 * digits + 3)),
    )


def _cos(shape: tuple[float, float]) -> float:
    return shape[0] / float(np.hypot(*shape))
