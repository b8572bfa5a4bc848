"""Incoherent layers, in which the powers of the orders add and their phases do not.

The layers cut the stack into coherent *groups*, each between two ports. What enters a group at a port, in one order, is
a coherency matrix J of its two polarisations; for sound, a number. The group sends J to the sum of S J S* over the
orders, where S is its scattering matrix, and the layer passes that to the next group, less what it absorbs. That is one
linear system for all J, and it holds the trapped orders too.

Every result is linear in the incident wave's own J, so it is kept as a Hermitian *form* in the incident (s, p).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Int

from qpjax._numerics.factor import solve
from qpjax._sections.interface import Traces
from qpjax._sections.layout import Layout
from qpjax._sections.model import Model
from qpjax._solver.excitations import port_axes
from qpjax._solver.joining import Excitation, flux_forms, ports_of

_LEAK = 2.0**-46  # of each pass, so that an order which is trapped and coupled to nothing leaves the system regular


class Forms(NamedTuple):
    products: Complex[
        Array, "2 modes parts parts kinds kinds"
    ]  # of the amplitudes that leave at the top and the bottom
    fluxes: Complex[Array, "faces modes kinds kinds"]  # downward


def _solves(layout: Layout, channels: int) -> Int[np.ndarray, "ports-1 channels"]:
    """Return which solve has each port send each order.

    Groups do not see each other, so one solve serves a port of each: those of every other incoherent layer. The top
    counts as a layer, and sends only order zero.
    """
    is_odd = (np.arange(len(layout.port_ends) - 1)[:, None] + 1) // 2 % 2
    solves = np.where(is_odd, 0, channels) + np.arange(channels)
    solves[0] = channels
    return solves


def solve_count(layout: Layout, channels: int) -> int:
    return int(_solves(layout, channels).max() + 1) * layout.physics.kinds


def _places(model: Model) -> Int[Array, " modes"]:
    """Return the modes with order zero first, and then those that are nearest to being open."""
    return jnp.argsort((stop_gradient(model.plane.kappa) ** 2).sum(axis=1).at[0].set(-1))


def _is_open(model: Model) -> Bool[Array, "ports modes"]:
    return (ports_of(model).beta ** 2).real > 0


def has_every_channel(model: Model) -> Bool[Array, ""]:
    """Return whether the orders that are sent include all that are open in the incoherent layers."""
    return ~_is_open(model)[1:-1, _places(model)[model.layout.channels :]].any()


def excitations_of(model: Model) -> Excitation:
    channels, sent = model.layout.channels, port_axes(model, True)[1]
    solves, places = _solves(model.layout, channels), _places(model)[:channels]
    ports, modes, kinds, parts = sent.shape
    waves = jnp.zeros((solves.max() + 1, kinds, ports, parts, modes), complex)
    inner = np.arange(1, ports - 1)[:, None]
    waves = waves.at[solves[1:], :, inner, :, places].set((sent * _is_open(model)[..., None, None])[inner, places])
    return waves.at[channels, :, 0, :, 0].set(model.incident.T).reshape(-1, ports, parts, modes)


def _coherencies(model: Model, amplitudes: Array) -> Complex[Array, "ports-1 channels kinds kinds kinds kinds"]:
    """Return J for what enters at each port, for each entry of the incident J."""
    (sources, channels, kinds), ports = amplitudes.shape[:3], ports_of(model)
    places, inner = _places(model)[:channels], np.arange(1, sources)
    across = inner + np.where(inner % 2, 1, -1)  # the port at the other face of the same layer
    thickness = jnp.abs(ports.heights[inner] - ports.heights[across])
    left = (_is_open(model)[inner] * jnp.exp(-2 * ports.beta[inner].imag * thickness))[:, places]
    axes = port_axes(model, False)[0][inner][:, places]
    jones = jnp.einsum("qdax,pciqxd->qdapci", axes, amplitudes[:, :, :, inner][..., places])
    passed = jnp.einsum("qd,qdapci,qdbpcj->qdabpcij", left, jones, jones.conj())[across - 1]
    size = (sources - 1) * channels * kinds**2
    system = (1 + _LEAK) * jnp.eye(size) - passed[:, :, :, :, 1:].reshape(size, size)
    found = solve(system, passed[:, :, :, :, 0, 0].reshape(size, -1))
    found += solve(system, _LEAK * found)  # what leaked is put back
    incident = np.zeros((1, channels, kinds**2, kinds**2))
    incident[0, 0] = np.eye(kinds**2)
    return jnp.concatenate([incident.reshape(-1, kinds**2), found]).reshape(sources, channels, *[kinds] * 4)


def forms_of(model: Model, answer: tuple[Complex[Array, "solves ports parts modes"], Traces]) -> Forms:
    """Return the results, from the amplitudes and the traces that answer `excitations_of`."""
    layout, kinds = model.layout, model.layout.physics.kinds
    solves, ports = _solves(layout, model.layout.channels), np.arange(len(layout.port_ends))
    amplitudes, traces = (part.reshape(-1, kinds, *part.shape[1:])[solves] for part in answer)
    groups = ports[:-1, None] // 2
    amplitudes *= (groups == ports // 2)[:, None, None, :, None, None]
    has_face = groups == np.searchsorted(layout.incoherent, layout.crossings, side="right")
    coherencies, outer = _coherencies(model, amplitudes), amplitudes[:, :, :, np.array([0, -1])]
    fluxes = flux_forms(traces[:, :, :, None], traces[:, :, None]) * has_face[:, None, None, None, :, None]
    return Forms(
        jnp.einsum("pcijab,pciqxm,pcjqym->qmxyab", coherencies, outer, outer.conj()),
        jnp.einsum("pcijab,pcijfm->fmab", coherencies, fluxes),
    )
