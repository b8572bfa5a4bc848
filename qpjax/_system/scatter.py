"""The whole solve, from a model to the waves that leave it and the traces on its faces."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._core.trees import pick
from qpjax._layer.ports import Port, curved_port
from qpjax._periodize.orders import Orders
from qpjax._system.chain import Ends, from_above, outer_part, solve_all, solve_outer
from qpjax._system.curved import CurvedChain, far_fields, frame_of
from qpjax._system.model import Model
from qpjax._system.row import SIDES, Moments, apply, carry, weighted
from qpjax._system.spans import Spans, spans_of


class Scattering(NamedTuple):
    """The answer, for each incident wave of the model. A leading axis of 2 is the top half-space and the bottom one."""

    orders: Orders  # one for each mode
    origins: Float[Array, "2 modes"]  # the height at which each amplitude is given
    amplitudes: Complex[Array, "2 parts modes cols"]
    coarse_amplitudes: Complex[Array, "2 parts modes cols"]
    power: Complex[Array, "faces cols cols"]  # Im(conj(c) . power . c) crosses each face downward; or the last alone
    traces: Complex[Array, "faces 2 parts 2 modes cols"] | None  # above and below each face, if the interior is kept


def _pad(array: Array, axis: int, size: int) -> Array:
    return jnp.pad(array, [(0, size - n if j == axis % array.ndim else 0) for j, n in enumerate(array.shape)])


def _incident_channels(model: Model, top: Orders, origin: Float[Array, ""]) -> Moments:
    """Return the incident wave as channels of the first face. It is all in order zero."""
    channels = top.incoming()[0] * jnp.exp(-1j * top.beta[0] * origin)
    return _pad(model.incident[:, None, None] * channels[:, None, None], 2, len(model.cell.mesh.channels))


def _outer_ports(model: Model) -> Port:
    """Return the outward ports of the first and last curved faces, with an order for each mode."""
    cell, faces = model.cell, model.layout.curved[[0, -1]]

    def port(job: tuple[Array, Array, Array]) -> Port:
        face, layer, side = job
        orders = model.orders_of(layer, len(cell.mesh.modes))
        receive, emit = curved_port(cell, model.face(face), side, orders, cell.mesh.modes)
        return Port(receive[..., :1], weighted(emit, model.densities[layer]))  # only order zero ever comes in

    return jax.lax.map(port, (faces, model.layout.beside[faces, [0, 1]], SIDES))


def _outer_moments(ports: Port, fine: Ends, coarse: Ends) -> Complex[Array, "2 2 parts 2 modes cols"]:
    """Return the outward moments of the first and last curved faces, for the fine densities and then the coarse."""
    both = jnp.stack([fine, _pad(coarse, -2, fine.shape[-2])])
    return jnp.einsum("saobm,vspbmc->vspaoc", ports.emit, both)


def _leaving(model: Model, links: Array, incident: Moments, moments: Complex[Array, "2 parts 2 modes cols"]) -> Array:
    """Return the moments of the outermost faces, given those of the outermost curved ones."""
    layout, count = model.layout, incident.shape[2]
    top, bottom = moments
    if not layout.is_curved[0]:
        top = _pad(carry(links[0, 0, 0], incident) + carry(links[0, 0, 1], top[:, :, :count]), 2, top.shape[2])
    if not layout.is_curved[-1]:
        above = bottom[:, :, :count] if len(layout.curved) else incident
        bottom = _pad(carry(links[-1, 1, 0], above), 2, bottom.shape[2])
    return jnp.stack([top, bottom * (layout.physics.backing is None)])


def _flat_traces(model: Model, responses: Array, inputs: Complex[Array, "flat 2 parts 2 orders cols"]) -> Array:
    return _pad(jnp.einsum("fiosptqa,fiqaoc->fsptoc", responses, inputs), -2, len(model.cell.mesh.modes))


def _power(model: Model, face: Array, below: Complex[Array, "parts 2 modes cols"]) -> Complex[Array, "cols cols"]:
    frame = frame_of(model, face)
    scale = jnp.where(frame.is_wall, 0, model.densities[0] / frame.densities[1])
    flux = scale * model.layout.physics.flux(frame, below)
    return -jnp.einsum("pma,pmb->ab", below[:, 0].conj(), flux) / model.cell.top_beta


def _all_traces(model: Model, spans: Spans, incident: Moments, curved_traces: Array, moments: Array) -> Array:
    """Return the traces on every face, from those on the curved ones and their moments."""
    layout = model.layout
    if spans.traces is None:
        return curved_traces
    downward = jnp.concatenate([incident[None], moments[:, 1]])
    upward = jnp.concatenate([moments[:, 0], jnp.zeros_like(incident[None])])
    inputs = jnp.stack([downward, upward], axis=1)[np.searchsorted(layout.curved, layout.flat)]
    traces = jnp.concatenate([curved_traces, _flat_traces(model, spans.traces, inputs)])
    return traces[np.argsort(np.concatenate([layout.curved, layout.flat]))]


def scatter(model: Model, interior: bool) -> Scattering:
    """Solve the model. Without `interior`, only what concerns the half-spaces is kept."""
    cell, layout = model.cell, model.layout
    parts, cols, modes = *model.incident.shape, len(cell.mesh.modes)
    outer_faces = np.array([0, layout.faces - 1])
    orders = model.orders_of(np.array([0, layout.layers - 1]), modes)
    crests = model.crests[outer_faces, [0, 1]]
    origins = model.faces.mean[outer_faces, None] + SIDES[:, None] * jax.vmap(Orders.origin)(orders, crests)
    incident = _incident_channels(model, pick(orders, 0), origins[0, 0])
    spans = spans_of(model)

    moments = jnp.zeros((2, 2, parts, 2, modes, cols), complex)
    curved_traces, curved_moments = moments[:0], jnp.zeros((0, 2, *incident.shape), complex)
    last_moments = incident
    if len(layout.curved):
        chain = CurvedChain(model, far_fields(model), spans.links, spans.coarse_links)
        ports = _outer_ports(model)
        incoming = apply(ports.receive[0], carry(spans.links[0, 1, 0, :1], incident[:, :, :1]))
        if interior:
            state, coarse = solve_all(chain, from_above(chain, incoming))
            outer, curved_traces, curved_moments = outer_part(state), state.traces, state.moments
        else:
            outer, coarse = solve_outer(chain, incoming)
        moments, last_moments = _outer_moments(ports, outer.densities, coarse), outer.last_moments

    leaving = jax.vmap(partial(_leaving, model), (0, None, 0))(
        jnp.stack([spans.links, spans.coarse_links])[:, [0, -1]], incident, moments
    )
    fine, coarse = jnp.einsum("sma,vspamc->vspmc", jax.vmap(Orders.outgoing)(orders), leaving)

    traces = None
    if interior:
        traces = _all_traces(model, spans, incident, curved_traces, curved_moments)
        faces, below = jnp.arange(layout.faces), traces[:, 1]
    elif layout.is_curved[-1]:
        faces, below = jnp.asarray(outer_faces[1:]), outer.last_traces[None]
    else:
        assert spans.traces is not None
        inputs = jnp.stack([last_moments, jnp.zeros_like(incident)])
        faces, below = jnp.asarray(outer_faces[1:]), _flat_traces(model, spans.traces[-1:], inputs[None])[:, 1]
    power = jax.lax.map(lambda job: _power(model, *job), (faces, below))
    return Scattering(orders, origins, fine, jax.lax.stop_gradient(coarse), power, traces)
