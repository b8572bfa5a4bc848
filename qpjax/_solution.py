"""The answer to a scattering problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from qpjax._problem.arrays import show
from qpjax._problem.pytree import Frozen
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution
from qpjax._system.model import Model
from qpjax._waves import Waves, coherency


class Solution(Frozen):
    """What `solve` returns. It is a pytree, and a batched one works the same, with batch axes first.

    Attributes:
        reflected, transmitted: the orders that leave on each side.
        error_estimate: not below the largest error in an open order's amplitude, apart from the
            effect of rounding the input. It carries no derivative.
        valid: false where traced input was impossible. Results and gradients are then NaN.
        resolution: the resolution that was used.
    """

    _data = ("reflected", "transmitted", "error_estimate", "valid", "_power", "_is_lossy", "_traces", "_model")
    _static = ("resolution",)

    reflected: Waves
    transmitted: Waves
    error_estimate: Float[Array, "*batch"]
    valid: Bool[Array, "*batch"]
    resolution: Resolution
    _power: Complex[Array, "*batch faces cols cols"]  # down through each face, or through the last alone
    _is_lossy: Bool[Array, "*batch layers"]
    _traces: Complex[Array, "*batch faces 2 parts 2 modes cols"] | None  # of the total field, above and below
    _model: Model

    @property
    def reflectance(self) -> Float[Array, "*batch"]:
        """The share of the incident power that is reflected."""
        return self.reflected._powers().sum(axis=-1)

    @property
    def transmittance(self) -> Float[Array, "*batch"]:
        """The share that crosses the last interface, also into a lossy half-space. It is 0 behind a backing."""
        return jnp.where(self.transmitted._is_lossy, self._crossing()[..., -1], self.transmitted._powers().sum(axis=-1))

    @property
    def absorptance(self) -> Float[Array, "*batch layers"]:
        """The share that each layer absorbs; zero for the half-spaces."""
        self._require_interior("absorptance")
        crossing = self._crossing()
        padding = [(0, 0)] * (crossing.ndim - 1) + [(1, int(self.transmitted._exists))]
        absorbed = jnp.pad(crossing[..., :-1] - crossing[..., 1:], padding)
        # A lossless layer absorbs exactly nothing, but that still has a derivative by the loss.
        return absorbed - jax.lax.stop_gradient(jnp.where(self._is_lossy, 0, absorbed)) + 0 * crossing[..., :1]

    @property
    def flux_error(self) -> Float[Array, "*batch"]:
        """The size of R + T + A - 1. Without the interior, A is not known, so this is NaN if an inner layer is lossy.

        It can be far below the true error. Trust `error_estimate`.
        """
        balance = self.reflectance + self.transmittance - 1
        if self._traces is not None:
            return jnp.abs(balance + self.absorptance.sum(axis=-1))
        inner = self._is_lossy[..., 1 : self._model.layout.faces]
        return jnp.where(inner.any(axis=-1), jnp.nan, jnp.abs(balance))

    @property
    def psi_deg(self) -> Float[Array, "*batch"]:
        """The ellipsometric Psi of the specular reflection: r_pp / r_ss = tan(Psi) exp(-i Delta)."""
        jones = self.reflected.jones((0, 0))
        return jnp.degrees(jnp.arctan2(jnp.abs(jones[..., 1, 1]), jnp.abs(jones[..., 0, 0])))

    @property
    def delta_deg(self) -> Float[Array, "*batch"]:
        """The ellipsometric Delta, from 0 to 360, as instruments report it: 180 on glass below Brewster's angle."""
        jones = self.reflected.jones((0, 0))
        delta = jnp.degrees(jnp.angle(jones[..., 0, 0] * jones[..., 1, 1].conj()))
        return jnp.where(delta < -1e-9, delta + 360, delta)

    def for_polarization(self, polarization: Any) -> "Solution":
        """Return the solution for light of another polarisation. It needs no second solve."""
        wave = self.reflected._wave
        if wave.polarization is None or polarization is None:
            raise ValueError('for_polarization needs an optical stack, and "s", "p", "unpolarized" or a Jones pair.')
        other = PlaneWave(polarization=polarization)
        other = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, jnp.shape(self.valid) + leaf.shape), other)
        wave = other._replace(polar_rad=wave.polar_rad, azimuth_rad=wave.azimuth_rad)
        return self._replace(
            reflected=self.reflected._replace(_wave=wave), transmitted=self.transmitted._replace(_wave=wave)
        )

    def __repr__(self) -> str:
        if not isinstance(self.error_estimate, jax.Array):
            return f"Solution(resolution={self.resolution})"
        return (
            f"Solution(reflectance={show(self.reflectance)}, transmittance={show(self.transmittance)}, "
            f"error_estimate={show(self.error_estimate)})"
        )

    def _crossing(self) -> Float[Array, "*batch faces"]:
        return (self._power * coherency(self.reflected._wave)[..., None, :, :]).sum(axis=(-2, -1)).imag

    def _require_interior(self, wanted: str) -> None:
        if self._traces is None:
            raise ValueError(
                f"`{wanted}` needs the interior of the stack, which was not kept. Solve with interior=True."
            )
