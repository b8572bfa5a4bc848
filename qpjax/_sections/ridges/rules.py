"""The Gauss rule of a panel, and the matrices that act on its values."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import legendre

FEWER = 2  # nodes on a panel in the coarser solve

_FEWER_GRADED = 3  # the same, in the graded rule
_COARSER_SPLIT = 0.8  # of Ewald's time, so that the coarser solve shares none of the errors of its series


class PanelRules(NamedTuple):
    """The *sources* are the nodes, and for light the two ends too: a tangential derivative has a jump at each.

    The coarser rule has the same shapes, with its last nodes unused.
    """

    sources: Float[np.ndarray, " sources"]
    weights: Float[np.ndarray, " sources"]
    is_used: Bool[np.ndarray, " nodes"]
    fit: Float[np.ndarray, "nodes nodes"]  # from values to Legendre coefficients
    derivative: Float[np.ndarray, "sources nodes"]  # by t, of a polynomial that is zero off the panel
    finer: Float[np.ndarray, " fine"]  # twice the nodes, and then the ends of `sources`
    finer_weights: Float[np.ndarray, "fine sources"]
    split: Float[np.ndarray, ""]
    graded: Float[np.ndarray, "2 rule"]  # the nodes and the weights that `near_rule` maps
    wide: Float[np.ndarray, "2 more"]  # the same, for the long times on a long panel


def gauss(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Return the nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _padded_gauss(count: int, unused: int) -> Float[np.ndarray, "2 count"]:
    rule = np.pad(gauss(count - unused), [(0, 0), (0, unused)], "edge")
    return rule * [np.ones(count), np.arange(count) < count - unused]


@lru_cache(maxsize=32)
def panel_rules(count: int, rule: int, has_ends: bool, is_coarse: bool) -> PanelRules:
    used, ends = count - FEWER * is_coarse, np.array([0.0, 1.0])[: 2 * has_ends]
    fewer = _FEWER_GRADED * is_coarse
    (nodes, weights), (finer, finer_weights) = gauss(used), gauss(2 * count)
    fit = np.pad(np.linalg.inv(legendre.legvander(2 * nodes - 1, used - 1)), (0, count - used))
    nodes, weights = np.append(nodes, np.array([0.31, 0.69])[: count - used]), np.pad(weights, (0, count - used))
    values = lambda t: legendre.legvander(2 * t - 1, count - 1) @ fit
    spread = np.zeros((2 * count + len(ends), count + len(ends)))
    spread[: 2 * count, :count], spread[2 * count :, count:] = finer_weights[:, None] * values(finer), np.eye(len(ends))
    return PanelRules(
        sources=np.append(nodes, ends),
        weights=np.append(weights, np.ones_like(ends)),
        is_used=np.arange(count) < used,
        fit=fit,
        derivative=np.vstack(
            [2 * legendre.legval(2 * nodes - 1, legendre.legder(fit)).T, (1 - 2 * ends[:, None]) * values(ends)]
        ),
        finer=np.append(finer, ends),
        finer_weights=spread,
        split=np.array(_COARSER_SPLIT if is_coarse else 1.0),
        graded=_padded_gauss(rule, fewer),
        wide=_padded_gauss(3 * rule // 2, fewer),
    )
