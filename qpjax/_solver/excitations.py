"""An *excitation* is what comes into a stack: the amplitude of each Rayleigh order that enters at each port."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Int

from qpjax._orders.physics import SIDES, Axes
from qpjax._problem.wave import PlaneWave
from qpjax._sections.model import Model
from qpjax._solver.joining import Excitation, ports_of


def polarizations(wave: PlaneWave) -> Complex[Array, "*batch columns columns"]:
    """Return the incident waves that are solved for, as rows: for light, its own Jones pair and the orthogonal one.

    Results are kept as one *column* for each. So under `jit`, a program that reads only the first solves only once.
    """
    if wave.jones is None:
        return jnp.eye(1 + wave.is_unpolarized, dtype=complex)
    s, p = jnp.moveaxis(jnp.asarray(wave.jones), -1, 0)
    return jnp.stack([jnp.stack([s, p], axis=-1), jnp.stack([-p.conj(), s.conj()], axis=-1)], axis=-2)


def plane_wave(model: Model, jones: Complex[Array, " polarizations"]) -> Excitation:
    """Return the incident plane wave. It is all in order zero, and has zero phase at the origin."""
    value = (model.incident * jones).sum(axis=1) * jnp.exp(-1j * model.cell.top_beta * ports_of(model).heights[0, 0])
    return jnp.pad(value[None, :, None], [(0, 1), (0, 0), (0, len(model.cell.indices) - 1)])


def port_axes(model: Model, is_entering: bool) -> tuple[Axes, Axes]:
    """Return each order's plane waves at each port: the unit amplitudes that users see, and what the port sends."""
    layout, beta = model.layout, ports_of(model).beta
    upward = np.tile(SIDES, len(beta) // 2)[:, None] * (-1 if is_entering else 1)
    return layout.physics.plane_waves(
        model.plane, model.along, model.wavenumbers[layout.port_layers, None], upward * beta
    )


def channel_waves(model: Model, ports: Int[ArrayLike, " channels"], places: ArrayLike, kinds: ArrayLike) -> Excitation:
    """Return a unit plane wave for each channel: its port, its order's place among the modes and its polarisation."""
    sent, each = port_axes(model, True)[1], np.arange(np.size(ports))
    excitation = jnp.zeros((len(each), len(sent), sent.shape[-1], sent.shape[1]), complex)
    return excitation.at[each, ports, :, places].set(sent[ports, places, kinds])
