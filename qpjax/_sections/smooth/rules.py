"""The constants of a discretisation, and a coarser set of the same shapes that shows its error.

They are made in NumPy and passed as data, so that one compiled program serves both sets.
"""

from enum import IntEnum
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.series import CosineFit, chebyshev_fit, chebyshev_nodes, cosine_fit, cosine_rates
from qpjax._sections.smooth.quadrature import Nodes, joined, polar_nodes, trapezoid_nodes, window_radius, zeta_nodes
from qpjax._sections.smooth.settings import Coupling, Settings
from qpjax._sections.smooth.stencil import Stencil, stencil_of


class Pairing(IntEnum):
    """What a stencil joins."""

    OWN = 0  # a face and itself
    OWN_OPAQUE = 1
    ACROSS = 2  # the two faces of a layer
    ACROSS_CLOSE = 3
    ACROSS_OPAQUE = 4

    @property
    def is_own(self) -> bool:
        return self < Pairing.ACROSS


def pairings_in(settings: Settings, layer: int) -> list[Pairing]:
    """Return the stencils that a face needs toward a layer."""
    opaque, coupling = settings.opaque[layer], settings.couplings[layer]
    across = Pairing.ACROSS_OPAQUE if opaque else Pairing.ACROSS_CLOSE if coupling == Coupling.CLOSE else Pairing.ACROSS
    return [Pairing.OWN_OPAQUE if opaque else Pairing.OWN] + [across] * (coupling != Coupling.APART)


def stencil_radius(settings: Settings, pairing: Pairing) -> int:
    if pairing in (Pairing.OWN, Pairing.ACROSS):
        return settings.stencil
    assert settings.polar is not None
    reach = window_radius(settings.polar) / settings.subdivision
    cut = settings.cut if pairing == Pairing.ACROSS_CLOSE else settings.opaque_cut
    return max(ceil(max(reach, cut / settings.subdivision)), ceil(reach / 2) + settings.stencil - 1, settings.stencil)


def _nodes(settings: Settings, pairing: Pairing, is_coarse: bool) -> Nodes:
    if pairing == Pairing.ACROSS:
        return trapezoid_nodes(settings.cut)
    if pairing == Pairing.OWN:
        assert settings.zeta is not None
        return joined(trapezoid_nodes(settings.cut), zeta_nodes(settings.zeta, is_coarse))
    assert settings.polar is not None
    radius = settings.cut if pairing == Pairing.ACROSS_CLOSE else settings.opaque_cut
    return polar_nodes(settings.polar, radius, pairing.is_own, is_coarse)


class Rules(NamedTuple):
    shift: Float[ArrayLike, "2"]  # of the grid, in periods
    stencils: dict[Pairing, Stencil]
    split: Float[ArrayLike, ""]  # of Ewald's method
    cosine_fit: CosineFit  # of the table
    chebyshev_fit: Float[Array, "degree degree"]  # from values at the nodes in height to coefficients
    waves: Float[Array, "2*waves degree"]  # the Chebyshev coefficients of each cosine, then of each sine


@lru_cache(maxsize=16)
def rules_of(settings: Settings, pairings: frozenset[Pairing], is_coarse: bool) -> Rules:
    """Return the rules. The coarse ones are a step worse in each respect, and a shifted grid turns their aliases."""
    stencils = {}
    for pairing in sorted(pairings):
        radius, nodes = stencil_radius(settings, pairing), _nodes(settings, pairing, is_coarse)
        stencils[pairing] = stencil_of(nodes, settings, radius, settings.stencil - is_coarse)
    degree, waves = settings.degree, settings.waves
    fit = chebyshev_fit(degree) * (np.arange(degree) < degree - is_coarse * max(degree // 20, 2))[:, None]
    angles = np.outer(cosine_rates(waves), chebyshev_nodes(degree) / 2)
    return Rules(
        shift=is_coarse * np.array([0.5, 0.25]) / settings.counts,
        stencils=stencils,
        split=np.float64(0.85 if is_coarse else 1.0),
        cosine_fit=cosine_fit(waves, waves - is_coarse * max(waves // 20, 2)),
        chebyshev_fit=fit,
        waves=np.vstack([np.cos(angles), np.sin(angles)]) @ fit.T,
    )
