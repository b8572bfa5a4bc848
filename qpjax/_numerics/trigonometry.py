"""The cosine and sine, in a form that XLA vectorises."""

from math import factorial, pi

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

# pi in two parts. The first has 26 bits, so its product with a whole number of turns is exact.
_PI_HIGH = 52707178 / 2**24
_PI_LOW = (pi - _PI_HIGH) + 1.2246467991473532e-16
_FEW = 4000  # angles


@jax.custom_jvp
def cos_sin(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the cosine and sine, to rounding, for |angle| < 1e8.

    XLA's own are scalar library calls in 64 bits, ten times slower than these polynomials but far quicker to compile.
    """
    if jnp.size(angle) <= _FEW:
        return jnp.cos(angle), jnp.sin(angle)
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
