"""A face z = g(x, y) on the grid, and the two steps that take its normal out of the kernels.

With N = (-gx, -gy, 1), a layer's field is D tau + S sigma, where S has the kernel G and D the kernel N'.grad' G.
Integrating by parts along the face gives

    u = integral of G q + (dG/dz') p,    q = sigma + div(tau grad g),    p = |N|^2 tau.

These are *monopoles* q and vertical *dipoles* p. Likewise N.grad u = |N|^2 du/dz - grad g . grad(u on the face).
So the kernels depend on the lateral offset and the difference in height alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.spectra import to_modes, to_nodes, to_spectrum
from qpjax._orders.cell import combine
from qpjax._sections.smooth.grid import Grid

Nodal = Complex[Array, "... first second"]
Modal = Complex[Array, "... modes"]


class Face(NamedTuple):
    """An interface at height mean + Re sum(coefficients exp(i phase)), over the cell's harmonics."""

    mean: Float[Array, "*faces"]
    coefficients: Complex[Array, "*faces harmonics"]


def spectrum_of(cell: Grid, face: Face, counts: tuple[int, int]) -> Complex[Array, "*faces first second"]:
    """Return the FFT of g - mean over a grid."""
    harmonics, halves = cell.orders, face.coefficients * (np.prod(counts) / 2)
    return to_spectrum(jnp.concatenate([halves, halves.conj()], axis=-1), np.vstack([harmonics, -harmonics]), counts)


class Relief(NamedTuple):
    """A face at the nodes of a grid. Its arrays broadcast against the fields that it acts on."""

    height: Float[Array, "... first second"]  # above its mean
    slope_x: Float[Array, "... first second"]
    slope_y: Float[Array, "... first second"]
    laplacian: Float[Array, "... first second"]

    @property
    def metric(self) -> Float[Array, "... first second"]:
        """|N|^2."""
        return 1 + self.slope_x**2 + self.slope_y**2

    def sources(self, cell: Grid, tau: Modal, sigma: Modal, modes: Int[np.ndarray, "modes 2"]) -> tuple[Nodal, Nodal]:
        """Return the monopoles and the dipoles of two densities."""
        x, y = 1j * cell.kappa(modes).T
        sigma, tau, tau_x, tau_y = to_nodes(jnp.stack([sigma, tau, x * tau, y * tau]), modes, self.height.shape[-2:])
        return sigma + self.laplacian * tau + self.slope_x * tau_x + self.slope_y * tau_y, self.metric * tau

    def traces(
        self, cell: Grid, value: Nodal, rise: Nodal, modes: Int[np.ndarray, "modes 2"], sign: int = 1
    ) -> tuple[Modal, Modal]:
        """Return the modes of u and of N.grad u, from u and du/dz on the face.

        The derivative along the face is moved onto the test function, so this is the transpose of `sources`.
        With `sign` -1 it is that transpose itself: it tests against exp(+i kappa.x).
        """
        x, y = sign * 1j * cell.kappa(modes).T
        terms = [value, self.metric * rise + self.laplacian * value, self.slope_x * value, self.slope_y * value]
        value, flux, along_x, along_y = to_modes(jnp.stack(terms), sign * modes)
        return value, flux - x * along_x - y * along_y


def relief_of(cell: Grid, face: Face, counts: tuple[int, int]) -> Relief:
    waves = combine(cell.orders, cell.reciprocal)
    terms = [*fourier.with_slopes(face.coefficients, waves), -(waves**2).sum(axis=1) * face.coefficients]
    return Relief(*fourier.sample(cell.orders, jnp.stack(terms), *fourier.grid(counts)))
