"""The rules on pillars that a resolution takes for granted: that they stay apart, and have no critical edge."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from qpjax._problem.footprints import footprints_of, gaps_between
from qpjax._problem.pillar import Pillar
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wedges import LEAST_EXPONENT, Wedges, has_exponent_below


def are_apart(stack: Stack, layer: int) -> Rule:
    pillars = [pillar for pillar in stack._pillars if pillar.layer == layer]
    message = (
        f"Pillars of layer {layer} touch each other or their copies, but the resolution was chosen for pillars that "
        "are apart. Call choose_resolution on this stack."
    )
    return Rule(
        (pillars, stack.lattice),
        lambda pair: gaps_between(footprints_of(pair[0]), pair[1]).min() > 0,
        lambda *_: message,
    )


def _edges(stack: Stack, stacked: Sequence[tuple[int, int]]) -> Int[np.ndarray, "edges 5"]:
    """Return the medium in each quarter round each edge, and the pillar whose edge it is."""
    pillars, layers = stack._pillars, len(stack.densities)
    first, edges = layers + len(stack._rods), []
    for j, pillar in enumerate(pillars):
        own, host = first + j, pillar.layer
        if pillar.rectangle is not None or pillar.points is not None:
            edges.append((own, host, host, host, j))
        for beyond in (host - 1, host + 1)[: 1 + (host + 1 < layers)]:
            others = [first + sum(pair) - j for pair in stacked if j in pair and pillars[sum(pair) - j].layer == beyond]
            edges.append((own, host, beyond, (*others, beyond)[0], j))
    return np.array(edges)


def has_no_critical_edge(stack: Stack, stacked: Sequence[tuple[int, int]]) -> Rule:
    """Return the rule for upright walls. The `stacked` pillars have one outline."""
    edges = _edges(stack, stacked)
    quarters, which = np.unique(edges[:, :4], axis=0, return_index=True)

    def holds(k: Complex[Array, " media"]) -> Bool[Array, " edges"]:
        if isinstance(k, np.ndarray) and (k.real > k.imag).all():
            return np.ones(len(quarters), bool)
        wedges = Wedges(
            np.full(quarters.shape, np.pi / 2) + 0 * k.real[0], k[quarters] ** 2, *np.zeros((2, len(quarters)), bool)
        )
        return ~has_exponent_below(wedges, LEAST_EXPONENT)

    def explain(k: Complex[np.ndarray, " media"], entry: int) -> str:
        index = [j for j, part in enumerate(stack.inclusions) if isinstance(part, Pillar)][edges[which[entry], 4]]
        ratios = k[quarters[entry]] ** 2
        return (
            f"An edge of inclusion {index} is in the critical range: a permittivity there is "
            f"{ratios[ratios.real.argmin()] / ratios.real.max():.3g} times its neighbour's. The field at such a metal "
            "edge has no limit, and the answer depends on how the real edge is rounded. Give the metal more loss, or "
            "change the wavelength or the media round it."
        )

    return Rule(stack._every_wavenumber, holds, explain)
