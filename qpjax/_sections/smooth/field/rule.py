"""The numerical settings of a field evaluation, which follow from those of the solve."""

from dataclasses import replace
from functools import lru_cache
from math import ceil, log, pi, sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._orders.modes import nominal_lattice
from qpjax._sections.points import WIDEST_MARGIN
from qpjax._sections.smooth.quadrature import polar_nodes, window_radius
from qpjax._sections.smooth.scales import Scales, fft_size, series_terms, stretch_of
from qpjax._sections.smooth.settings import PolarRule, Settings
from qpjax._sections.smooth.stencil import Stencil, stencil_of

TAYLOR_TERMS = 18  # good to rounding for |k z| < 1.5

_FINER = 1.4  # than the solve's grid


class Rule(NamedTuple):
    """Lengths are in the solver's unit."""

    settings: Settings
    margin: float  # from a curved face's crest to where its Rayleigh series takes over
    taylor_reach: float  # the most that a Taylor series reaches from a face, along the normal

    def taylor_reach_in(self, wavenumber: Complex[Array, "..."]) -> Float[Array, "..."]:
        return jnp.minimum(self.taylor_reach, 0.5 / jnp.abs(jax.lax.stop_gradient(wavenumber)))


@lru_cache(maxsize=4)
def near_rule(settings: Settings) -> Stencil:
    """Return the rule for the sources near a point that lies off the face."""
    assert settings.polar is not None
    reach = max(window_radius(settings.polar), settings.cut) / settings.subdivision
    radius = max(ceil(reach), ceil(reach / 2) + settings.stencil)
    return stencil_of(polar_nodes(settings.polar, settings.cut, False), settings, radius, settings.stencil)


def rule_of(plan: Scales, settings: Settings) -> Rule:
    """Return a rule whose own error is below that of the traces.

    Derivatives of the field have wider spectra than the traces, so there are more modes and nodes
    than in the solve. The polar rule is finer too: on a slope the kernel's peak is narrow, and lies
    to one side of the target.
    """
    digits, stretch, modes = plan.digits, stretch_of(plan), 1.2 * settings.modes
    first, second = (fft_size(_FINER * n) if n > 1 else 1 for n in settings.counts)
    grid_step = float(np.linalg.norm(nominal_lattice(plan.shape)[0])) / first
    step, margin = grid_step / settings.subdivision, min(0.15 * digits / settings.modes, WIDEST_MARGIN)
    cut = max(settings.cut + 2, ceil(settings.opaque_cut * first / settings.counts[0]))
    decaying = sqrt(4 * pi * modes * plan.half * digits * log(10))  # the polynomials that the last order's wave needs
    finer = replace(
        settings,
        modes=modes,
        counts=(first, second),
        stencil=settings.stencil + 2,
        cut=cut,
        band=0.6,
        degree=ceil(max(decaying, 1.1 * plan.vertical * plan.half) + digits / 2 + 4),
        waves=series_terms(digits, plan.vertical, plan.half + margin / 2 + step, (cut + 1) * step) + 2,
        polar=PolarRule(
            flatness=digits + 3,
            width=(0.9 + 0.06 * digits) * stretch**0.75 + 0.2,
            peak=min(0.35, plan.peak / (6 * step) if any(settings.opaque) else 1),
            radial=ceil((2.4 * digits + 6) * stretch**0.8),
            spokes=4 * ceil((0.7 * digits + 1.5) * stretch),
        ),
    )
    return Rule(finer, margin, 0.45 * grid_step)
