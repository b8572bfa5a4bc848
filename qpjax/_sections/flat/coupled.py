"""Flat media in which two kinds of wave are coupled: crystals, and elastic solids.

In each, an order's state (U, V) has two parts and obeys d(U, V)/dz = M (U, V). Im(conj(U) V) is the upward power.
"""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from qpjax._numerics.doubling import Generator
from qpjax._orders.physics import Plane, cartesian, matrix_of, own_axes

_LEAST_KAPPA = 1e-6  # over the top wavenumber


def crystal_fields(plane: Plane, tensors: Complex[Array, "layers 3 3"]) -> tuple[Array, Array, Array]:
    """Return H, E and the permittivity times E for each part of the state, as (layers, modes, 3, 4).

    They are along the order's own direction, across it and upward. The state is that of `Maxwell`, without div H.
    """
    cos, sin, along, across = own_axes(plane)
    turn = matrix_of([cos, sin, 0], [-sin, cos, 0], [0, 0, 1])
    tensors, along, across = turn @ tensors[:, None] @ turn.swapaxes(-1, -2), along[:, None], across[:, None]
    h_along, h_across, f_along, f_across = np.eye(4)
    e_along, e_across, row = -1j * f_across / plane.top, 1j * f_along / plane.top, tensors[..., 2, :, None]
    e_up = (across * h_along - along * h_across - row[..., 0, :] * e_along - row[..., 1, :] * e_across) / row[..., 2, :]
    stacked = lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts, e_up)[:3], axis=-2)
    electric = stacked(e_along, e_across, e_up)
    return stacked(h_along, h_across, along * e_across - across * e_along), electric, tensors @ electric


def crystal_generator(plane: Plane, tensors: Complex[Array, "layers 3 3"]) -> Generator:
    """Return M from Maxwell's equations, as Berreman wrote them."""
    along, across = (part[:, None] for part in own_axes(plane)[2:])
    h, e, d = (jnp.moveaxis(field, -2, 0) for field in crystal_fields(plane, tensors))
    slopes = [along * h[2] - d[1], across * h[2] + d[0], across * e[2] - h[0], along * e[2] + h[1]]
    scales = 1j * plane.top * jnp.stack([1, 1, -1j * plane.top, 1j * plane.top])
    return jnp.stack(slopes, axis=-2) * scales[:, None]


def to_cartesian(plane: Plane, field: Complex[Array, "... modes 3 4"]) -> Complex[Array, "... modes 3 4"]:
    cos, sin = (part[:, None] for part in own_axes(plane)[:2])
    return cartesian(cos, sin, *jnp.moveaxis(field, -2, 0))


def shear_scale(plane: Plane) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
    """Return a constant s near |kappa|, and kappa^2 / s. Unlike |kappa|, both are smooth where kappa is zero."""
    square = (plane.kappa**2).sum(axis=-1)
    scale = stop_gradient(jnp.sqrt(jnp.maximum(square, (_LEAST_KAPPA * plane.top) ** 2)))
    return scale, square / scale


def solid_generator(
    plane: Plane,
    density: Complex[Array, " layers"],
    pressure: Complex[Array, " layers"],
    shear: Complex[Array, " layers"],
) -> Generator:
    """Return M for solids with these wavenumbers of their two waves. Fluids never excite the third, horizontal one.

    The first part is that of a fluid: -(the normal stress), and the upward displacement. The second is -(the shear
    stress) and the displacement along kappa, both times s / (i |kappa|).
    """
    (s, ratio), density = shear_scale(plane), density[:, None]
    compliance, rigidity = pressure[:, None] ** 2 / density, density / shear[:, None] ** 2  # 1 / (lambda + 2 mu), mu
    share = 1 - 2 * rigidity * compliance  # lambda / (lambda + 2 mu)
    return matrix_of(
        [0, ratio, density, 0],
        [-s * share, 0, 0, density - 2 * s * ratio * rigidity * (1 + share)],
        [-compliance, 0, 0, share * ratio],
        [0, -1 / rigidity, -s, 0],
    )
