"""The equations that join the layers: interface conditions, the incident wave and power.

A layer gives the traces (u, N.grad u) of scalar fields, and knows nothing else. Sound is one such
field. Light is three, the Cartesian parts of H, with the permittivity in the place of the density.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from qpjax._core.linalg import matmul

Traces = Complex[Array, "parts 2 modes cols"]
Field = Complex[Array, "parts modes cols"]


class Frame(NamedTuple):
    """What the conditions need to know of a face."""

    densities: Complex[Array, "2"]  # above and below, relative to the top layer's
    is_wall: Bool[Array, ""]
    kappa: Float[Array, "modes 2"]
    slopes: Complex[Array, "2 modes modes"] | None  # multiplication by dg/dx and by dg/dy, if the physics needs it

    def truncated(self, modes: int) -> "Frame":
        slopes = None if self.slopes is None else self.slopes[..., :modes, :modes]
        return self._replace(kappa=self.kappa[..., :modes, :], slopes=slopes)


@dataclass(frozen=True)
class Scalar:
    """u and N.grad u / density are continuous. A soft wall has u = 0, and a rigid one N.grad u = 0."""

    backing: str | None
    parts: ClassVar[int] = 1
    needs_slopes: ClassVar[bool] = False

    def relative_densities(self, wavenumbers: Complex[Array, " layers"], densities: Array) -> Complex[Array, " layers"]:
        return (densities / densities[0].real).astype(complex)

    def incident(self, polar: Float[Array, ""], azimuth: Float[Array, ""]) -> Complex[Array, "parts cols"]:
        """Return the parts of each incident wave that is solved for."""
        return jnp.ones((1, 1), complex)

    def flux(self, frame: Frame, traces: Traces) -> Field:
        """Return what is continuous once divided by the density. Im(conj(u) flux / density) is the upward power."""
        return traces[:, 1]

    def wall(self, frame: Frame, value: Field, flux: Field) -> Field:
        """Return what vanishes on the backing."""
        return value if self.backing == "soft" else flux

    def observable(self, wave_vectors: Complex[Array, "orders 3"], k: Array, top: Array, amplitudes: Field) -> Field:
        """Return the amplitudes that users see, for plane waves in a medium of wavenumber k."""
        return amplitudes

    def admittance(self, density: Complex[Array, ""], top_density: Complex[Array, ""]) -> Float[Array, ""]:
        """Return the power of an outgoing order over Re(beta) |observable|^2, relative to that in the top layer."""
        return (top_density / density).real

    def conditions(self, frame: Frame, above: Traces, below: Traces) -> Traces:
        """Return what must vanish on a face. Under a wall, `below` holds tau in the place of u."""
        flux = self.flux(
            frame, above * (1 / frame.densities[0]) - below * jnp.where(frame.is_wall, 0, 1 / frame.densities[1])
        )
        if self.backing is None:
            return jnp.stack([above[:, 0] - below[:, 0], flux], axis=1)
        second = jax.lax.cond(frame.is_wall, lambda: self.wall(frame, above[:, 0], flux), lambda: flux)
        return jnp.stack([jnp.where(frame.is_wall, 0, above[:, 0]) - below[:, 0], second], axis=1)


@dataclass(frozen=True)
class Maxwell(Scalar):
    """H and (N.grad H + twist H) / permittivity are continuous, in non-magnetic media.

    (twist H)_a = sum_b (N_a d_b - N_b d_a) H_b holds tangential derivatives only, and makes the flux
    N div H - N x curl H. H is scaled so that it is 1 where the incident E is.
    """

    parts: ClassVar[int] = 3
    needs_slopes: ClassVar[bool] = True

    def relative_densities(self, wavenumbers: Complex[Array, " layers"], densities: Array) -> Complex[Array, " layers"]:
        return (wavenumbers / wavenumbers[0]) ** 2

    def incident(self, polar: Float[Array, ""], azimuth: Float[Array, ""]) -> Complex[Array, "parts cols"]:
        """Return H for E along s, and for E along p = s x (direction of travel)."""
        cos, sin = jnp.cos(azimuth), jnp.sin(azimuth)
        s = jnp.stack([-sin, cos, jnp.zeros_like(cos)])
        p = -jnp.stack([jnp.cos(polar) * cos, jnp.cos(polar) * sin, jnp.sin(polar)])
        return jnp.stack([-p, s], axis=1).astype(complex)

    def flux(self, frame: Frame, traces: Traces) -> Field:
        assert frame.slopes is not None
        x, y, z = traces[:, 0]
        dx, dy = 1j * frame.kappa.T
        swirl = frame.slopes[1] * dx - frame.slopes[0] * dy
        dx, dy = dx[:, None], dy[:, None]
        return traces[:, 1] + jnp.stack([matmul(swirl, y) - dx * z, -matmul(swirl, x) - dy * z, dx * x + dy * y])

    def wall(self, frame: Frame, value: Field, flux: Field) -> Field:
        """Return the flux along both tangents, and N.H. All three parts of the flux would not be elliptic."""
        assert frame.slopes is not None
        slope_x, slope_y = frame.slopes
        normal = value[2] - matmul(slope_x, value[0]) - matmul(slope_y, value[1])
        return jnp.stack([flux[0] + matmul(slope_x, flux[2]), flux[1] + matmul(slope_y, flux[2]), normal])

    def observable(self, wave_vectors: Complex[Array, "orders 3"], k: Array, top: Array, amplitudes: Field) -> Field:
        """Return E."""
        return jnp.cross(amplitudes, wave_vectors.T[..., None], axis=0) * (top / k**2)

    def admittance(self, density: Complex[Array, ""], top_density: Complex[Array, ""]) -> Float[Array, ""]:
        return jnp.ones(())


Physics = Scalar


def physics_of(is_optical: bool, backing: str | None) -> Physics:
    return Maxwell(backing) if is_optical else Scalar(backing)
