"""The fields that are solved for on ridges. The Cartesian parts of H are too singular there, so light is Ey and Hy.

Their fluxes are -i k H and i k E, along the tangent. Sound is its one field. The first axis of an array is the *kind*.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._orders.physics import Matrix, Physics, Plane, own_axes


def is_zero_on_wall(physics: Physics, wall: str) -> tuple[bool, ...]:
    """Return for each kind whether its value vanishes on a wall, by default the backing. If not, its flux does."""
    return (True, False) if physics.kinds == 2 else ((wall or physics.backing) == "soft",)


def normal_slopes(physics: Physics, plane: Plane, density: Complex[Array, "..."]) -> tuple[Array, Array]:
    """Return each kind's normal derivative per flux, and per tangential derivative of the other kind."""
    if physics.kinds == 1:
        return density[None], jnp.zeros_like(density)[None]
    along = plane.kappa[0, 1] / plane.top
    across = density - along**2
    return jnp.stack([across / density, across]), jnp.stack([-along / density, along + 0 * density])


def states_of(
    physics: Physics,
    plane: Plane,
    density: Complex[Array, "... 1"],
    value: Complex[Array, "... modes"],
    rise: Complex[Array, "... modes"],
) -> tuple[Matrix, Matrix]:
    """Return U and V for each kind of field with this value and derivative by z. Light's third part is never sent."""
    if physics.kinds == 1:
        return value[..., None, None], (rise / density)[..., None, None]
    (cos, sin, _, _), k = own_axes(plane), plane.top
    (of_e, of_h), (e_from_h, h_from_e) = normal_slopes(physics, plane, density)
    value, rise, kappa, (e, h, third) = value[..., None], rise[..., None], 1j * plane.kappa[:, :1], np.eye(3)
    e_flux = (rise * e - e_from_h[..., None] * kappa * value * h) / of_e[..., None]
    h_flux = (rise * h - h_from_e[..., None] * kappa * value * e) / of_h[..., None]
    cos, sin, lateral = cos[:, None], sin[:, None], ((1j * e_flux / k, value * h), (-1j * k * value * e, h_flux))
    u, v = ([cos * x + sin * y, cos * y - sin * x] for x, y in lateral)
    return jnp.stack([*u, third * value], axis=-2), jnp.stack([*v, third * rise], axis=-2)


def cartesian_field(
    physics: Physics, plane: Plane, density: Array, jets: Complex[Array, "3 kinds ..."], is_electric: bool
) -> Complex[Array, "parts ..."]:
    """Return u, or E or H, from each kind with its derivatives by x and by z."""
    if physics.kinds == 1:
        return jets[0]
    own, other = int(not is_electric), int(is_electric)
    of_flux, of_own = (part[other] for part in normal_slopes(physics, plane, density))
    (value, by_x, by_z), scale = jets, (-1j if is_electric else 1j) / (plane.top * of_flux)
    x, z = by_z[other] - of_own * by_x[own], -by_x[other] - of_own * by_z[own]
    return jnp.stack([scale * x, value[own], scale * z])
