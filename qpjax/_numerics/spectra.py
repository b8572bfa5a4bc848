"""Whole-number points, and the passage between Fourier modes and the nodes of a grid."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return every pair of an entry of `first` with one of `second`, as rows, the second running fastest."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def square_of(radius: int) -> Int[np.ndarray, "points 2"]:
    """Return the whole-number points up to `radius` along each axis."""
    return pairs(*2 * [np.arange(-radius, radius + 1)])


def points_within(vectors: Float[np.ndarray, "2 2"], radius: float, rank: int = 2) -> Int[np.ndarray, "points 2"]:
    """Return the lattice points within `radius`, nearest first, along the first `rank` vectors only."""
    reach = (radius * np.linalg.norm(np.linalg.inv(vectors), axis=0) + 1e-9).astype(int) * (np.arange(2) < rank)
    index = pairs(*(np.arange(-n, n + 1) for n in reach))
    length = np.linalg.norm(index @ vectors, axis=1).round(9)
    return index[np.argsort(length, kind="stable")[: np.count_nonzero(length <= radius + 1e-9)]]


def fft_orders(counts: tuple[int, int]) -> Int[np.ndarray, "first second 2"]:
    """Return the order of each entry of an FFT over a grid."""
    return pairs(*((np.arange(n) + n // 2) % n - n // 2 for n in counts)).reshape(*counts, 2)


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
