"""Bases of polarisation, and Mueller's matrix."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._problem.wave import PlaneWave

# The mean of J[a, i] conj(J[b, j]), for a Jones matrix J in s and p that is scaled to power.
Coherency = Complex[Array, "... a=2 b=2 i=2 j=2"]

# Stokes's parameters as forms in (s, p): |p|^2 + |s|^2, |p|^2 - |s|^2, 2 Re(p s*) and 2 Im(p s*).
_STOKES = np.array([[[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def mueller_of(coherency: Coherency) -> Float[Array, "... 4 4"]:
    return jnp.einsum("kab,...abij,lij->...kl", _STOKES, coherency, _STOKES.conj()).real / 2


def turned_x_and_y(direction: Complex[Array, "... 3"], upward: int) -> Complex[Array, "... 2 3"]:
    """Return x and y, turned by the least rotation that takes the normal, `upward` or not, to a direction of travel."""
    normal = np.array([0, 0, upward])
    return (
        jnp.eye(2, 3)
        - direction[..., :2, None] * ((direction + normal) / (1 + upward * direction[..., 2:]))[..., None, :]
    )


def incident_x_and_y(wave: PlaneWave) -> Float[Array, "... sp=2 xy=2"]:
    """Return the s and p parts of the incident wave's turned x and y."""
    cos, sin, upward = jnp.cos(wave.azimuth_rad), jnp.sin(wave.azimuth_rad), 1 if wave.side == "below" else -1
    return jnp.stack([jnp.stack([-sin, cos], axis=-1), upward * jnp.stack([cos, sin], axis=-1)], axis=-2)
