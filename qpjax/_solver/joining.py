"""The joining of sections, order by order.

Each end of a span (see `Layout`) sends waves into it, and the span's *links* give those that arrive at each end. The
ports send the excitation, and what arrives at them is the amplitude that users see. Each end sets a condition,
which `flat` carries through the span.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.linalg import inverse, matmul
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._orders.physics import SIDES, Matrix
from qpjax._orders.rayleigh import Orders, orders_in
from qpjax._sections.flat.coupled import shear_scale
from qpjax._sections.flat.layers import Condition, Crossing, crossing_of, either, with_shear
from qpjax._sections.interface import Links, SideWaves, States, Traces
from qpjax._sections.layout import Layout, Run
from qpjax._sections.model import Model

Excitation = Complex[Array, "*batch ports parts modes"]  # what each port sends: u, or for light H

_MANY_MODES = 600  # which repay XLA's optimiser
_ONE_ROUNDING = 2e-8  # beta / k, one rounding of k away from an anomaly


class Spans(NamedTuple):
    links: Complex[Array, "ends 2 parts parts modes"]  # from what the end itself sends, and from what the other does
    traces: Complex[Array, "flat 2 2 rows parts modes"]  # of each flat face, from the ends above and below
    of_runs: tuple[Links, ...]


class Ports(NamedTuple):
    beta: Complex[Array, "ports modes"]
    heights: Float[Array, "ports modes"]  # at which the amplitudes are given
    outermost: Float[Array, " ports"]  # the heights of the orders that do not graze


def ports_of(model: Model) -> Ports:
    layout, sides = model.layout, model.sides
    beta = orders_in(model.cell, model.wavenumbers[layout.port_layers, None], model.cell.indices).beta
    places = np.array([0, *layout.cuts.repeat(2), -1]), np.array([0, *[0, 1] * len(layout.cuts), 1])
    outermost = model.joint_heights(sides and sides.near)[places]
    return Ports(beta, model.joint_heights(sides.waves)[places] if sides else outermost[:, None], outermost)


def _outer_beta(model: Model, beta: Complex[Array, "ports modes"]) -> Complex[Array, "ports modes"]:
    """Return beta for the waves that leave the stack.

    If all layers share a wavenumber, a grazing wave may exist with no source, and the problem is not unique at an
    anomaly. Its limit is what one rounding of the input gives. If nothing scatters at all, the order is empty, and
    any beta leaves it so.
    """
    layout, (k, densities) = model.layout, stop_gradient((model.wavenumbers, model.densities))
    is_matched = jnp.all(jnp.abs(k - k[0]) <= 1e-15 * k[0].real)
    is_empty = jnp.all(jnp.abs(densities - 1) <= 1e-15) & (
        not (layout.is_wall[layout.curved].any() or layout.inclusions)
    )
    return jnp.where(is_matched & (beta == 0), k[0] * jnp.where(is_empty, 1, _ONE_ROUNDING), beta)


def _end_states(model: Model, orders: Orders, a: Matrix, b: Matrix, sides: States | None) -> tuple[Matrix, Matrix]:
    """Return U and V of the waves that each end sends, and on the same first axis those of the waves that arrive."""
    layout, physics, top, outer = (
        model.layout,
        model.layout.physics,
        model.cell.top_wavenumber,
        model.layout.port_layers,
    )
    inward = np.tile(-SIDES, len(outer) // 2)[:, None]
    sent = physics.state(model.plane, model.densities[outer, None], inward * orders.beta[outer])

    # These waves leave through a port. They stay independent at an anomaly, and regular at zero permittivity.
    beta, identity = _outer_beta(model, orders.beta[outer])[..., None, None], np.eye(physics.parts)
    outer_u = a[outer] + identity * beta / top
    outer_v = 1j * np.tile(SIDES, len(outer) // 2)[:, None, None, None] * (identity * beta + b[outer] / top)
    if physics.backing is not None:
        is_soft = physics.backing == "soft"
        outer_u, outer_v = outer_u.at[-1].set(identity * (not is_soft)), outer_v.at[-1].set(identity * is_soft * top)
    u, v = map(jnp.stack, zip(sent, (outer_u, outer_v)))
    if sides is None:
        return u, v
    order = np.argsort(np.append(layout.port_ends, layout.side_ends))
    return jnp.concatenate([u, sides.u], axis=1)[:, order], jnp.concatenate([v, sides.v], axis=1)[:, order]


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


@program(lambda model, _: Effort.LOW if model.cell.modes.rough_count < _MANY_MODES else Effort.MEDIUM)
def spans_of(model: Model, rounding: Float[ArrayLike, ""]) -> Spans:
    """Return the spans. Solving again with a few units of `rounding` shows what that grows to."""
    layout, physics, plane = model.layout, model.layout.physics, model.plane
    count, top, slabs, ports = len(layout.slabs), plane.top, layout.end_slabs, layout.port_ends
    orders = orders_in(model.cell, model.wavenumbers[:, None], model.cell.indices)
    a, b = physics.coefficients(plane, orders.square, model.densities[:, None])
    planes = model.joint_heights(model.sides.waves) if model.sides else model.joint_heights(None)[..., None]
    thickness = jnp.pad(planes[:-1, 1] - planes[1:, 0], [(1, 1), (0, 0)])[:count]

    # Nothing lies under a curved wall, and a run may join two of its sides by itself. Neither has a link.
    is_linked = jnp.asarray((np.arange(len(slabs)) < len(slabs) - 2) | (not layout.is_wall[layout.curved].any()))
    sides = None
    if model.sections:
        states = [section.states(model) for section in model.sections]
        u, v = model.by_side([one[:2] for one in states], 1)
        sides = States(u, v, model.by_side([one.is_linked for one in states]))
        is_linked = is_linked.at[layout.side_ends].min(sides.is_linked)
        thickness *= ((np.arange(count)[:, None] != slabs[layout.side_ends]) | sides.is_linked).all(axis=1)[:, None]
    cross = crossing_of(model, *pick((orders, a, b), layout.slabs), thickness, rounding)

    u, v = _end_states(model, orders, a, b, sides)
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
    links = links.transpose(1, 0, 3, 4, 2)
    of_runs = tuple(_links_of(section.run, links) for section in model.sections)
    return Spans(links, traces.transpose(2, 0, 1, 4, 5, 3), of_runs)


def _links_of(run: Run, links: Complex[Array, "ends 2 parts parts modes"]) -> Links:
    """Return a run's links. The first keeps that from the top port, which streaming needs and `returned` ignores."""
    is_kept = run.sees_own | (run.ends == 1)
    return links[run.ends] * (is_kept[:, None] | [True, False])[..., None, None, None]


def _carried(
    matrices: Complex[Array, "... 2 rows parts modes"], waves: Complex[Array, "... 2 parts modes"]
) -> Complex[Array, "... rows modes"]:
    """Return links, or traces, applied to the waves that two ends send."""
    return (matrices * waves[..., None, :, :]).sum(axis=(-4, -2))


def sent_by_ends(
    layout: Layout, excitation: Excitation, leaving: Sequence[SideWaves]
) -> Complex[Array, "ends parts modes"]:
    """Return what each end sends, given what the ports do and what leaves the sides of each run."""
    ends = np.concatenate([layout.port_ends, *(Run(layout, j).ends for j in range(len(leaving)))])
    return jnp.concatenate([excitation, *leaving])[np.argsort(ends)]


def incoming(run: Run, spans: Spans, sent: Complex[Array, "ends parts modes"]) -> SideWaves:
    """Return what arrives at a run's sides from the ends that are not its own."""
    others = sent[run.ends ^ 1] * ~run.sees_own[:, None, None]
    return (spans.links[run.ends, 1] * others[:, None]).sum(axis=2)


def outgoing(
    layout: Layout, spans: Spans, sent: Complex[Array, "ends parts modes"]
) -> Complex[Array, "ports parts modes"]:
    """Return the amplitudes that leave through the ports: u, or for light E."""
    return _carried(spans.links[layout.port_ends], sent[layout.port_ends[:, None] ^ np.arange(2)])


def all_traces(
    layout: Layout, spans: Spans, sent: Complex[Array, "ends parts modes"], of_runs: Sequence[Traces]
) -> Traces:
    """Return the traces whose products give the power through each crossing: any flat face's, and then each run's."""
    blocks, flat = list(of_runs), layout.flat
    if len(flat):
        inputs = sent.reshape(-1, 1, 2, *sent.shape[1:])[np.searchsorted(layout.breaks, layout.flat_joints)]
        places = np.minimum(np.searchsorted(flat, layout.crossings), len(flat) - 1)
        is_flat = (flat[places] == layout.crossings)[:, None, None, None]
        blocks.insert(0, _carried(spans.traces, inputs).swapaxes(1, 2)[places] * is_flat)
    parts = max(block.shape[1] for block in blocks)
    return jnp.concatenate(
        [jnp.pad(one, [(0, 0), (0, parts - one.shape[1]), (0, 0), (0, 0)]) for one in blocks], axis=-1
    )


def flux_forms(first: Complex[Array, "... parts 2 modes"], second: Array) -> Complex[Array, "... modes"]:
    """Return each order's downward power as a form in two sets of traces. It is linear in the first."""
    products = first[..., 1, :] * second[..., 0, :].conj() - first[..., 0, :] * second[..., 1, :].conj()
    return 0.5j * products.sum(axis=-2)
