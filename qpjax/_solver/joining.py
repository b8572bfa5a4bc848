"""The joining of sections, order by order.

Each end of a span (see `Layout`) sends waves into it, and the span's *links* give those that arrive at each end. The
ports send the excitation, and what arrives at them is the amplitude that users see. Each end sets a condition,
which `flat` carries through the span.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._bie.orders import Orders, orders_in
from qpjax._numerics.linalg import inverse, matmul
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._solver.coupled import shear_scale
from qpjax._solver.layout import Layout
from qpjax._solver.model import SIDES, Model
from qpjax._solver.physics import Matrix
from qpjax._solver.sections.flat import Condition, Crossing, crossing_of, either, with_shear

Excitation = Complex[Array, "*batch ports parts modes"]  # what each port sends: u, or for light H
Traces = Complex[Array, "faces parts 2 modes"]  # the value and the flux

_ONE_ROUNDING = 2e-8  # beta / k, one rounding of k away from an anomaly


class Spans(NamedTuple):
    links: Complex[Array, "ends 2 parts parts modes"]  # from what the end itself sends, and from what the other does
    traces: Complex[Array, "flat 2 2 rows parts modes"]  # of each flat face, from the ends above and below

    def of_sides(self, layout: Layout) -> Complex[Array, "sides 2 parts parts modes"]:
        """Return the links of the sides, with none from an incoherent layer, across which no neighbour is seen."""
        is_cut = np.isin(layout.side_ends ^ 1, layout.port_ends[1:-1])
        return self.links[layout.side_ends] * ~(is_cut[:, None] & [False, True])[..., None, None, None]


class Outputs(NamedTuple):
    amplitudes: Complex[Array, "ports parts modes"]  # that leave: u, or for light E
    sent: Complex[Array, "ends parts modes"]  # by each end into its span


class Ports(NamedTuple):
    beta: Complex[Array, "ports modes"]
    heights: Float[Array, "ports modes"]  # at which the amplitudes are given
    outermost: Float[Array, " ports"]  # the heights of the orders that do not graze


def planes_of(model: Model, orders: Orders | None) -> Float[Array, "joints 2 modes"]:
    """Return the height from which each order's waves are measured, above and below each joint."""
    layout, sides, cuts = model.layout, model.sides, model.layout.cuts
    shape = (len(layout.flat) + len(layout.breaks), 2, orders.beta.shape[1] if orders else 1)
    planes = jnp.zeros(shape).at[layout.flat_joints].set(model.faces.mean[layout.flat, None, None])
    if layout.sections:
        grazes = pick(orders, layout.side_layers).grazes(sides.reach[:, None]) if orders else False
        curved = sides.centre[:, None] + jnp.where(grazes, 0, (sides.sign * sides.crest)[:, None])
        planes = planes.at[layout.section_joints].set(curved.reshape(-1, *shape[1:]))
    return planes.at[cuts].set(jnp.stack([planes[cuts - 1, 1], planes[cuts + 1, 0]], axis=1)) if len(cuts) else planes


def ports_of(model: Model) -> Ports:
    layout, orders = model.layout, orders_in(model.cell, model.wavenumbers[:, None], model.cell.mesh.modes)
    joints, is_under = np.array([0, *layout.cuts.repeat(2), -1]), np.array([0, *[0, 1] * len(layout.cuts), 1])
    heights, outermost = (planes_of(model, some)[joints, is_under] for some in (orders, None))
    return Ports(orders.beta[layout.port_layers], heights, outermost[:, 0])


def _outer_beta(model: Model, beta: Complex[Array, "ports modes"]) -> Complex[Array, "ports modes"]:
    """Return beta for the waves that leave the stack.

    If all layers share a wavenumber, a grazing wave may exist with no source, and the problem is not unique at an
    anomaly. Its limit is what one rounding of the input gives. If nothing scatters at all, the order is empty, and
    any beta leaves it so.
    """
    layout, (k, densities) = model.layout, stop_gradient((model.wavenumbers, model.densities))
    is_matched = jnp.all(jnp.abs(k - k[0]) <= 1e-15 * k[0].real)
    is_empty = jnp.all(jnp.abs(densities - 1) <= 1e-15) & (not (layout.is_wall[layout.curved].any() or layout.rods))
    return jnp.where(is_matched & (beta == 0), k[0] * jnp.where(is_empty, 1, _ONE_ROUNDING), beta)


def _end_states(model: Model, orders: Orders, a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    """Return U and V of the waves that each end sends, and on the same first axis those of the waves that arrive."""
    layout, physics, top = model.layout, model.layout.physics, model.cell.top_wavenumber
    layers, outer = layout.slabs[layout.end_slabs], layout.port_layers
    gamma = orders.beta[layers]
    if layout.sections:
        gamma = gamma.at[layout.side_ends].set(pick(orders, layout.side_layers).gamma(model.sides.reach[:, None]))
    slopes = gamma * (SIDES[:, None] * np.tile(-SIDES, len(layers) // 2))[..., None]
    u, v = physics.state(model.plane, model.densities[layers, None], slopes)
    if model.cross_section:
        sides = layout.side_ends
        on_ridges = physics.ridge_state(model.plane, model.densities[layers[sides], None], slopes[:, sides])
        u, v = (part.at[:, sides].set(new) for part, new in zip((u, v), on_ridges))
    # These waves leave through a port. They stay independent at an anomaly, and regular at zero permittivity.
    beta, identity = _outer_beta(model, orders.beta[outer])[..., None, None], np.eye(physics.parts)
    outer_u = a[outer] + identity * beta / top
    outer_v = 1j * np.tile(SIDES, len(outer) // 2)[:, None, None, None] * (identity * beta + b[outer] / top)
    if physics.backing is not None:
        is_soft = physics.backing == "soft"
        outer_u, outer_v = outer_u.at[-1].set(identity * (not is_soft)), outer_v.at[-1].set(identity * is_soft * top)
    return u.at[1, layout.port_ends].set(outer_u), v.at[1, layout.port_ends].set(outer_v)


def _conditions(layout: Layout, ends: Condition, cross: Crossing) -> Condition:
    """Return the condition that all above sets on the bottom of each slab, and then that of all below on its top."""
    count = len(layout.slabs)
    slabs = np.stack([np.arange(count), np.arange(count)[::-1]], axis=1)
    spans = np.searchsorted(layout.breaks, slabs)
    starts = np.diff(spans, axis=0, prepend=-1) != 0

    def through_slab(behind: Condition, slab: tuple) -> tuple[Condition, Condition]:
        index, end, is_start = slab
        ahead = cross(either(is_start, pick(ends, end), behind), index)
        return ahead, ahead

    found = jax.lax.scan(through_slab, pick(ends, slice(2)), (slabs, 2 * spans + np.arange(2), starts))[1]
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[:, 0], leaf[::-1, 1]]), found)


def _between(near: Condition, far: Condition) -> tuple[Matrix, Matrix]:
    """Return U and W, counted toward the far side, on planes between two conditions: from each one's source in turn.

    G and H commute, so (H, G) times any wave meets a condition that has no source.
    """
    own = jax.tree.map(lambda *pair: jnp.stack(pair), near, far)
    g, h = own.g[::-1], own.h[::-1]
    wave = matmul(inverse(matmul(own.g, h) + matmul(own.h, g)), own.source)
    return matmul(h, wave), matmul(g, wave) * SIDES[:, None, None, None, None]


@program(Effort.LOW)
def spans_of(model: Model, rounding: Float[ArrayLike, ""]) -> Spans:
    """Return the spans. Solving again with a few units of `rounding` shows what that grows to."""
    layout, physics, plane = model.layout, model.layout.physics, model.plane
    count, top, slabs, ports = len(layout.slabs), plane.top, layout.end_slabs, layout.port_ends
    orders = orders_in(model.cell, model.wavenumbers[:, None], model.cell.mesh.modes)
    planes, (a, b) = planes_of(model, orders), physics.coefficients(plane, orders.square, model.densities[:, None])
    # Faces that overlap are joined node by node, and nothing lies under a curved wall. Neither has a link.
    is_linked = jnp.ones(len(slabs), bool).at[layout.side_ends].set(~model.sides.overlaps)
    is_linked &= (np.arange(len(slabs)) < len(slabs) - 2) | (not layout.is_wall[layout.curved].any())
    thickness = jnp.pad(planes[:-1, 1] - planes[1:, 0], [(1, 1), (0, 0)])[:count]
    thickness *= ~((np.arange(count)[:, None] == slabs[layout.side_ends]) & model.sides.overlaps).any(
        axis=1, keepdims=True
    )
    cross = crossing_of(model, *pick((orders, a, b), layout.slabs), thickness, rounding)

    u, v = _end_states(model, orders, a, b)
    w = v * np.tile(-SIDES, len(slabs) // 2)[:, None, None, None] / (1j * top)  # counted into the span
    arrival = inverse(u[1] - w[1])
    g, h = -matmul(w[1], arrival), matmul(u[1], arrival)
    ends = Condition(g, h, matmul(g, u[0]) + matmul(h, w[0]))
    if layout.solids:  # Only a wall under a solid reflects the shear.
        has_wall = physics.backing is not None and layout.layers - 1 in layout.solids
        ends = with_shear(ends, np.append(np.full(len(slabs) - 1, 0.5), physics.backing == "soft" if has_wall else 0.5))

    # Each end, and each flat face, is a plane between two conditions: the near one, and the far one across the span.
    found, inner = _conditions(layout, ends, cross), layout.flat_joints[~layout.is_wall[layout.flat]]
    far = pick(found, np.concatenate([slabs + count * np.tile([1, 0], len(slabs) // 2), inner]))
    near = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), ends, pick(found, count + inner + 1))
    plane_u, plane_w = _between(near, far)

    own = np.array([1, 0])[:, None, None, None, None]
    links = matmul(arrival, (plane_u - plane_w)[:, : len(slabs), :, : physics.parts] - own * (u[0] - w[0]))
    seen = physics.observable(plane, model.densities[layout.port_layers, None], u[1, ports], v[1, ports])
    seen *= ((ports < ports[-1]) | (physics.backing is None))[:, None, None, None]
    links = links.at[:, ports].set(matmul(seen, links[:, ports])) * is_linked[:, None, None, None]

    flat = np.append(len(slabs) + np.arange(len(inner)), len(slabs) - 1)[: len(layout.flat)]
    traces = jnp.stack(physics.traces(plane, plane_u[:, flat], 1j * top * plane_w[:, flat]))[:, ::-1]
    if layout.solids:  # so that Im(conj(value) flux) is the power of the shear too
        scale, ratio = shear_scale(plane)
        traces = traces.at[0, ..., 1, :].multiply((ratio / scale)[:, None])
    return Spans(links.transpose(1, 0, 3, 4, 2), traces.transpose(2, 0, 1, 4, 5, 3))


def _carried(
    matrices: Complex[Array, "... 2 rows parts modes"], waves: Complex[Array, "... 2 parts modes"]
) -> Complex[Array, "... rows modes"]:
    """Return links, or traces, applied to the waves that two ends send."""
    return (matrices * waves[..., None, :, :]).sum(axis=(-4, -2))


def link(
    layout: Layout, spans: Spans, excitation: Excitation, leaving: Complex[Array, "sides parts modes"]
) -> tuple[Array, Outputs]:
    """Return the waves that arrive at the sides of the curved sections, given those that leave them."""
    sent = jnp.concatenate([excitation, leaving])[np.argsort(np.append(layout.port_ends, layout.side_ends))]
    arriving = _carried(spans.links, jnp.stack([sent, sent[np.arange(len(sent)) ^ 1]], axis=1))
    return arriving[layout.side_ends], Outputs(arriving[layout.port_ends], sent)


def all_traces(model: Model, spans: Spans, curved: Traces, sent: Complex[Array, "ends parts modes"]) -> Traces:
    """Return the traces of every face, given those of the curved ones."""
    layout = model.layout
    if not len(layout.flat):
        return curved
    inputs = sent.reshape(-1, 1, 2, *sent.shape[1:])[np.searchsorted(layout.breaks, layout.flat_joints)]
    curved = jnp.pad(curved, [(0, 0), (0, bool(layout.solids)), (0, 0), (0, 0)])
    traces = jnp.concatenate([curved, _carried(spans.traces, inputs).swapaxes(1, 2)])
    return traces[np.argsort(np.concatenate([layout.curved, layout.flat]))]


def flux_forms(first: Complex[Array, "... parts 2 modes"], second: Array) -> Complex[Array, "... modes"]:
    """Return each order's downward power as a form in two sets of traces. It is linear in the first."""
    products = first[..., 1, :] * second[..., 0, :].conj() - first[..., 0, :] * second[..., 1, :].conj()
    return 0.5j * products.sum(axis=-2)
