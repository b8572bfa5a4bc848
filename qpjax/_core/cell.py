"""The working cell with its Bloch vector, and the faces on it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qpjax._core.mesh import Mesh, mesh_of
from qpjax._core.settings import Order, Settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cell:
    """The working lattice and the incident direction, in the solver's unit of length."""

    settings: Settings = field(metadata={"static": True})
    harmonics: tuple[Order, ...] = field(metadata={"static": True})  # of the faces, on the working lattice
    lattice: Float[Array, "2 2"]  # vectors as rows
    reciprocal: Float[Array, "2 2"]  # vectors as rows, with the factor 2 pi
    bloch: Float[Array, "2"]
    top_wavenumber: Float[Array, ""]
    top_beta: Float[Array, ""]  # of the incident wave; kept apart since k^2 - kappa^2 cancels at grazing incidence

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.settings)

    @property
    def area(self) -> Float[Array, ""]:
        return jnp.abs(self.lattice[0, 0] * self.lattice[1, 1] - self.lattice[0, 1] * self.lattice[1, 0])

    def kappa(self, orders: Int[ArrayLike, "orders 2"]) -> Float[Array, "orders 2"]:
        """Return the lateral wave vector of each order."""
        return self.bloch + combine(orders, self.reciprocal)

    def position(self, fractions: Float[ArrayLike, "... 2"]) -> Float[Array, "... 2"]:
        """Return x and y of points given in periods along the lattice vectors."""
        return combine(fractions, self.lattice)

    def harmonic_phases(self, fractions: Float[ArrayLike, "points 2"]) -> Any:
        """Return the phase of each of the faces' harmonics at points given in periods, in NumPy if they are."""
        return 2 * np.pi * (fractions @ np.array(self.harmonics, float).reshape(-1, 2).T)


def combine(weights: Float[ArrayLike, "... 2"], vectors: Float[Array, "2 2"]) -> Float[Array, "... 2"]:
    """Return weights @ vectors, in a form that fuses with its neighbours."""
    weights = jnp.asarray(weights)
    return weights[..., :1] * vectors[0] + weights[..., 1:] * vectors[1]


class Face(NamedTuple):
    """An interface at height mean + Re sum(coefficients exp(i phase)), over the cell's harmonics."""

    mean: Float[Array, "*faces"]
    coefficients: Complex[Array, "*faces harmonics"]


def relief_terms(
    cell: Cell, face: Face, fractions: Float[np.ndarray, "points 2"]
) -> Complex[Array, "3 points harmonics"]:
    """Return the Fourier terms of g - mean, dg/dx and dg/dy at each point. Each quantity is Re sum(terms)."""
    wave = combine(np.array(cell.harmonics).reshape(-1, 2), cell.reciprocal)
    factors = jnp.stack([jnp.ones(len(wave)), 1j * wave[:, 0], 1j * wave[:, 1]]) * face.coefficients
    return factors[:, None] * np.exp(1j * cell.harmonic_phases(fractions))


def relief(cell: Cell, face: Face) -> Float[Array, "3 targets"]:
    """Return g - mean, dg/dx and dg/dy at the targets."""
    return relief_terms(cell, face, cell.mesh.targets).real.sum(axis=-1)


def crests_of(cell: Cell, face: Face) -> Float[Array, "2"]:
    """Return how far a face reaches above its mean and below it. They set scales only, so carry no derivative."""
    height = jax.lax.stop_gradient(relief(cell, face)[0])
    return jnp.stack([height.max(), -height.min()])


def slope_matrices(cell: Cell, face: Face) -> Complex[Array, "2 modes modes"]:
    """Return multiplication by dg/dx and by dg/dy, as matrices on the modes."""
    harmonics, modes = np.array(cell.harmonics, int).reshape(-1, 2), cell.mesh.modes
    halves = 0.5j * combine(harmonics, cell.reciprocal).T * face.coefficients
    reach = max(2 * abs(modes).max(), abs(harmonics).max(initial=0))
    place = np.zeros((2 * reach + 1, 2 * reach + 1), np.int32)  # of each order among (none, harmonics, their negatives)
    place[tuple(np.concatenate([harmonics, -harmonics]).T)] = 1 + np.arange(2 * len(harmonics))
    shift = modes[:, None] - modes
    return jnp.hstack([jnp.zeros((2, 1)), halves, halves.conj()])[:, place[shift[..., 0], shift[..., 1]]]


def spectrum_of(mesh: Mesh, symbols: Complex[Array, "... targets"]) -> Complex[Array, "... targets"]:
    """Return the FFT over the grid of targets."""
    return jnp.fft.fft2(symbols.reshape(*symbols.shape[:-1], *mesh.target_counts)).reshape(symbols.shape)


def project(
    mesh: Mesh,
    spectra: Complex[Array, "... cols targets"],
    rows: Int[np.ndarray, "rows 2"],
    cols: Int[np.ndarray, "cols 2"],
) -> Complex[Array, "... rows cols"]:
    """Return the Fourier coefficients, at `rows`, of each symbol times the wave of its own order in `cols`.

    The symbols come as `spectrum_of` gives them.
    """
    n1, n2 = mesh.target_counts
    shift = rows[:, None] - cols
    index = (np.arange(len(cols)) * n1 + shift[..., 0] % n1) * n2 + shift[..., 1] % n2
    flat = spectra.reshape(*spectra.shape[:-2], -1)
    return flat.at[..., index.astype(np.int32)].get(mode="promise_in_bounds", unique_indices=True) / (n1 * n2)
