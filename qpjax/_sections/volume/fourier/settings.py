"""The static numbers of a discretisation by Fourier modes, and the rules that follow from them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float
from numpy.polynomial import legendre

from qpjax._orders.modes import Modes
from qpjax._sections.volume.fourier.mirrors import Mirror

_COARSER = 0.62  # the coarser solve's radius, over the first's
_PENALTY = 0.3  # on the projector's roughness
_STAIRCASES = 0.22, 0.25  # They differ, so that the estimate covers what this model of a staircase leaves.
_DAMPING = 3.0  # of the last modes in a metal, where the series of 1 / k^2 passes zero and so has false resonances


class Outlines(NamedTuple):
    """How the pillars of one layer are integrated."""

    sides: int  # of an ellipse
    panels: tuple[tuple[int, ...], ...]  # on each edge of each pillar
    rings: int  # of cells, in which copies are sought
    neighbours: int  # that may overlap each pillar


@dataclass(frozen=True)
class FourierSettings:
    modes: Modes
    patterned: tuple[int, ...]
    outlines: tuple[Outlines | None, ...]  # none for a layer of pixels
    levels: int  # polynomials in height
    is_tapered: bool
    is_indefinite: bool  # as in a good metal
    factored: int  # the modes that the preconditioner couples
    mirrors: tuple[Mirror, ...]
    vectors: int

    @property
    def normals(self) -> int:
        """The parts of the normal that are not zero."""
        return 2 + self.is_tapered

    @property
    def counts(self) -> tuple[int, int]:
        """With three points for each mode of the radius, what aliasing is left is far below the error of the modes."""
        lasts = abs(self.modes.indices).max(axis=0).tolist()
        first, second = (scipy.fft.next_fast_len(3 * last + 1, real=True) for last in lasts)
        return first, second


class Variant(NamedTuple):
    """What differs in the coarser solve. The polynomials in height are orthonormal, and so are their slopes."""

    kept: Bool[np.ndarray, " modes"]
    radius: Float[np.ndarray, ""]  # in kappa
    penalty: Float[np.ndarray, ""]
    staircase: Float[np.ndarray, ""]  # the share of the other rule on a slanting wall of pixels, for each radian
    damping: Float[np.ndarray, " modes"]  # of d
    is_used: Bool[np.ndarray, " levels"]
    rates: Float[np.ndarray, " levels"]  # the size of each one's slope, in a layer of unit thickness
    lids: Float[np.ndarray, "2 levels"]  # their values on top and at the bottom
    heights: Float[np.ndarray, " nodes"]  # Gauss's, from 0 to 1
    values: Float[np.ndarray, "nodes levels"]  # there, times the root of the weight
    slopes: Float[np.ndarray, "nodes levels"]  # the same of the slopes over the rates, in which Ez is expanded


@lru_cache(maxsize=16)
def variant_for(settings: FourierSettings, is_coarse: bool) -> Variant:
    count, radius = settings.levels - 2 * is_coarse, settings.modes.radius * (_COARSER if is_coarse else 1)
    (x, weights), scales = legendre.leggauss(count), np.sqrt(2 * np.arange(count) + 1)
    roots = np.sqrt(weights / 2)[:, None]
    slopes = 2 * roots * legendre.legval(x, legendre.legder(np.diag(scales))).T
    squares, columns = np.linalg.eigh(slopes.T @ slopes)
    columns *= np.sign(scales @ columns)
    rates = np.sqrt(np.append(0, squares[1:]))
    padded = lambda array: np.pad(array, (0, settings.levels - count))
    return Variant(
        kept=settings.modes.radii <= radius + 1e-9,
        radius=np.array(2 * np.pi * radius),
        penalty=np.array(_PENALTY),
        staircase=np.array(_STAIRCASES[is_coarse]),
        damping=_DAMPING * settings.is_indefinite * np.minimum(settings.modes.radii / radius, 1) ** 8,
        is_used=padded(np.ones(count, bool)),
        rates=padded(rates),
        lids=padded(np.array([scales, scales * (-1.0) ** np.arange(count)]) @ columns)[:2],
        heights=padded((x + 1) / 2),
        values=padded(roots * legendre.legvander(x, count - 1) * scales @ columns),
        slopes=padded(slopes @ columns / np.append(np.inf, rates[1:])),
    )
