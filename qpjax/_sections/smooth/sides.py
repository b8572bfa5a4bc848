"""A *side* is a curved face as one of its two layers sees it. Here is what its potentials are made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._numerics import fourier
from qpjax._numerics.series import CosineFit, cosine_samples
from qpjax._sections.smooth.ewald import far_table
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.relief import Face, spectrum_of
from qpjax._sections.smooth.rules import Pairing, Rules
from qpjax._sections.smooth.stencil import Weights, near_weights


class Side(NamedTuple):
    """Functions of height are expanded over a *slab* that holds the face. Faces that overlap share one."""

    face: Face
    sign: Float[Array, "*sides"]  # 1 if the layer lies above the face, and else -1
    wavenumber: Complex[Array, "*sides"]
    is_opaque: Bool[Array, "*sides"]
    overlaps: Bool[Array, "*sides"]  # whether it is joined node by node to the face across the layer
    centre: Float[Array, "*sides"]  # of the slab
    half: Float[Array, "*sides"]  # half its thickness
    crest: Float[Array, "*sides"]  # how far the face reaches from the centre into the layer
    reach: Float[Array, "*sides"]  # an order grazes if |beta| reach < 1


def table_of(
    cell: Grid, fit: CosineFit, side: Side, split: Float[ArrayLike, ""] = 1.0
) -> Complex[Array, "waves first second"]:
    """Return the far table as a sum of cosines in (z - z') / (the slab's thickness). An opaque layer has none."""
    distances, settings = 2 * side.half * cosine_samples(cell.settings.waves), cell.settings
    k = jnp.where(side.is_opaque, 1j, side.wavenumber)
    return fit(far_table(cell, k, distances, side.reach, settings.cut, split)) * ~side.is_opaque


def weights_of(cell: Grid, rules: Rules, pairing: Pairing, target: Side, source: Side) -> Weights:
    """Return the stencil's weights, for sources on one side and targets on the same or on that across the layer."""
    spectrum, gap = spectrum_of(cell, source.face, cell.counts), None
    if not pairing.is_own:
        difference = Face(*(a - b for a, b in zip(target.face, source.face)))
        gap = difference.mean + fourier.sample(cell.orders, difference.coefficients, *fourier.grid(cell.counts))
    weights = near_weights(cell, rules.stencils[pairing], target.wavenumber, spectrum, gap)
    return weights if pairing.is_own else weights * target.overlaps
