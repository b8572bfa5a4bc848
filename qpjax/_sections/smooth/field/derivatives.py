"""A field's derivatives in z on one side of a face, and the fields that derive from it.

The *series* of a field u holds v_n = d^n u / dz^n at the nodes of a face, without the Bloch phase.
With D the derivative along the face, the chain rule gives du/dx = D_x v_0 - g_x v_1, and so on for
each n. Put into the Helmholtz equation, that makes the whole series follow from the traces:

    (1 + |grad g|^2) v_1     = N.grad u + grad g . D v_0
    (1 + |grad g|^2) v_(n+2) = -k^2 v_n - D.D v_n + 2 grad g . D v_(n+1) + (Lap g) v_(n+1)

Every derivative of u solves the same equation, so whatever evaluates u from its series evaluates them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from qpjax._numerics.spectra import fft_orders
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.relief import Relief

Nodal = Complex[Array, "... first second"]
ZDerivatives = Complex[Array, "terms cols first second"]


class GridFace(NamedTuple):
    """A face on the grid of nodes."""

    height: Float[Array, "first second"]  # above its mean
    slope: Float[Array, "2 first second"]
    laplacian: Float[Array, "first second"]  # of the height
    kappa: Float[Array, "2 first second"]  # of each entry of an FFT

    @property
    def metric(self) -> Float[Array, "first second"]:
        return 1 + self.slope[0] ** 2 + self.slope[1] ** 2

    def along(self, values: Nodal) -> Complex[Array, "... 2 first second"]:
        """Return D_x and D_y."""
        return jnp.fft.ifft2(1j * self.kappa * jnp.fft.fft2(values)[..., None, :, :])

    def uphill(self, values: Nodal) -> Nodal:
        """Return grad g . D."""
        return (self.slope * self.along(values)).sum(axis=-3)

    def series(self, wavenumber: Complex[Array, ""], value: Nodal, flux: Nodal, terms: int) -> ZDerivatives:
        """Return the series of the field that has these traces."""
        helmholtz = (self.kappa**2).sum(axis=0) - wavenumber**2

        def step(pair: tuple[Nodal, Nodal], _: None) -> tuple[tuple[Nodal, Nodal], Nodal]:
            low, high = pair
            higher = jnp.fft.ifft2(helmholtz * jnp.fft.fft2(low)) + 2 * self.uphill(high) + self.laplacian * high
            return (high, higher / self.metric), low

        return jax.lax.scan(step, (value, (flux + self.uphill(value)) / self.metric), length=terms)[1]

    def gradient(self, series: ZDerivatives) -> Complex[Array, "terms-1 cols 3 first second"]:
        """Return the jets of the field's three derivatives."""
        rise = series[1:, :, None]
        return jnp.concatenate([self.along(series[:-1]) - self.slope * rise, rise], axis=2)

    def traces(self, series: ZDerivatives) -> Complex[Array, "2 cols first second"]:
        """Return u and N.grad u."""
        return jnp.stack([series[0], self.metric * series[1] - self.uphill(series[0])])


def grid_face_of(cell: Grid, relief: Relief) -> GridFace:
    kappa = jnp.moveaxis(cell.kappa(fft_orders(cell.counts)), -1, 0)
    return GridFace(relief.height, jnp.stack([relief.slope_x, relief.slope_y]), relief.laplacian, kappa)
