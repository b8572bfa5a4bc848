"""The free-space Green's function G = exp(ikr) / (4 pi r), in a form that XLA vectorises.

XLA computes an elementwise result again in each place that uses it, unless its last operation is
a costly one. So here and elsewhere, a result that is used several times ends in a division.
"""

from math import factorial, pi

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

# pi in two parts. The first has 26 bits, so its product with a whole number of turns is exact.
_PI_HIGH = 52707178 / 2**24
_PI_LOW = (pi - _PI_HIGH) + 1.2246467991473532e-16


@jax.custom_jvp
def cos_sin(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the cosine and sine, to rounding, for |angle| < 1e8.

    XLA's own are scalar library calls in 64 bits, ten times slower than these polynomials.
    """
    turns = jnp.floor(angle * (1 / pi) + 0.5)
    rest = (angle - turns * _PI_HIGH) - turns * _PI_LOW
    sign = 1 - 2 * (turns - 2 * jnp.floor(0.5 * turns))
    square = rest * rest
    cos = sin = jnp.zeros_like(angle)
    for j in reversed(range(11)):
        cos = cos * square + (-1) ** j / factorial(2 * j)
        sin = sin * square + (-1) ** j / factorial(2 * j + 1)
    return sign * cos, sign * sin * rest


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def cis(angle: Float[Array, "..."]) -> Complex[Array, "..."]:
    """Return exp(i angle)."""
    return jax.lax.complex(*cos_sin(angle))


def exp(exponent: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Return the exponential of a complex array."""
    size, (cos, sin) = jnp.exp(exponent.real), cos_sin(exponent.imag)
    return jax.lax.complex(size * cos, size * sin)


def powers(x: Inexact[Array, "..."], exponents: Int[np.ndarray, "..."]) -> Inexact[Array, "..."]:
    """Return x ** exponents for whole exponents from 0, by squaring: one fused loop, and smooth at x = 0."""
    result = jnp.where(exponents & 1, x, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        x = x * x
        result *= jnp.where(exponents >> bit & 1, x, 1)
    return result


def green_parts(
    wavenumber: Complex[Array, ""], square: Float[Array, "..."], phase: Float[Array, "..."] | float = 0.0
) -> tuple[Float[Array, "..."], Float[Array, "..."], Float[Array, "..."], Float[Array, "..."]]:
    """Return the real and imaginary parts of G, then of G'(r) / r, each times exp(i phase).

    `square` is r^2. The gradient of G at the target is G'(r) / r times (target - source).
    All are zero where r is, with finite derivatives: a local correction fills those places in.
    """
    apart = square > 0
    distance = jnp.sqrt(jnp.where(apart, square, 1.0))
    inverse = 1 / distance
    size = jnp.exp(-wavenumber.imag * distance) * jnp.where(apart, 1 / (4 * pi), 0.0)
    cos, sin = cos_sin(wavenumber.real * distance + phase)
    real, imag = size * cos / distance, size * sin / distance
    along, across = -(wavenumber.imag + inverse) * inverse, wavenumber.real * inverse
    return real, imag, along * real - across * imag, along * imag + across * real


def green(
    wavenumber: Complex[Array, ""], square: Float[Array, "..."], phase: Float[Array, "..."] | float = 0.0
) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
    """Return G and G'(r) / r, as `green_parts` does, but as complex arrays."""
    parts = green_parts(wavenumber, square, phase)
    return jax.lax.complex(*parts[:2]), jax.lax.complex(*parts[2:])
