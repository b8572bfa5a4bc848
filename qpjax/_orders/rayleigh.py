"""The periodised source, one Rayleigh order at a time.

Order kappa of the periodised source is g(z, z') exp(i kappa.(x - x')) / area, with
g = i exp(i beta |z - z'|) / (2 beta). That is infinite at a Wood anomaly, where beta = 0. But Green's identity holds
for any unit source, so for a *grazing* order we take another.
With c = cos(beta z) and s = sin(beta z) / beta, which are smooth in beta^2,

    g = i (c + i gamma s)(upper point) (c - i gamma s)(lower point) / (2 gamma).

For gamma = beta that is the usual source. A grazing order takes gamma = 1 / reach instead, where the *reach* is a
length near half the face's depth. Near a face the field of the order is then a sum of a *leaving* wave
c + i gamma s and an *arriving* one c - i gamma s, with z pointing away from the face.
"""

from math import e, factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._orders.cell import Cell, combine

_ROUNDING = 1e-14  # beta^2 is zero if it is this small beside the terms that cancel in it
_TERMS = 13  # of the Taylor series of c and s: good to rounding for |beta z| < 2.4
_SERIES = np.array([[1 / factorial(2 * j), 1 / factorial(2 * j + 1)] for j in reversed(range(_TERMS))])


class Orders(NamedTuple):
    """Rayleigh orders in one medium."""

    square: Complex[Array, "..."]  # beta^2
    beta: Complex[Array, "..."]  # the root with Re, Im >= 0

    def grazes(self, reach: Float[Array, "..."]) -> Bool[Array, "..."]:
        return (self.square.real**2 + self.square.imag**2) * reach**4 < 1

    def gamma(self, reach: Float[Array, "..."]) -> Complex[Array, "..."]:
        return jnp.where(self.grazes(reach), 1 / reach, self.beta)

    def standing_waves(self, z: Float[Array, "..."], reach: Float[Array, "..."]) -> tuple[Array, Array]:
        """Return c and s where an order grazes. Elsewhere they are finite, and mean nothing."""
        argument = jnp.where(self.grazes(reach), -self.square, 0) * (z * z)
        shape = (_TERMS, 2, *[1] * argument.ndim)
        horner = lambda pair, terms: (pair * argument + terms, None)
        cos, sinc = jax.lax.scan(horner, jnp.zeros((2, *argument.shape), complex), _SERIES.reshape(shape))[0]
        return cos, sinc * z

    def source(self, distance: Float[Array, "..."], reach: Float[Array, "..."]) -> tuple[Array, Array]:
        """Return the part of g that depends on the `distance` |z - z'| alone, and its derivative by that.

        For a grazing order this is -s(distance) / 2. The rest of g is (i a a' / gamma - a s' - s a') / 2, where a is
        the arriving wave and a prime marks the source.
        """
        grazes, gamma = self.grazes(reach), self.gamma(reach)
        (cos, sin), wave = self.standing_waves(distance, reach), jnp.exp(1j * gamma * distance)
        return jnp.where(grazes, -sin, 1j * wave / gamma) / 2, -jnp.where(grazes, cos, wave) / 2

    def channels(
        self, z: Float[Array, "..."], crest: Float[Array, "..."], reach: Float[Array, "..."]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return the arriving wave and s, which is zero unless the order grazes; and then their derivatives by z.

        An order that does not graze measures z from the `crest`, so that its arriving wave is bounded on the face.
        """
        grazes, gamma = self.grazes(reach), self.gamma(reach)
        (cos, sin), wave = self.standing_waves(z, reach), jnp.exp(1j * gamma * (crest - z))
        values = jnp.where(grazes, cos - 1j * gamma * sin, wave), jnp.where(grazes, sin, 0)
        slope = jnp.where(grazes, -self.square * sin - 1j * gamma * cos, -1j * gamma * wave)
        return values, (slope, jnp.where(grazes, cos, 0))


def orders_in(cell: Cell, wavenumber: Complex[Array, "..."], indices: Int[ArrayLike, "... 2"]) -> Orders:
    """Return the Rayleigh orders with these indices on the working lattice.

    Where beta = 0 its derivative, which is infinite, is taken as zero. That of beta^2 is kept.
    """
    k, top = wavenumber, cell.top_wavenumber
    x, y = jnp.moveaxis(combine(indices, cell.reciprocal), -1, 0)
    modulus, (bloch_x, bloch_y) = k.real**2 + k.imag**2, cell.bloch
    # Of two forms of the specular order's beta^2, each is taken where less cancels in it.
    specular = jnp.where(2 * modulus < top**2, k * k - bloch_x**2 - bloch_y**2, (k - top) * (k + top) + cell.top_square)
    square = specular - (x * (x + 2 * bloch_x) + y * (y + 2 * bloch_y))
    is_incident = (k == top) & (x == 0) & (y == 0) & (abs(cell.top_square / cell.top_beta**2 - 1) < 1e-9)  # exact
    zero = (square.real**2 + square.imag**2 < (_ROUNDING * modulus) ** 2) & ~is_incident
    return Orders(square, jnp.where(zero, 0, _root(jnp.where(zero, 1, square))))


def _root(square: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Return the root with Re, Im >= 0, continued smoothly across both axes. No sign of zero can flip it."""
    real, imag = square.real, square.imag
    large = jnp.sqrt((jnp.sqrt(real**2 + imag**2) + jnp.abs(real)) / 2)
    small = imag / (2 * large)
    return jax.lax.complex(jnp.where(real < 0, small, large), jnp.where(real < 0, large, small))


def rounded_up(length: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return a length rounded up by at most 2 %.

    Scales change the answer only by its error, and carry no derivative. They must then stay put under a small change
    of the input, or derivatives would differ from differences. No round number lies on a step.
    """
    return 2 ** ((jnp.ceil(32 * jnp.log2(length) - e) + e) / 32)


def reach_of(half: Float[Array, "..."], wavenumbers: Complex[Array, " layers"]) -> Float[Array, "..."]:
    """Return the reach for heights up to `half` from a centre. This one took the fewest steps of GMRES."""
    return rounded_up(jnp.maximum(0.85 * half, jnp.minimum(1, 5 / jnp.abs(stop_gradient(wavenumbers)).max())))
