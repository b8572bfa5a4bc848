"""The free-space Green's function G = exp(ikr) / (4 pi r), and its derivatives in height."""

from math import pi

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.linalg import scaled
from qpjax._numerics.trigonometry import cos_sin


def green(
    wavenumber: Complex[Array, ""], square: Float[Array, "..."], incoming: Float[ArrayLike, "..."] | None = None
) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
    """Return G and G'(r) / r, where `square` is r^2. Both are zero where r is, with finite derivatives.

    Where `incoming` is 1, exp(-ikr) / (4 pi r) is added to G. That leaves twice the part of it that is odd in r.
    """
    apart = square > 0
    distance = jnp.sqrt(jnp.where(apart, square, 1.0))
    # XLA computes a result again in each place that uses it, unless its last operation is costly, as a division is.
    cos, sin = (part / distance for part in cos_sin(wavenumber.real * distance))
    inverse = 1 / distance
    plus = minus = jnp.exp(-wavenumber.imag * distance)
    if incoming is not None:
        back = incoming / jnp.where(incoming, plus, 1)
        plus, minus = plus + back, plus - back
    size = jnp.where(apart, 1 / (4 * pi), 0.0)
    value = jax.lax.complex(size * plus * cos, size * minus * sin)
    turned = wavenumber * jax.lax.complex(-size * plus * sin, size * minus * cos)
    return value, scaled(turned - scaled(value, inverse), inverse)


def vertical_kernels(
    wavenumber: Complex[Array, ""],
    lateral: Float[Array, "..."],
    dz: Float[Array, "..."],
    incoming: Float[ArrayLike, "..."] | None = None,
) -> tuple[Complex[Array, "..."], Complex[Array, "..."], Complex[Array, "..."]]:
    """Return G, dG/dz and d2G/dz dz'. `lateral` is the squared offset, and dz = z - z' the target less the source."""
    square = lateral + dz * dz
    value, radial = green(wavenumber, square, incoming)
    share = dz * dz / jnp.where(square > 0, square, 1.0)
    return value, scaled(radial, dz), scaled(wavenumber**2 * value + 3 * radial, share) - radial


def smooth_parts(wavenumber: Complex[Array, ""]) -> Complex[Array, "3"]:
    """Return the parts of `vertical_kernels` that are even in r, at r = 0."""
    return jnp.stack([wavenumber, 0 * wavenumber, wavenumber**3 / 3]) * (1j / (4 * pi))
