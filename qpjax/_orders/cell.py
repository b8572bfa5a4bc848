"""The working cell with its Bloch vector."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from qpjax._numerics.trees import namespace
from qpjax._orders.modes import Modes, Order
from qpjax._orders.physics import Plane


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cell:
    """The working lattice and the incident direction, in the solver's unit of length.

    A field is kept without its Bloch phase exp(i bloch.x), so that it is periodic.
    """

    modes: Modes = field(metadata={"static": True})
    lattice: Float[Array, "2 2"]  # vectors as rows
    reciprocal: Float[Array, "2 2"]  # vectors as rows, with the factor 2 pi
    bloch: Float[Array, "2"]
    top_wavenumber: Float[Array, ""]
    top_beta: Float[Array, ""]  # of the incident wave
    top_square: Float[Array, ""]  # beta^2 of order zero; kept apart since k^2 - kappa^2 cancels at grazing incidence

    @property
    def indices(self) -> Int[np.ndarray, "modes 2"]:
        return self.modes.indices

    @property
    def plane(self) -> Plane:
        return Plane(self.kappa(self.indices), self.top_wavenumber)

    def kappa(self, orders: Int[ArrayLike, "... 2"]) -> Float[Array, "... 2"]:
        """Return the lateral wave vector of each order."""
        return self.bloch + combine(orders, self.reciprocal)

    def fractions(self, points: Float[Array, "... 3"]) -> Float[Array, "... 2"]:
        """Return x and y in periods along the lattice vectors, moved into the cell around the origin."""
        fractions = combine(points[..., :2], self.reciprocal.T) / (2 * np.pi)
        return fractions - jnp.round(fractions)


def combine(weights: Float[ArrayLike, "... 2"], vectors: Float[Array, "2 2"]) -> Float[Array, "... 2"]:
    """Return weights @ vectors, in a form that fuses with its neighbours."""
    weights = jnp.asarray(weights)
    return weights[..., :1] * vectors[0] + weights[..., 1:] * vectors[1]


def dual(vectors: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    """Return the reciprocal of a lattice, or the lattice of a reciprocal."""
    determinant = vectors[0, 0] * vectors[1, 1] - vectors[0, 1] * vectors[1, 0]
    return vectors[::-1, ::-1] * np.array([[1, -1], [-1, 1]]) * (2 * np.pi / determinant)


def working_lattice(
    lattice: Float[ArrayLike, "2 2"], top: Float[ArrayLike, ""], basis: tuple[Order, ...]
) -> tuple[Float[Array, "2 2"], Float[Array, ""]]:
    """Return the smallest cell's vectors in the solver's unit, and that unit. It takes NumPy or JAX arrays.

    Along a direction in which nothing varies any period will do, so ridges take a square cell, and a flat stack
    takes the wavelength.
    """
    xp = namespace(lattice, top)
    reciprocal = np.array(basis, float) @ dual(xp.asarray(lattice)) if basis else xp.asarray(top) * np.eye(2)
    if len(basis) == 1:
        reciprocal = xp.stack([reciprocal[0], reciprocal[0, ::-1] * np.array([-1, 1])])
    vectors = dual(reciprocal)
    unit = xp.sqrt((vectors**2).sum() / 2 + abs(vectors[0] @ vectors[1]))
    return vectors / unit, unit
