"""The field that planes send into the slabs: flat faces, and the sides of sections that lie between two planes.

By Green's identity along z, each order in an inner slab is the sum of what its two ends send. In a half-space it is the
outgoing wave.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.trigonometry import cis
from qpjax._orders.physics import SIDES, flat_frame
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.flat.coupled_field import in_coupled_layers
from qpjax._sections.interface import Traces
from qpjax._sections.model import Model
from qpjax._sections.points import Quantity, Query, Values, bloch_phases, curl_scale, if_any, over_chunks, waves_at


def _sent(
    model: Model, query: Query, quantity: Quantity, plane: tuple[Array, Array, Array, Complex[Array, "parts 2 modes"]]
) -> Values:
    """Return what one plane sends into one slab. The `sign` is 1 if that lies above it."""
    (slab, sign, height, traces), cell, layout = plane, model.cell, model.layout
    layer, kappa, reach = jnp.asarray(layout.slabs)[slab], model.plane.kappa, query.reaches[slab]
    orders = orders_in(cell, model.wavenumbers[layer], cell.indices)
    rise = layout.physics.normal_derivative(flat_frame(kappa), model.densities[layer], traces[:, 0], traces[:, 1])
    wave = query.incident[:, None] * cis(-cell.top_beta * height) * (slab == 0) * (np.arange(len(kappa)) == 0)

    def gradient(pair: Complex[Array, "2 cols modes"]) -> Complex[Array, "2 cols 3 modes"]:
        upward = jnp.stack([pair[1], -orders.square * pair[0]])
        return jnp.stack([1j * kappa[:, 0] * pair, 1j * kappa[:, 1] * pair, upward], axis=2)

    scattered = jnp.stack([traces[:, 0] - wave, rise + 1j * cell.top_beta * wave])
    value, rise = quantity.derive(scattered, gradient, curl_scale(cell, model.wavenumbers[layer])).swapaxes(1, 2)
    is_outer = (slab == 0) | (slab == layout.joints)

    def evaluate(fractions: Float[Array, "size 2"], distance: Float[Array, " size"]) -> Complex[Array, "size cols"]:
        waves, distance = waves_at(fractions, cell.indices), distance[:, None]
        source, slope = orders.source(jnp.where(is_outer, 0, distance), reach)
        on_value = jnp.where(is_outer, jnp.exp(1j * orders.beta * distance), -slope)
        return (waves * on_value) @ value - (waves * source) @ jnp.where(is_outer, 0, sign * rise)

    wanted = query.zones == 2 * slab
    distances = jnp.where(wanted, sign * (query.points[..., 2] - height), 0)
    return over_chunks(evaluate, wanted, cell.fractions(query.points), distances, value.shape[-1])


def flat_share(model: Model, traces: Traces, sides: list[Traces | None], query: Query, quantity: Quantity) -> Values:
    """Return the share of the flat faces, which have these `traces`, and of each run's planes."""
    layout, parts = model.layout, model.layout.physics.parts
    total = jnp.zeros((*query.zones.shape, parts * 3**quantity.gradient), complex)
    slabs, faces = [(layout.flat_joints[:, None] + np.arange(2)).ravel()], layout.flat.repeat(2)
    planes = [(model.levels[faces], traces[faces, :parts])] if len(faces) else []
    for section, own in zip(model.sections, sides):
        if own is not None and model.sides:
            slabs.append(section.run.slabs)
            planes.append((model.sides.near[section.run.sides], own))
    every = np.concatenate(slabs)
    if len(chosen := np.flatnonzero(np.isin(every, np.flatnonzero(~np.isin(layout.slabs, layout.coupled))))):

        @jax.checkpoint
        def share(plane: tuple) -> Values:
            sent = partial(_sent, model, query, quantity, plane)
            return if_any(query.zones == 2 * plane[0], total.shape[-1], sent)

        jobs = every[chosen], SIDES[chosen % 2], *(jnp.concatenate(part)[chosen] for part in zip(*planes))
        total = jax.lax.scan(lambda total, plane: (total + share(plane), None), total, jobs)[0]
    if layout.coupled:
        zones, points = query.zones.ravel(), query.points.reshape(-1, 3)
        is_in_slab = (zones % 2 == 0) & (zones < 2 * len(layout.slabs))
        layer = jnp.append(layout.slabs, -1)[jnp.where(is_in_slab, zones // 2, -1)]
        coupled = in_coupled_layers(model, traces, quantity, model.cell.fractions(points), points[:, 2], layer)
        total += coupled.reshape(total.shape)
    return total * bloch_phases(model.cell, query)
