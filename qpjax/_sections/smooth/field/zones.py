"""What one side of a face gives to the field, by three rules for three distances.

By Green's theorem the field in a layer is the sum over its faces of D tau + S sigma, where the densities are the
traces with a sign. In an inner layer the kernel is the periodised source of `Orders.source`, and in a half-space its
grazing orders are made outgoing. Each function here prepares one rule, and returns it as a function of a chunk of
points. Bloch's phase is left out throughout.
"""

from collections.abc import Callable
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._numerics.kernels import vertical_kernels
from qpjax._numerics.linalg import matmul, real_matmul
from qpjax._numerics.series import chebyshev_fit, cosine_fit, cosine_sums
from qpjax._numerics.spectra import fft_orders, to_modes
from qpjax._orders.cell import combine
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.points import waves_at
from qpjax._sections.smooth.field.derivatives import Nodal, ZDerivatives
from qpjax._sections.smooth.field.rule import Rule, near_rule
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.potentials import expansion_of, moments_of
from qpjax._sections.smooth.relief import spectrum_of
from qpjax._sections.smooth.sides import Side, table_of
from qpjax._sections.smooth.stencil import by_offset_of

# From places in the cell, and heights above the centre of the face's slab, to the field.
Evaluator = Callable[[Float[Array, "size 2"], Float[Array, " size"]], Complex[Array, "size cols"]]
Moments = Complex[Array, "2 modes cols"]

_PAIRS = 2**19  # of a point and a node, in work at once


def side_moments(cell: Grid, side: Side, sources: tuple[Nodal, Nodal]) -> Moments:
    """Return the moments of the sources against each order's channels."""
    expansion = expansion_of(cell, chebyshev_fit(cell.settings.degree), side)
    return jnp.stack(moments_of(cell, expansion, *sources)).swapaxes(1, 2)


def rayleigh(cell: Grid, side: Side, is_half_space: Bool[Array, ""], moments: Moments) -> Evaluator:
    """Return the face's share beyond its crest, as a sum of orders."""
    orders = orders_in(cell, side.wavenumber, cell.indices)
    gamma, origins = orders.gamma(side.reach), jnp.where(orders.grazes(side.reach), 0, side.crest)

    def outgoing(waves: Complex[Array, "size modes"], distance: Float[Array, "size modes"]) -> Array:
        return (waves * jnp.exp(1j * orders.beta * distance) * (1j / (orders.beta + gamma))) @ moments[0]

    def bounded(waves: Complex[Array, "size modes"], distance: Float[Array, "size modes"]) -> Array:
        # Under vmap both branches run, and a half-space's grazing orders must not overflow in this one.
        source, slope = orders.source(jnp.where(is_half_space, 0, distance), side.reach)
        return (waves * source) @ (moments[0] + 1j * gamma[:, None] * moments[1]) - (waves * slope) @ moments[1]

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        waves = waves_at(fractions, cell.indices)
        return jax.lax.cond(is_half_space, outgoing, bounded, waves, side.sign * height[:, None] - origins)

    return evaluate


def _heights(cell: Grid, side: Side, fractions: Float[Array, "size 2"], offsets: Float[Array, "nodes 2"]) -> Array:
    """Return the face's height above its slab's centre, at some offsets from each point. Both are in periods."""
    harmonics = np.array(cell.harmonics)
    terms = waves_at(fractions, harmonics) * side.face.coefficients
    return (terms @ waves_at(offsets, harmonics).T).real + (side.face.mean - side.centre)


def quadrature(cell: Grid, rule: Rule, side: Side, sources: tuple[Nodal, Nodal], moments: Moments) -> Evaluator:
    """Return the face's share at points beyond its Taylor series. The `moments` are those of a half-space, or zero.

    The grid of sources is centred on each point, so that one table of the periodised source serves them all. The polar
    rule takes the kernel's peak.
    """
    settings, counts, k = cell.settings, cell.counts, side.wavenumber
    stencil, half = near_rule(settings), 1.02 * side.half + rule.margin / 2
    table = table_of(cell, cosine_fit(settings.waves, settings.waves), side._replace(half=half))
    table, spectrum = jnp.fft.fft2(table, norm="forward"), spectrum_of(cell, side.face, counts)
    spectra = jnp.fft.fft2(jnp.stack([sources[0], -sources[1]])).reshape(2, len(sources[0]), -1)
    offsets, grid_orders = combine(stencil.offsets, cell.steps), fft_orders(counts).reshape(-1, 2)
    phases = cell.weight * jnp.exp(1j * offsets @ cell.bloch)

    orders = orders_in(cell, k, cell.indices)
    strength = jnp.where(orders.grazes(side.reach), 1j / (orders.beta + orders.gamma(side.reach)), 0)
    returned = jnp.stack([strength[:, None] * moments[0] - moments[1] / 2, -moments[0] / 2])

    @jax.checkpoint
    def at_points(job: tuple[Float[Array, "points 2"], Float[Array, " points"]]) -> Complex[Array, "points cols"]:
        fractions, height = job
        shifts = waves_at(fractions, grid_orders)
        surface = jnp.fft.ifft2(shifts.reshape(-1, *counts) * spectrum).real + (side.face.mean - side.centre)
        far = cosine_sums(table[:, None], (height[:, None, None] - surface) / (2 * half))
        dz = height[:, None] - _heights(
            cell, side, fractions, stencil.offsets / (settings.subdivision * cell.divisions)
        )
        near = jnp.stack(vertical_kernels(k, (offsets**2).sum(axis=1), dz)[:2]) * phases
        near = real_matmul(stencil.spread.reshape(-1, len(offsets)), jnp.moveaxis(near, -1, 0))
        kernels = jnp.stack([far[0], far[1] / (2 * half)]) + by_offset_of(
            near.reshape(*stencil.spread.shape[:2], 2, -1), counts
        )
        summed = jnp.einsum("apm,acm->pc", jnp.fft.ifft2(kernels).reshape(2, *shifts.shape) * shifts, spectra)
        outward = side.sign * height[:, None]
        channels = jnp.stack(orders.channels(outward, outward, side.reach)[0])  # only those of grazing orders count
        return summed + jnp.einsum("apm,amc->pc", channels * waves_at(fractions, cell.indices), returned)

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        size = len(height)
        group = max(n for n in range(1, size + 1) if size % n == 0 and (n == 1 or n * len(grid_orders) <= _PAIRS))
        return jax.lax.map(at_points, (fractions.reshape(-1, group, 2), height.reshape(-1, group))).reshape(size, -1)

    return evaluate


def taylor(cell: Grid, side: Side, series: ZDerivatives) -> Evaluator:
    """Return the whole field, and not the face's share alone, at points next to the face."""
    terms, cols = series.shape[:2]
    factorials = np.array([float(factorial(n)) for n in range(terms)])
    modal = (to_modes(series, cell.indices) / factorials[:, None, None]).reshape(terms * cols, -1).T

    def evaluate(fractions: Float[Array, "size 2"], height: Float[Array, " size"]) -> Array:
        gap = height[:, None] - _heights(cell, side, fractions, jnp.zeros((1, 2)))
        coefficients = matmul(waves_at(fractions, cell.indices), modal).reshape(-1, terms, cols)
        total = coefficients[:, -1]
        for n in reversed(range(terms - 1)):
            total = total * gap + coefficients[:, n]
        return total

    return evaluate
