"""An *excitation* is what comes into a stack: the amplitude of each Rayleigh order that enters at the top or bottom."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from qpjax._problem.wave import PlaneWave
from qpjax._solver.model import Model
from qpjax._solver.sections.joining import Excitation, exits_of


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
    value = (model.incident * jones).sum(axis=1) * jnp.exp(-1j * model.cell.top_beta * exits_of(model)[1][0, 0])
    return jnp.pad(value[None, :, None], [(0, 1), (0, 0), (0, len(model.cell.mesh.modes) - 1)])
