"""The working cell with its Bloch vector, and the passage between Fourier modes and grid nodes."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qpjax._bie.mesh import Mesh, mesh_of
from qpjax._bie.settings import Order, Settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cell:
    """The working lattice and the incident direction, in the solver's unit of length.

    A field is kept without its Bloch phase exp(i bloch.x), so that it is periodic.
    """

    settings: Settings = field(metadata={"static": True})
    harmonics: tuple[Order, ...] = field(metadata={"static": True})  # of the faces, on the working lattice
    lattice: Float[Array, "2 2"]  # vectors as rows
    reciprocal: Float[Array, "2 2"]  # vectors as rows, with the factor 2 pi
    bloch: Float[Array, "2"]
    top_wavenumber: Float[Array, ""]
    top_beta: Float[Array, ""]  # of the incident wave
    top_square: Float[Array, ""]  # beta^2 of order zero; kept apart since k^2 - kappa^2 cancels at grazing incidence

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.settings)

    @property
    def orders(self) -> Int[np.ndarray, "harmonics 2"]:
        """The faces' harmonics, as an array."""
        return np.array(self.harmonics, int).reshape(-1, 2)

    @property
    def steps(self) -> Float[Array, "2 2"]:
        """One quadrature step along each lattice vector, as rows."""
        return self.lattice / (self.settings.subdivision * self.mesh.divisions[:, None])

    @property
    def weight(self) -> Float[Array, ""]:
        """The area that belongs to one node of the quadrature."""
        steps = self.steps
        return jnp.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0])

    def kappa(self, orders: Int[ArrayLike, "... 2"]) -> Float[Array, "... 2"]:
        """Return the lateral wave vector of each order."""
        return self.bloch + combine(orders, self.reciprocal)


def combine(weights: Float[ArrayLike, "... 2"], vectors: Float[Array, "2 2"]) -> Float[Array, "... 2"]:
    """Return weights @ vectors, in a form that fuses with its neighbours."""
    weights = jnp.asarray(weights)
    return weights[..., :1] * vectors[0] + weights[..., 1:] * vectors[1]


def _slots(orders: Int[np.ndarray, "orders 2"], counts: tuple[int, ...]) -> Int[np.ndarray, " orders"]:
    return np.ravel_multi_index(tuple(orders.T), counts, mode="wrap").astype(np.int32)


def to_spectrum(
    values: Complex[Array, "... orders"], orders: Int[np.ndarray, "orders 2"], counts: tuple[int, ...]
) -> Complex[Array, "... first second"]:
    """Return an array laid out as an FFT over a grid, which has `values` at `orders` and zero elsewhere."""
    spectrum = jnp.zeros((*values.shape[:-1], np.prod(counts)), values.dtype)
    spectrum = spectrum.at[..., _slots(orders, counts)].set(values, mode="promise_in_bounds", unique_indices=True)
    return spectrum.reshape(*values.shape[:-1], *counts)


def from_spectrum(
    spectrum: Complex[Array, "... first second"], orders: Int[np.ndarray, "orders 2"]
) -> Complex[Array, "... orders"]:
    flat, slots = spectrum.reshape(*spectrum.shape[:-2], -1), _slots(orders, spectrum.shape[-2:])
    return flat.at[..., slots].get(mode="promise_in_bounds", unique_indices=True)


def to_nodes(
    values: Complex[Array, "... orders"], orders: Int[np.ndarray, "orders 2"], counts: tuple[int, ...]
) -> Complex[Array, "... first second"]:
    """Return a Fourier series at the nodes of a grid."""
    return jnp.fft.ifft2(to_spectrum(values * np.prod(counts), orders, counts))


def to_modes(
    values: Complex[Array, "... first second"], orders: Int[np.ndarray, "orders 2"]
) -> Complex[Array, "... orders"]:
    """Return Fourier coefficients by the trapezoid rule."""
    return from_spectrum(jnp.fft.fft2(values), orders) * (1 / np.prod(values.shape[-2:]))
