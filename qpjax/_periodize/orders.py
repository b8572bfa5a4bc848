"""The periodised source, one Rayleigh order at a time.

Order kappa of the periodised source is g(|z|) exp(i kappa.x) / area, with
g(z) = i exp(i beta z) / (2 beta). That is infinite at a Wood anomaly, where beta = 0. For a
*grazing* order we take g(z) = (i cos(beta z) - sin(beta z) / beta) / 2 instead. It differs by a
free wave, so it is still a unit source, and it is smooth in beta^2.

Each order has two *channels*, the waves f(z) exp(i kappa.x) in which a field near a face is
expanded, with z pointing away from the face. They are cos(beta z) and sin(beta z) / beta for a
grazing order. For any other they are exp(-i beta z), which comes toward the face, and zero.
"""

from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._core.cell import Cell, combine
from qpjax._core.kernels import exp, powers

_ROUNDING = 1e-14  # beta^2 is zero if it is this small beside the terms that cancel in it
_TERMS = 10  # of the Taylor series of a grazing order's channels: good to rounding for |beta z| < 1.5


class Medium(NamedTuple):
    """What the periodised source of a layer depends on."""

    wavenumber: Complex[Array, "*layers"]
    grazing_limit: Float[Array, "*layers"]  # an order grazes if |beta| is below this
    least_beta: Float[Array, "*layers"]  # stands for beta = 0; not zero only where the problem is then singular


class Orders(NamedTuple):
    """Rayleigh orders in one medium."""

    kappa: Float[Array, "orders 2"]
    beta: Complex[Array, " orders"]  # the root with Re, Im >= 0
    grazing: Bool[Array, " orders"]
    grazing_square: Complex[Array, " orders"]  # beta^2 for a grazing order, else zero
    strength: Complex[Array, " orders"]  # g(0)

    def head(self, count: int) -> "Orders":
        """Return the first orders."""
        return Orders(self.kappa[..., :count, :], *(leaf[..., :count] for leaf in self[1:]))

    @property
    def square(self) -> Complex[Array, " orders"]:
        return jnp.where(self.grazing, self.grazing_square, self.beta**2)

    def _grazing_channels(self, z: Float[Array, " points"]) -> tuple[Array, Array]:
        """Return cos(beta z) and sin(beta z) / beta through beta^2, or zero where the order does not graze."""
        j = np.arange(_TERMS)
        factorials = np.array([[factorial(2 * n + odd) for n in j] for odd in (0, 1)], float)
        weights = powers(-self.grazing_square[:, None], j) * self.grazing[:, None]
        cos, sinc = (weights / factorials[:, None]) @ powers(z * z, j[:, None])
        return cos, sinc * z

    def channels(
        self, height: Float[Array, " points"], crest: Float[Array, ""]
    ) -> tuple[Complex[Array, "2 orders points"], Complex[Array, "2 orders points"]]:
        """Return f and f' of both channels at heights above a face's mean.

        Grazing channels measure z from the mean. The others measure it from the `crest`, so that they are bounded.
        """
        cos, sin = self._grazing_channels(height)
        beta = self.beta[:, None]
        wave = jnp.where(self.grazing[:, None], 0, exp(-1j * beta * (height - crest)))
        return jnp.stack([wave + cos, sin]), jnp.stack([-1j * beta * wave - self.grazing_square[:, None] * sin, cos])

    def source(
        self, z: Float[Array, " points"], crests: Float[Array, ""] | float = 0.0
    ) -> tuple[Complex[Array, "orders points"], Complex[Array, "orders points"]]:
        """Return g and g' at z >= 0; for orders that do not graze, at z - crests."""
        cos, sin = self._grazing_channels(z)
        beta = self.beta[:, None]
        wave = jnp.where(self.grazing[:, None], 0, self.strength[:, None] * exp(1j * beta * (z - crests)))
        return wave + (1j * cos - sin) / 2, 1j * beta * wave - (1j * self.grazing_square[:, None] * sin + cos) / 2

    def passage(self, distance: Float[Array, ""], crests: Float[Array, ""]) -> Complex[Array, "orders 2 2"]:
        """Return the matrix from one face's moments to the channels that arrive at another face.

        `distance` lies between the faces' means, and `crests` is the sum of their crests. The
        matrix is the P in g(distance - z - z') = sum f_a(z) P_ab f_b(z').
        """
        value, slope = (part[:, 0] for part in self.source(distance[None], crests))
        slope = jnp.where(self.grazing, slope, 0)
        return _symmetric(value, -slope, -self.grazing_square * value)

    def radiation(self) -> Complex[Array, "orders 2 2"]:
        """Return the matrix, as in `passage`, of the free wave that makes a half-space's grazing orders outgoing."""
        half = jnp.where(self.grazing, (1 - self.beta) / 2, 0)
        return _symmetric(jnp.zeros_like(half), half, 2j * self.beta * half)

    def outgoing(self) -> Complex[Array, "orders 2"]:
        """Return the weights from a face's moments to the amplitudes of exp(i beta z) in a half-space."""
        return jnp.stack([self.strength, jnp.where(self.grazing, 1 - self.beta / 2, 0)], axis=-1)

    def incoming(self) -> Complex[Array, "orders 2"]:
        """Return exp(-i beta z) in terms of the channels."""
        return jnp.stack([jnp.ones_like(self.beta), jnp.where(self.grazing, -1j * self.beta, 0)], axis=-1)

    def origin(self, crest: Float[Array, ""]) -> Float[Array, " orders"]:
        """Return the height above the face's mean from which each order's channels measure z."""
        return jnp.where(self.grazing, 0, crest)


def _symmetric(first: Array, mixed: Array, second: Array) -> Array:
    return jnp.stack([first, mixed, mixed, second], axis=-1).reshape(-1, 2, 2)


def orders_in(cell: Cell, medium: Medium, indices: Int[ArrayLike, "orders 2"]) -> Orders:
    """Return the Rayleigh orders with these indices on the working lattice.

    Where beta = 0 its derivative, which is infinite, is taken as zero. That of beta^2 is kept.
    """
    k, top = medium.wavenumber, cell.top_wavenumber
    shift = combine(indices, cell.reciprocal)
    lateral = sum(shift[:, axis] * (shift[:, axis] + 2 * cell.bloch[axis]) for axis in (0, 1))
    square = (k - top) * (k + top) + cell.top_beta**2 - lateral
    is_incident = (k == top) & (shift[:, 0] == 0) & (shift[:, 1] == 0)  # nothing cancels in its beta^2
    size = square.real**2 + square.imag**2
    zero = (size < (_ROUNDING * (k.real**2 + k.imag**2)) ** 2) & ~is_incident
    beta = jnp.where(zero, medium.least_beta, _root(jnp.where(zero, 1, square)))
    grazing = zero | (size < medium.grazing_limit**4)
    safe = jnp.where(grazing, 1, beta)
    modulus = 2 * (safe.real**2 + safe.imag**2)
    strength = jax.lax.complex(safe.imag / modulus, safe.real / modulus)
    return Orders(cell.bloch + shift, beta, grazing, jnp.where(grazing, square, 0), strength)


def _root(square: Complex[Array, " orders"]) -> Complex[Array, " orders"]:
    """Return the root with Re, Im >= 0, continued smoothly across both axes. No sign of zero can flip it."""
    real, imag = square.real, square.imag
    large = jnp.sqrt((jnp.sqrt(real**2 + imag**2) + jnp.abs(real)) / 2)
    small = imag / (2 * large)
    return jax.lax.complex(jnp.where(real < 0, small, large), jnp.where(real < 0, large, small))
