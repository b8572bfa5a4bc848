"""A few numbers that describe a class of problems, and the settings that serve it.

The formulas are first guesses, from each part's rate of convergence with constants fitted to
measurements. Accuracy never rests on them: every solve estimates its own error.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import asinh, ceil, hypot, inf, log, log10, pi, sqrt

import numpy as np

from qpjax._numerics.programs import Effort
from qpjax._orders.modes import Order, nominal_lattice
from qpjax._sections.smooth.cost import Workload, seconds_for, steps_for, unknowns_per_face
from qpjax._sections.smooth.geometry import LEAST_HALF
from qpjax._sections.smooth.quadrature import window_radius
from qpjax._sections.smooth.settings import Coupling, PolarRule, Settings, ZetaRule

_MOST_FACTORED = 2500  # unknowns of a face in the block LU
_MOST_VECTORS = 400
_WIDEST_CUT = 1.7  # of an opaque layer's stencil, over the polar rule's window


@dataclass(frozen=True)
class Scales:
    """Lengths are in the solver's unit, and radii in its harmonics."""

    basis: tuple[Order, ...]
    shape: tuple[float, float]
    couplings: tuple[Coupling, ...]
    opaque: tuple[bool, ...]
    workload: Workload
    digits: int
    modes: float = 0.0  # radius of those that the traces need
    ring: float = 0.0  # width of the ring beyond, which the estimate of the error takes away
    wavenumber: float = 0.0  # the largest in size, of a layer that is not opaque
    opaque_wavenumber: float = 0.0  # the largest in size, of those that are
    absorption: float = inf  # the least imaginary part, of those that are
    bloch: float = 0.0  # the length of the Bloch vector
    vertical: float = 0.0  # the largest rate at which a wave that matters changes with height
    slope: float = 0.0
    half: float = 0.0  # half the thickness of the deepest slab
    peak: float = 0.0  # the narrowest that the polar rule meets
    is_shared: bool = False  # whether the numbers were rounded up, so that many problems share a compilation
    effort: Effort = Effort.FULL


def fft_size(least: float) -> int:
    """Return the first even number from `least` that has no prime factor above 7. On a tiny grid any will do."""
    size = max(2 * ceil(least / 2 - 1e-9), 4)
    while size > 26 and 210**30 % size:
        size += 2
    return size


def grid_density(radius: float, digits: int) -> float:
    """Return the grid nodes in a unit length that go with modes out to `radius`."""
    return (2.4 + 0.17 * min(max(digits - 6, 0), 5)) * radius + 0.5 * digits


def resolved_phase(digits: int) -> float:
    """Return the phase that the fastest wave may gain in a quadrature step, for the zeta series to serve."""
    return 3.3 * 10 ** (-digits / 11)


def _grid(plan: Scales) -> tuple[tuple[int, int], int]:
    """Return the nodes along each lattice vector, and the quadrature steps in a grid step."""
    lengths = np.linalg.norm(nominal_lattice(plan.shape), axis=1)
    density = grid_density(plan.modes + plan.ring, plan.digits) * max(stretch_of(plan) / 1.7, 1) ** 0.3
    density *= 1.3 if len(plan.basis) == 1 else 1  # nodes along one line cost next to nothing
    resolving = max(plan.wavenumber, 0.6 * (plan.wavenumber + plan.bloch)) / resolved_phase(plan.digits)
    # A gentle face may have a grid that follows only its traces, with a finer quadrature between the nodes.
    subdivision = 1 if resolving < 1.5 * density else max(min(ceil(resolving / density), int(1 / plan.slope)), 1)
    first, second = (fft_size(max(density, resolving / subdivision) * length) for length in lengths)
    return (first, second if len(plan.basis) == 2 else 1), subdivision


def stretch_of(plan: Scales) -> float:
    """Return the most that a face and a skew cell together distort a small circle of the grid."""
    skew = abs(plan.shape[0]) / hypot(*plan.shape)
    return hypot(1, plan.slope) * sqrt((1 + skew) / (1 - skew))


def polar_rule(digits: int, stretch: float, peak: float) -> PolarRule:
    """Return the rule for a peak that is this many quadrature steps wide."""
    steepness = max(stretch / 1.8, 1)
    return PolarRule(
        flatness=digits + 4,
        width=(0.2 * digits + 0.55) * steepness**0.5,
        peak=peak,
        radial=ceil((digits + 0.5) * (4.8 + 0.25 * log(1 + 1.5 / peak)) * steepness**0.7),
        spokes=2 * ceil(max(1.1 * _angular(digits, stretch), 1.3 * digits + 3) + 1),
    )


def _angular(digits: int, stretch: float) -> float:
    """Return half the highest angular harmonic of a kernel that matters."""
    return (digits + 1) * log(10) / log((stretch + 1) / max(stretch - 1, 1e-3))


def series_terms(digits: float, vertical: float, half: float, cut_length: float) -> int:
    """Return the polynomials that the far table needs. It is singular where the height is i times `cut_length`."""
    decay, phase = digits * log(10), vertical * half
    singular = max(decay - 1.6, 4) / min(1.4 * asinh(cut_length / half), 1.5) + min(phase, 4 + 0.95 * (phase - 4))
    return ceil(max(singular, phase + (0.85 if phase < 6 else 0.7) * (decay + 2) ** (2 / 3) * phase ** (1 / 3)))


def residual_of(plan: Scales) -> float:
    """Return where GMRES may stop. That is a norm over all orders, so where many are open each has a small part."""
    share = 0.005 if len(plan.basis) == 1 else min(max(0.006 * (plan.wavenumber / (2 * pi)) ** 2, 0.02), 1.2)
    return max(10.0**-plan.digits * share, 2e-14)


def _discretisation(plan: Scales) -> Settings:
    digits, (counts, subdivision), stretch = plan.digits, _grid(plan), stretch_of(plan)
    grid_step = float(np.linalg.norm(nominal_lattice(plan.shape)[0])) / counts[0]
    has_polar, is_ridge = any(plan.opaque) or Coupling.CLOSE in plan.couplings, len(plan.basis) == 1
    step, stencil = (
        grid_step / subdivision,
        max(digits // 2 + 2 + has_polar, 4 + (plan.wavenumber * grid_step > 0.9)) + 2 * is_ridge,
    )
    polar = polar_rule(digits, stretch, plan.peak / step)
    opaque_cut = ceil((digits + 1) * log(10) / (plan.absorption * step))
    is_resolved = plan.opaque_wavenumber * step <= resolved_phase(digits)
    if any(plan.opaque) and (is_resolved or opaque_cut > _WIDEST_CUT * window_radius(polar)):
        # On a grid this fine, the opaque layers are better solved like any other.
        k, clear = plan.opaque_wavenumber, (False,) * len(plan.opaque)
        return _discretisation(
            replace(plan, opaque=clear, wavenumber=max(plan.wavenumber, k), vertical=max(plan.vertical, k))
        )
    cut = max(stencil, min(2 * stencil, stencil * subdivision // 2))
    summed = digits + 0.7 * log10(plan.workload.curved)  # the faces' errors add up
    needed = series_terms(summed, plan.vertical, max(plan.half, LEAST_HALF * step), (cut + 1) * step)
    degree = needed + max(needed // 19, 2) + 3 * is_ridge + 2 * any(plan.couplings)
    return Settings(
        basis=plan.basis,
        shape=plan.shape,
        couplings=plan.couplings,
        opaque=plan.opaque,
        digits=digits + 1,
        modes=plan.modes + plan.ring,
        ring=plan.ring,
        counts=counts,
        subdivision=subdivision,
        stencil=stencil,
        cut=cut,
        opaque_cut=max(opaque_cut, int(window_radius(polar))) * any(plan.opaque),
        band=round(min(0.25 + 0.45 * min(plan.wavenumber, pi * plan.modes) * grid_step, 0.9), 2),
        degree=degree,
        waves=max(ceil(0.8 * degree + 1), 2 * digits + 3) + 2 * is_ridge,
        zeta=ZetaRule(
            order=11 if digits < 6 else 13,
            rays=4 * ceil(max(_angular(digits, stretch) / 2.4, 1.5 + digits / 4) + 0.5),
            taper=16 * min(max(digits, 4), 11),
            reach=min(max(0.3 * digits - 1.6, 0.8), 1.7),  # further out, the samples magnify rounding less
        ),
        polar=polar if has_polar else None,
        effort=plan.effort,
    )


@lru_cache(maxsize=256)
def settings_of(plan: Scales) -> Settings:
    """Return the settings, with the preconditioner that should be the quickest."""
    plain, work, gained = _discretisation(plan), plan.workload, -log10(residual_of(plan))
    open_radius = (plan.wavenumber + plan.bloch) / (2 * pi)
    choices = [replace(plain, factored=radius) for radius in (0.0, min(open_radius + 1.5, plain.modes), plain.modes)]
    choices = [one for one in choices if unknowns_per_face(one, work, one.factored) <= _MOST_FACTORED]
    # A shared plan is for a few solves, which also wait for the block LU to compile.
    best = min(choices, key=lambda one: seconds_for(one, work, gained) + plan.is_shared * 1.5 * (one.factored > 0))
    size = work.curved * unknowns_per_face(best, work, best.modes)
    return replace(
        best, vectors=min(max(3 * ceil(steps_for(best, work, gained)), min(2**22 // size, 200), 40), _MOST_VECTORS)
    )
