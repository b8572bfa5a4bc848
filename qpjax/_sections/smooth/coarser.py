"""The Fourier modes that the coarser solve keeps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._numerics.spectra import fft_orders
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.relief import Face, relief_of

_RING_OVER_TAIL = 10  # the least ratio of the energy in the modes that are taken away to that beyond all modes


def coarser_modes(cell: Grid, faces: Face, wavenumbers: Complex[Array, " layers"]) -> Bool[Array, " modes"]:
    """Return the modes of the coarser solve.

    A strong harmonic couples only its own multiples, so a narrow ring may be empty though the modes beyond it are not.
    So the ring is widened until it holds far more than lies beyond, judged on a stand-in for the traces.
    """
    modes = cell.modes
    counts = cell.counts[0] * 2, cell.counts[1] * modes.rank
    radii = np.linalg.norm(fft_orders(counts) @ modes.reciprocal, axis=-1).ravel()
    inward = np.argsort(-radii)
    rate = orders_in(cell, wavenumbers[:, None], modes.indices).beta.real.max()

    def energy(face: Face) -> Float[Array, " orders"]:
        relief = relief_of(cell, face, counts)
        spectrum = jnp.fft.fft2(jnp.exp(1j * rate * relief.height) / jnp.sqrt(relief.metric), norm="forward")
        return (spectrum.real**2 + spectrum.imag**2).ravel()

    tails = jnp.cumsum(jax.lax.map(energy, faces).sum(axis=0)[inward])

    def beyond(radius: np.ndarray | float) -> Array:
        return tails[np.searchsorted(-radii[inward], -np.asarray(radius)) - 1]

    outside = beyond(cell.settings.modes + 1e-6)
    is_needed = (beyond(modes.radii + 1e-6) >= _RING_OVER_TAIL * outside) | (outside < 1e-28)
    widest = jnp.where(is_needed, modes.radii, 0).max()
    return jnp.asarray(modes.radii) <= jnp.minimum(widest, cell.settings.modes - cell.settings.ring) + 1e-6
