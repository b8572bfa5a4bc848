"""One smooth interface between two media on a square cell, as the stack of slices that fmmax solves."""

import fmmax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.cases import Problem

_PIXELS = 128  # each way; edges are placed within a pixel, so this is not what limits the accuracy


class Staircase:
    """fmmax's z runs the way the light does, so it sees the mirror image, which has the same efficiencies."""

    def __init__(self, problem: Problem, terms: int, slices: int, formulation: str) -> None:
        self._stack, self._wave = jax.device_get(problem)
        [face] = self._stack.interfaces
        self._lattice = fmmax.LatticeVectors(u=self._stack.period * fmmax.X, v=self._stack.period * fmmax.Y)
        self._expansion = fmmax.generate_expansion(self._lattice, terms, fmmax.Truncation.CIRCULAR)
        self._formulation = fmmax.Formulation[formulation]
        self._waves = 2 * np.pi * np.array(face.orders)
        self.orders = self._expansion.basis_coefficients.tolist()
        self.shape = np.array([face.cos, face.sin])
        height = np.asarray(self._relief(self.shape)[0])
        self._thickness = np.ptp(height) / slices
        self._levels = height.max() - (np.arange(slices) + 0.5) * self._thickness

    def _relief(self, shape: Float[Array, "2 harmonics"]) -> tuple[Array, Array]:
        """Return the height at each pixel, and how much it changes across that pixel."""
        centres = (np.indices((_PIXELS, _PIXELS)).transpose(1, 2, 0) + 0.5) / _PIXELS
        terms = (shape[0] - 1j * shape[1]) * jnp.exp(1j * centres @ self._waves.T)
        slope = jax.lax.stop_gradient((1j * terms @ self._waves).real)
        return terms.real.sum(axis=-1), jnp.sqrt((slope**2).sum(axis=-1) + 1e-6) / _PIXELS

    def efficiencies(self, shape: Float[Array, "2 harmonics"]) -> Float[Array, "2 orders 2"]:
        """Return the reflected and transmitted efficiency of each order, for s and p, given the face's cos and sin."""
        wavelength, (above, below) = jnp.asarray(self._stack.wavelength), np.asarray(self._stack.indices) ** 2
        polar, azimuth = self._wave.polar_rad, self._wave.azimuth_rad
        bloch = fmmax.plane_wave_in_plane_wavevector(wavelength, polar, azimuth, above.real)
        height, rise = self._relief(shape)

        def modes(permittivity: Array) -> fmmax.LayerSolveResult:
            return fmmax.eigensolve_isotropic_media(
                wavelength, bloch, self._lattice, permittivity, self._expansion, self._formulation
            )

        def slice_at(level: Array) -> fmmax.LayerSolveResult:
            return modes(above + (below - above) * jnp.clip(0.5 + (height - level) / rise, 0, 1))

        def append(matrix: fmmax.ScatteringMatrix, level: Array) -> tuple[fmmax.ScatteringMatrix, None]:
            return fmmax.append_layer(matrix, slice_at(level), thickness), None

        top, bottom = (modes(jnp.full((1, 1), permittivity)) for permittivity in (above, below))
        zero, thickness = jnp.zeros(()), jnp.asarray(self._thickness)
        matrix, _ = append(fmmax.stack_s_matrix([top], [zero]), self._levels[0])
        matrix = fmmax.append_layer(jax.lax.scan(append, matrix, self._levels[1:])[0], bottom, zero)

        # In a uniform layer the amplitudes are Hx of each order, then Hy. Order (0, 0) comes first.
        count, cos, sin = len(self.orders), np.cos(azimuth), np.sin(azimuth)
        incident, none = np.zeros((2, 2 * count, 2), complex)
        incident[[0, count]] = [[cos, -sin], [sin, cos]]
        power = fmmax.amplitude_poynting_flux(incident, none, top)[0].sum(axis=0)
        reflected = -fmmax.amplitude_poynting_flux(none, matrix.s21 @ incident, top)[1]
        transmitted = fmmax.amplitude_poynting_flux(matrix.s11 @ incident, none, bottom)[0]
        return jnp.stack([reflected, transmitted]).reshape(2, 2, count, 2).sum(axis=1) / power
