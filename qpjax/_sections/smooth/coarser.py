"""The Fourier modes that the coarser solve keeps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qpjax._bie.mesh import fft_orders
from qpjax._bie.orders import orders_in
from qpjax._bie.relief import Face, relief_of
from qpjax._numerics.trees import pick
from qpjax._solver.model import Model

_RING_OVER_TAIL = 10  # the least ratio of the energy in the modes that are taken away to that beyond all modes


def coarser_modes(model: Model) -> Bool[Array, " modes"]:
    """Return the modes of the coarser solve.

    A strong harmonic couples only its own multiples, so a narrow ring may be empty though the modes beyond it are not.
    So the ring is widened until it holds far more than lies beyond, judged on a stand-in for the traces.
    """
    cell, layout, mesh = model.cell, model.layout, model.cell.mesh
    counts = mesh.counts[0] * 2, mesh.counts[1] * mesh.rank
    radii = np.linalg.norm(fft_orders(counts) @ mesh.reciprocal, axis=-1).ravel()
    inward = np.argsort(-radii)
    rate = orders_in(cell, model.wavenumbers[:, None], mesh.modes).beta.real.max()

    def energy(face: Face) -> Float[Array, " orders"]:
        relief = relief_of(cell, face, counts)
        spectrum = jnp.fft.fft2(jnp.exp(1j * rate * relief.height) / jnp.sqrt(relief.metric), norm="forward")
        return (spectrum.real**2 + spectrum.imag**2).ravel()

    tails = jnp.cumsum(jax.lax.map(energy, pick(model.faces, layout.curved)).sum(axis=0)[inward])

    def beyond(radius: np.ndarray | float) -> Array:
        return tails[np.searchsorted(-radii[inward], -np.asarray(radius)) - 1]

    outside = beyond(cell.settings.modes + 1e-6)
    is_needed = (beyond(mesh.radii + 1e-6) >= _RING_OVER_TAIL * outside) | (outside < 1e-28)
    widest = jnp.where(is_needed, mesh.radii, 0).max()
    return jnp.asarray(mesh.radii) <= jnp.minimum(widest, cell.settings.modes - cell.settings.ring) + 1e-6
