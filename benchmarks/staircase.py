"""What fmmax solves: one interface between two media as a stack of slices, or one patterned layer."""

from collections.abc import Callable

import fmmax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.cases import Problem
from qpjax import Stack

_PIXELS = 128  # each way; edges are placed within a pixel, so this is not what limits the accuracy
_LINE_PIXELS = 2**15  # across ridges. Each holds one medium, since a mixture with a metal can have a zero permittivity


class _Slices:
    """fmmax's z runs the way the light does, so it sees the mirror image, which has the same efficiencies."""

    def __init__(
        self, problem: Problem, orders: np.ndarray, heights: np.ndarray, slices: int, formulation: str
    ) -> None:
        self._stack, self._wave = jax.device_get(problem)
        self._lattice = fmmax.LatticeVectors(u=self._stack.period * fmmax.X, v=self._stack.period * fmmax.Y)
        self._expansion, self.orders = fmmax.Expansion(orders), orders.tolist()
        self._formulation = fmmax.Formulation[formulation]
        self._thickness = np.ptp(heights) / slices
        self._levels = heights.max() - (np.arange(slices) + 0.5) * self._thickness

    def _efficiencies(self, filling: Callable[[Array], Array]) -> Float[Array, "2 orders 2"]:
        """Return the reflected and transmitted efficiency of each order, for s and p.

        `filling` gives the share of each pixel that the lower medium fills at a level.
        """
        wavelength, (above, below) = jnp.asarray(self._stack.wavelength), np.asarray(self._stack.indices) ** 2
        polar, azimuth = self._wave.polar_rad, self._wave.azimuth_rad
        bloch = fmmax.plane_wave_in_plane_wavevector(wavelength, polar, azimuth, above.real)

        def modes(permittivity: Array) -> fmmax.LayerSolveResult:
            return fmmax.eigensolve_isotropic_media(
                wavelength, bloch, self._lattice, permittivity, self._expansion, self._formulation
            )

        def slice_at(level: Array) -> fmmax.LayerSolveResult:
            return modes(above + (below - above) * filling(level))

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


class Staircase(_Slices):
    """A smooth surface on a square cell. Its `shape` is its cos and sin."""

    def __init__(self, problem: Problem, terms: int, slices: int, formulation: str) -> None:
        [face], cell = problem[0].interfaces, fmmax.LatticeVectors(u=fmmax.X, v=fmmax.Y)
        self._waves, self.shape = 2 * np.pi * np.array(face.orders), np.array([face.cos, face.sin])
        orders = fmmax.generate_expansion(cell, terms, fmmax.Truncation.CIRCULAR).basis_coefficients
        super().__init__(problem, orders, np.asarray(self._relief(self.shape)[0]), slices, formulation)

    def _relief(self, shape: Float[Array, "2 harmonics"]) -> tuple[Array, Array]:
        """Return the height at each pixel, and how much it changes across that pixel."""
        centres = (np.indices((_PIXELS, _PIXELS)).transpose(1, 2, 0) + 0.5) / _PIXELS
        terms = (shape[0] - 1j * shape[1]) * jnp.exp(1j * centres @ self._waves.T)
        slope = jax.lax.stop_gradient((1j * terms @ self._waves).real)
        return terms.real.sum(axis=-1), jnp.sqrt((slope**2).sum(axis=-1) + 1e-6) / _PIXELS

    def efficiencies(self, shape: Float[Array, "2 harmonics"]) -> Float[Array, "2 orders 2"]:
        height, rise = self._relief(shape)
        return self._efficiencies(lambda level: jnp.clip(0.5 + (height - level) / rise, 0, 1))


class RidgeStaircase(_Slices):
    """A profile, with one row of orders. Its `shape` is its corners."""

    def __init__(self, problem: Problem, terms: int, slices: int, formulation: str) -> None:
        self.shape = np.asarray(problem[0].interfaces[0].points)
        orders = np.array([(m, 0) for m in sorted(range(-(terms // 2), terms // 2 + 1), key=abs)])
        super().__init__(problem, orders, self.shape[:, 1], slices, formulation)

    def efficiencies(self, shape: Float[Array, "corners 2"]) -> Float[Array, "2 orders 2"]:
        x, z = jnp.append(shape, shape[:1] + jnp.array([self._stack.period, 0]), axis=0).T
        centres = (np.arange(_LINE_PIXELS)[:, None] + 0.5) / _LINE_PIXELS

        def filling(level: Array) -> Array:
            """Count the edges to the left of each pixel that climb through the level, less those that fall."""
            climbs = jnp.diff(1 * (z > level))
            cuts = x[:-1] + jnp.diff(x) * (level - z[:-1]) / jnp.where(climbs == 0, 1, jnp.diff(z))
            count = (climbs * jnp.floor(centres - cuts / self._stack.period)).sum(axis=1, keepdims=True)
            return count - count.min()

        return self._efficiencies(filling)


class PatternedLayer:
    """One layer between two media, lit along the normal with E along x. Its permittivity is a map of pixels."""

    def __init__(self, stack: Stack, terms: int) -> None:
        self._stack, (first, second) = jax.device_get(stack), jnp.asarray(stack.lattice)
        self._lattice = fmmax.LatticeVectors(u=first, v=second)
        self._expansion = fmmax.generate_expansion(self._lattice, terms, fmmax.Truncation.CIRCULAR)
        self._count = self._expansion.num_terms

    def _solved(self, permittivity: Array) -> tuple[fmmax.ScatteringMatrix, list[fmmax.LayerSolveResult]]:
        above, below = (jnp.full((1, 1), self._stack.indices[end] ** 2) for end in (0, -1))
        wavelength, formulation = jnp.asarray(self._stack.wavelength), fmmax.Formulation.JONES_DIRECT_FOURIER
        layers = [
            fmmax.eigensolve_isotropic_media(wavelength, jnp.zeros(2), self._lattice, one, self._expansion, formulation)
            for one in (above, permittivity, below)
        ]
        thickness = -self._stack.interfaces[1].z
        return fmmax.stack_s_matrix(layers, list(jnp.array([0, thickness, 0]))), layers

    def specular(self, permittivity: Array) -> Array:
        """Return Ex of the reflected and the transmitted order (0, 0), from their Hy."""
        (matrix, _), own, indices = self._solved(permittivity), (self._count, self._count), self._stack.indices
        return jnp.array([-matrix.s21[own], matrix.s11[own] * indices[0] / indices[-1]])

    def efficiency(self, permittivity: Array, order: tuple[int, int]) -> Array:
        (matrix, layers), incident = self._solved(permittivity), np.eye(2 * self._count, 1, -self._count) + 0j
        sent = fmmax.amplitude_poynting_flux(matrix.s11 @ incident, 0 * incident, layers[-1])[0].reshape(2, -1).sum(0)
        power = fmmax.amplitude_poynting_flux(incident, 0 * incident, layers[0])[0].sum()
        return sent[self._expansion.basis_coefficients.tolist().index(list(order))] / power
