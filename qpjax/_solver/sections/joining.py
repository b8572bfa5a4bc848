"""What lies between curved faces, order by order.

A *span* is a run of flat layers and flat faces. Its two *ends* are sides of curved faces, or the top and the bottom of
the stack: end 0 is the top, then come the sides in order, and so ends 2 j and 2 j + 1 bound span j. Each end sends
waves into its span, and the span's *links* give those that arrive at each end. The top and the bottom send the
excitation, and what arrives there is the amplitude that users see.

Within a span the orders are carried as the power waves of `flat`.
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
from qpjax._solver.model import SIDES, Model
from qpjax._solver.physics import Matrix
from qpjax._solver.sections.flat import isotropic_layers

Excitation = Complex[Array, "2 parts modes"]  # what the top and the bottom send
Traces = Complex[Array, "faces parts 2 modes"]  # the value and the flux

_OUTER = np.array([0, -1])
_ONE_ROUNDING = 2e-8  # beta / k, one rounding of k away from an anomaly


class Spans(NamedTuple):
    links: Complex[Array, "ends 2 parts parts modes"]  # from what the end itself sends, and from what the other does
    traces: Complex[Array, "flat 2 2 parts parts modes"]  # of each flat face, from the ends above and below


class Outputs(NamedTuple):
    amplitudes: Complex[Array, "2 parts modes"]  # that leave through the top and the bottom
    sent: Complex[Array, "ends parts modes"]  # by each end into its span


class _Response(NamedTuple):
    """All that lies on one side of a plane. It returns `reflection` times the wave that enters it, plus `source`
    times what its end sends.
    """

    reflection: Matrix
    source: Matrix


def _rounded(matrix: Matrix, rounding: Float[ArrayLike, ""]) -> Matrix:
    """Return matrices whose entries are off by `rounding`, in no particular pattern."""
    shape = (len(matrix), 1, *matrix.shape[-2:])
    return matrix * (1 + rounding * np.exp(1j * np.arange(1, np.prod(shape) + 1) ** 2).reshape(shape))


def _planes(model: Model, orders: Orders) -> Float[Array, "faces 2 modes"]:
    """Return the height from which each order's waves are measured, above and below each face."""
    layout, sides = model.layout, model.sides
    planes = jnp.broadcast_to(model.faces.mean[:, None, None], (layout.faces, 2, orders.beta.shape[1]))
    if not len(layout.curved):
        return planes
    grazes = pick(orders, layout.side_layers).grazes(sides.reach[:, None])
    curved = sides.centre[:, None] + jnp.where(grazes, 0, (sides.sign * sides.crest)[:, None])
    return planes.at[layout.curved].set(curved.reshape(-1, *planes.shape[1:]))


def _outer_beta(model: Model, beta: Complex[Array, "2 modes"]) -> Complex[Array, "2 modes"]:
    """Return beta for the waves that leave the stack.

    If all layers share a wavenumber, a grazing wave may exist with no source, and the problem is not unique at an
    anomaly. Its limit is what one rounding of the input gives. If nothing scatters at all, the order is empty, and
    any beta leaves it so.
    """
    layout, (k, densities) = model.layout, stop_gradient((model.wavenumbers, model.densities))
    is_matched = jnp.all(jnp.abs(k - k[0]) <= 1e-15 * k[0].real)
    is_empty = jnp.all(jnp.abs(densities - 1) <= 1e-15) & (not layout.is_wall[layout.curved].any())
    return jnp.where(is_matched & (beta == 0), k[0] * jnp.where(is_empty, 1, _ONE_ROUNDING), beta)


def _end_states(model: Model, orders: Orders, a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    """Return U and V of the waves that each end sends, and on the same first axis those of the waves that arrive."""
    layout, physics, top = model.layout, model.layout.physics, model.cell.top_wavenumber
    layers = np.array([0, *layout.side_layers, layout.layers - 1])
    outer, gamma = layers[_OUTER], orders.beta[layers]
    if len(layout.curved):
        gamma = gamma.at[1:-1].set(pick(orders, layers[1:-1]).gamma(model.sides.reach[:, None]))
    slopes = gamma * (SIDES[:, None] * np.tile(-SIDES, len(layers) // 2))[..., None]
    u, v = physics.state(model.plane, model.densities[layers, None], slopes)
    # These waves leave through a half-space. They stay independent at an anomaly, and regular at zero permittivity.
    beta, identity = _outer_beta(model, orders.beta[outer])[..., None, None], np.eye(physics.parts)
    outer_u, outer_v = (
        a[outer] + identity * beta / top,
        1j * SIDES[:, None, None, None] * (identity * beta + b[outer] / top),
    )
    if physics.backing is not None:
        is_soft = physics.backing == "soft"
        outer_u, outer_v = outer_u.at[1].set(identity * (not is_soft)), outer_v.at[1].set(identity * is_soft * top)
    return u.at[1, _OUTER].set(outer_u), v.at[1, _OUTER].set(outer_v)


def _responses(model: Model, ends: _Response, reflection: Matrix, transmission: Matrix) -> _Response:
    """Return the response of all above the bottom of each layer, and then that of all below the top of each."""
    layout, count = model.layout, model.layout.layers
    layers = np.stack([np.arange(count), np.arange(count)[::-1]], axis=1)
    spans = np.searchsorted(layout.curved, layers)
    starts = np.diff(spans, axis=0, prepend=-1) != 0

    def through_layer(behind: _Response, layer: tuple) -> tuple[_Response, _Response]:
        index, end, is_start = layer
        r, t = reflection[index], transmission[index]
        behind = jax.tree.map(lambda new, old: jnp.where(is_start[:, None, None, None], new[end], old), ends, behind)
        onward = matmul(t, inverse(jnp.eye(r.shape[-1]) - matmul(behind.reflection, r)))
        ahead = _Response(r + matmul(matmul(onward, behind.reflection), t), matmul(onward, behind.source))
        return ahead, ahead

    found = jax.lax.scan(through_layer, pick(ends, slice(2)), (layers, 2 * spans + [0, 1], starts))[1]
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[:, 0], leaf[::-1, 1]]), found)


@program(Effort.LOW)
def spans_of(model: Model, rounding: Float[ArrayLike, ""]) -> Spans:
    """Return the spans. Solving again with a few units of `rounding` shows what that grows to."""
    layout, physics, plane = model.layout, model.layout.physics, model.plane
    count, top, identity = layout.layers, plane.top, jnp.eye(physics.parts)
    orders = orders_in(model.cell, model.wavenumbers[:, None], model.cell.mesh.modes)
    planes, (a, b) = _planes(model, orders), physics.coefficients(plane, orders.square, model.densities[:, None])
    # Faces that overlap are joined node by node, and nothing lies under a curved wall. Neither has a link.
    is_linked = jnp.pad(~model.sides.overlaps, 1, constant_values=True)
    is_linked &= (np.arange(len(is_linked)) < len(is_linked) - 2) | (not layout.is_wall[layout.curved].any())
    thickness = jnp.pad(planes[:-1, 1] - planes[1:, 0], [(1, 1), (0, 0)])[:count]
    thickness *= ~((np.arange(count)[:, None] == layout.side_layers) & model.sides.overlaps).any(axis=1, keepdims=True)
    reflection, transmission = (_rounded(part, rounding) for part in isotropic_layers(orders, a, b, thickness, top))

    u, v = _end_states(model, orders, a, b)
    inward = np.tile(-SIDES, len(is_linked) // 2)[:, None, None, None] / (1j * top)
    (sent_in, arriving_in), (sent_back, arriving_back) = (u + inward * v) / 2, (u - inward * v) / 2
    arrival = inverse(arriving_back)
    end_reflection = _rounded(matmul(arriving_in, arrival), rounding)
    ends = _Response(end_reflection, sent_in - matmul(end_reflection, sent_back))

    # Each end, and each flat face, is a plane between two responses: the near one, and the far one across the span.
    found, layers = _responses(model, ends, reflection, transmission), np.array([0, *layout.side_layers, count - 1])
    inner = layout.flat[~layout.is_wall[layout.flat]]
    far = pick(found, np.concatenate([layers + count * np.tile([1, 0], len(layers) // 2), inner]))
    near = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), ends, pick(found, count + inner + 1))
    bounces = inverse(identity - matmul(far.reflection, near.reflection))
    toward = matmul(bounces, jnp.stack([matmul(far.reflection, near.source), far.source]))

    own = np.array([1, 0])[:, None, None, None, None]
    links = matmul(arrival, toward[:, : len(layers)] - own * sent_back) * is_linked[:, None, None, None]
    seen = physics.observable(plane, model.densities[_OUTER, None], u[1, _OUTER], v[1, _OUTER])
    seen *= np.array([1, physics.backing is None])[:, None, None, None]
    links = links.at[:, _OUTER].set(matmul(seen, links[:, _OUTER]))

    flat = np.append(len(layers) + np.arange(len(inner)), len(layers) - 1)[: len(layout.flat)]
    down = toward[:, flat]
    up = matmul(near.reflection[flat], down) + own * near.source[flat]
    traces = jnp.stack(physics.traces(plane, up + down, 1j * top * (up - down)))[:, ::-1]
    return Spans(links.transpose(1, 0, 3, 4, 2), traces.transpose(2, 0, 1, 4, 5, 3))


def exits_of(model: Model) -> tuple[Complex[Array, "2 modes"], Float[Array, "2 modes"]]:
    """Return beta in the first layer and the last, and the heights at which their amplitudes are given."""
    orders = orders_in(model.cell, model.wavenumbers[:, None], model.cell.mesh.modes)
    return orders.beta[_OUTER], _planes(model, orders)[_OUTER, [0, 1]]


def _carried(
    matrices: Complex[Array, "... 2 parts parts modes"], waves: Complex[Array, "... 2 parts modes"]
) -> Complex[Array, "... parts modes"]:
    """Return links, or traces, applied to the waves that two ends send."""
    return (matrices * waves[..., None, :, :]).sum(axis=(-4, -2))


def link(spans: Spans, excitation: Excitation, leaving: Complex[Array, "sides parts modes"]) -> tuple[Array, Outputs]:
    """Return the waves that arrive at the sides of the curved sections, given those that leave them."""
    sent = jnp.concatenate([excitation[:1], leaving, excitation[1:]])
    arriving = _carried(spans.links, jnp.stack([sent, sent[np.arange(len(sent)) ^ 1]], axis=1))
    return arriving[1:-1], Outputs(arriving[:: len(sent) - 1], sent)


def all_traces(model: Model, spans: Spans, curved: Traces, sent: Complex[Array, "ends parts modes"]) -> Traces:
    """Return the traces of every face, given those of the curved ones."""
    layout = model.layout
    if not len(layout.flat):
        return curved
    inputs = sent.reshape(-1, 1, 2, *sent.shape[1:])[np.searchsorted(layout.curved, layout.flat)]
    traces = jnp.concatenate([curved, _carried(spans.traces, inputs).swapaxes(1, 2)])
    return traces[np.argsort(np.concatenate([layout.curved, layout.flat]))]
