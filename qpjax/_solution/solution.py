"""The answer to a scattering problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from qpjax._accuracy.resolution import Resolution
from qpjax._problem.arrays import Numbers, show
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave, Polarization
from qpjax._sections.model import Model
from qpjax._sections.points import Quantity
from qpjax._solution.fields import Interior, field_at
from qpjax._solution.peak import peak_field
from qpjax._solution.waves import Powers, Waves, evaluated, mean_power, recombined
from qpjax._solution.window import power_through
from qpjax._solver.excitations import polarizations


class Solution(Frozen):
    """What `solve` returns. It is a pytree, and a batched one works the same, with batch axes first.

    Attributes:
        reflected, transmitted: the orders that leave on each side.
        error_estimate: not below the largest error in an open order's amplitude, apart from the
            effect of rounding the input. It carries no derivative.
        valid: false where traced input was impossible, or plainly beyond the resolution. Results and gradients
            are then NaN.
        resolution: the resolution that was used.
    """

    reflected: Waves | Powers
    transmitted: Waves | Powers
    error_estimate: Float[Array, "*batch"]
    valid: Bool[Array, "*batch"]
    resolution: Static[Resolution]
    _has_interior: Static[bool]
    _absorbs: Bool[Array, "*batch layers"]
    _traces: tuple[Complex[Array, "*batch faces parts 2 modes"], ...]  # by column; of the last face, or of all
    _insides: tuple[tuple[PyTree, ...], ...]  # by column and by run: what fields need beside the traces
    _fluxes: Complex[Array, "*batch faces kinds kinds"] | None  # as forms, in place of traces, if a layer is incoherent
    _start: tuple[Complex[Array, "*batch unknowns"], ...]  # from which GMRES may start on a like problem
    _steps: Int[Array, "*batch"]  # that GMRES took for the first column
    _model: Model
    _stack: Stack
    _tol: Float[Array, "*batch"]  # to which fields are refined; infinite if a resolution was given
    _memory_limit: Float[Array, "*batch"]  # infinite for what is free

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
        """The share that each layer absorbs, with its inclusions. For a half-space it is that of its rods alone."""
        self._require_interior("absorptance")
        crossing, layout = self._crossing(), self._model.layout
        ends = int(0 not in layout.inclusions), int(self.transmitted._exists and layout.faces not in layout.inclusions)
        absorbed = jnp.pad(crossing[..., :-1] - crossing[..., 1:], [(0, 0)] * (crossing.ndim - 1) + [ends])
        # A lossless layer absorbs exactly nothing, but that still has a derivative by the loss.
        absorbed += 0 * crossing[..., :1] - jax.lax.stop_gradient(jnp.where(self._absorbs, 0, absorbed))
        return absorbed if self.reflected._wave.side == "above" else absorbed[..., ::-1]

    @property
    def flux_error(self) -> Float[Array, "*batch"]:
        """The size of R + T + A - 1. Without the interior, A is not known, so this is NaN if a layer or a rod absorbs.

        It can be far below the true error. Trust `error_estimate`.
        """
        balance = self.reflectance + self.transmittance - 1
        if self._has_interior:
            return jnp.abs(balance + self.absorptance.sum(axis=-1))
        return jnp.where(self._absorbs.any(axis=-1), jnp.nan, jnp.abs(balance))

    @property
    def psi_deg(self) -> Float[Array, "*batch"]:
        """The ellipsometric Psi of the specular reflection: r_pp / r_ss = tan(Psi) exp(-i Delta).

        With an incoherent layer, tan(Psi)^2 is the ratio of the means of ``|r_pp|^2`` and ``|r_ss|^2``.
        """
        means = self.reflected._coherency((0, 0)).real
        return jnp.degrees(jnp.arctan2(jnp.sqrt(abs(means[..., 1, 1, 1, 1])), jnp.sqrt(abs(means[..., 0, 0, 0, 0]))))

    @property
    def delta_deg(self) -> Float[Array, "*batch"]:
        """The ellipsometric Delta, from 0 to 360, as instruments report it: 180 on glass below Brewster's angle.

        With an incoherent layer it is the phase of the mean of r_ss conj(r_pp).
        """
        delta = jnp.degrees(jnp.angle(self.reflected._coherency((0, 0))[..., 0, 1, 0, 1]))
        return jnp.where(delta < -1e-9, delta + 360, delta)

    def field(self, points: Float[ArrayLike, "*points 3"]) -> Complex[Array, "..."]:
        """Return the total field at points (x, y, z) anywhere: u, or for light E, with its parts on a last axis.

        The incident wave has unit amplitude, and zero phase at the origin. A point on an interface takes
        the limit from the wave's side, and the field behind a backing is zero. In a solid, u is -(normal stress).

        Next to an interface a field converges more slowly than the amplitudes. So a solution from
        `solve(tol=...)` solves again, more finely, if its points need that to be within about 10 tol.
        One from a given resolution never does, and one that is traced cannot.

        Raises:
            ValueError: for bad points, for unpolarised light, or if the interior was not kept.
            AccuracyError: if the finer solve is out of reach.
        """
        return self._field("field", points, Quantity(curl=self._is_optical, gradient=False))

    def field_gradient(self, points: Float[ArrayLike, "*points 3"]) -> Complex[Array, "..."]:
        """Return the derivatives of `field` by x, y and z, on a new last axis. For light, [..., i, j] is dE_i/dx_j."""
        return self._field("field_gradient", points, Quantity(curl=self._is_optical, gradient=True))

    def magnetic_field(self, points: Float[ArrayLike, "*points 3"]) -> Complex[Array, "..."]:
        """Return H as `field` returns E, times the impedance of the layer that the wave comes from.

        So the incident wave has H = (direction of travel) x E, and a plane wave in index n has `|H| = |E| n / n_top`.
        """
        if not self._is_optical:
            raise ValueError("A scalar wave has no magnetic field. Use field_gradient, or Stack.optical for light.")
        return self._field("magnetic_field", points, Quantity(curl=False, gradient=False))

    def power_through(self, z: ArrayLike, rectangle: Numbers, samples: int | None = None) -> Float[Array, "..."]:
        """Return the light's power through a `rectangle` (x, y, width, length) at height `z`, or each of a list.

        It is a share of the power that falls on one cell, and is positive where it goes the incident wave's way.
        (x, y) is the centre. The flux is taken at `samples` points each way, by default enough for a whole cell.
        """
        return power_through(self, z, rectangle, samples)

    def peak_field(
        self,
        layer: int | None = None,
        *,
        inclusion: int | None = None,
        clearance: float = 0.0,
        samples: int | None = None,
    ) -> Float[Array, ""]:
        """Return the largest size of `field` in the medium of a `layer`, or in the rod that is `inclusions[inclusion]`.

        A half-space is searched to one wavelength from its face. At a sharp corner E is infinite unless it points along
        the ridges, so other light needs a `clearance`: the distance from the corners within which nothing counts.
        The search starts from `samples` points each way, by default eight to a wavelength, or 32 under `jit`. Where
        they are fewer than four to a wavelength, it raises, or under `jit` gives NaN.
        """
        return peak_field(self, layer, inclusion, clearance, samples)

    def for_polarization(self, polarization: Polarization) -> "Solution":
        """Return the solution for light of another polarisation. It needs no second solve."""
        wave = self.reflected._wave
        if wave.polarization is None or polarization is None:
            raise ValueError('for_polarization needs an optical stack, and "s", "p", "unpolarized" or a Jones pair.')
        self.reflected._require_both()
        other = PlaneWave(polarization=polarization, side=wave.side)
        other = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, jnp.shape(self.valid) + leaf.shape), other)
        wave = other._replace(polar_rad=wave.polar_rad, azimuth_rad=wave.azimuth_rad)
        weights = polarizations(wave) @ polarizations(self.reflected._wave).conj().swapaxes(-1, -2)
        weights = jnp.broadcast_to(weights, (*jnp.shape(self.valid), 2, 2))
        turned = self._replace(
            **{side: getattr(self, side)._for_wave(wave, weights) for side in ("reflected", "transmitted")}
        )
        if self._fluxes is not None:
            return turned
        return turned._replace(
            **{name: recombined(getattr(self, name), weights) for name in ("_traces", "_insides", "_start")}
        )

    def __repr__(self) -> str:
        if not isinstance(self.error_estimate, jax.Array):
            return f"Solution(resolution={self.resolution})"
        return (
            f"Solution(reflectance={show(self.reflectance)}, transmittance={show(self.transmittance)}, "
            f"error_estimate={show(self.error_estimate)})"
        )

    @property
    def _is_optical(self) -> bool:
        return self.reflected._wave.polarization is not None

    def _field(self, name: str, points: Numbers, quantity: Quantity) -> Complex[Array, "..."]:
        if self._fluxes is not None:
            raise ValueError(
                f"An incoherent layer keeps no phase, so there is no `{name}`. Solve without `incoherent`."
            )
        self._require_interior(name)
        interior = Interior(self._model, self._traces[0], self._insides[0])
        problem = self._stack, self.reflected._wave
        return field_at(self.resolution, problem, interior, (self._tol, self._memory_limit), points, quantity)

    @property
    def _sides(self) -> tuple[Waves | Powers, Waves | Powers]:
        return self.reflected, self.transmitted

    def _times(self, factor: Float[Array, ""]) -> "Solution":
        """Return the solution with its results scaled. A factor of NaN reaches their gradients too."""
        scaled = {name: getattr(self, name) for name in ("_traces", "_insides", "_fluxes")}
        sides = dict(zip(("reflected", "transmitted"), (side._times(factor) for side in self._sides)))
        return self._replace(**jax.tree.map(lambda part: part * factor, scaled), **sides)

    def _crossing(self) -> Float[Array, "*batch faces"]:
        """Return the share of the incident power that goes down through each face that is kept."""

        def upward(traces: Complex[Array, "*batch faces parts 2 modes"]) -> Float[Array, "*batch faces"]:
            return (traces[..., 0, :].conj() * traces[..., 1, :]).imag.sum(axis=(-2, -1))

        wave = self.reflected._wave
        power = -mean_power(wave, upward, self._traces) if self._fluxes is None else evaluated(self._fluxes, wave)
        return (
            power
            / self._model.cell.top_beta[..., None]
            * (np.arange(-power.shape[-1], 0) < -self._model.layout.is_wall[-1].astype(int))
        )

    def _require_interior(self, wanted: str) -> None:
        if not self._has_interior:
            raise ValueError(
                f"`{wanted}` needs the interior of the stack, which was not kept. Solve with interior=True."
            )
