"""The numerical settings of a field evaluation, which follow from those of the solve."""

from dataclasses import replace
from math import ceil, hypot
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from qpjax._core.settings import Settings
from qpjax._resolution import Resolution

TAYLOR_TERMS = 18  # good to rounding for |k z| < 1.5


class Rule(NamedTuple):
    """Lengths are in the solver's unit."""

    settings: Settings
    margin: float  # from a curved face's crest to where its Rayleigh series takes over
    skin: float  # the most that a Taylor series reaches from a face, along the normal

    def skin_in(self, wavenumber: Complex[Array, "..."]) -> Float[Array, "..."]:
        return jnp.minimum(self.skin, 0.5 / jnp.abs(jax.lax.stop_gradient(wavenumber)))


def rule_of(resolution: Resolution) -> Rule:
    """Return a rule whose own error is below that of the traces.

    Derivatives of the field have wider spectra than the traces, so there are more modes and nodes
    than in the solve. The polar rule is finer too: on a slope the kernel's peak is narrow, and lies
    to one side of the target.
    """
    settings, plan = resolution._settings, resolution._plan
    if not settings.basis:
        return Rule(settings, 0.0, 0.0)
    digits, grid = plan.digits, 1.3 * settings.grid
    skew = abs(settings.shape[0]) / hypot(*settings.shape)
    stretch = hypot(1, plan.slope) * ((1 + skew) / (1 - skew)) ** 0.5
    margin = min(0.15 * digits / settings.modes, 0.1)
    finer = replace(
        settings,
        modes=1.2 * settings.modes,
        grid=grid,
        up=ceil(settings.up * (1 + margin / plan.reach)),
        window=digits + 3,
        width=(0.9 + 0.06 * digits) * stretch**0.75 + 0.2,
        radial=ceil((2.4 * digits + 6) * stretch**0.8),
        spokes=4 * ceil((0.7 * digits + 1.5) * stretch),
    )
    return Rule(finer, margin, 0.4 / grid)
