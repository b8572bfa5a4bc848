"""The equations that join the layers: interface conditions, plane waves and what users see of them.

Two things are continuous across a face: the *value* u, and the *flux* F. For sound, F = N.grad u / density. Light is
three such fields, the Cartesian parts of H, with the permittivity in the place of the density, and

    F = (N.grad H + twist H) / permittivity = (N div H - N x curl H) / permittivity.

(twist H)_a = sum_b (N_a d_b - N_b d_a) H_b holds derivatives along the face only. Im(conj(u) F) is the upward power.

In a flat layer each Rayleigh order has a *state* (U, V), which is continuous across flat faces and obeys

    dU/dz = A V,    dV/dz = -B U,    A B = beta^2.

For sound that is (u, F). For light it has three parts: the two polarisations, and div H, which stays zero. No part is
found by dividing a difference by the permittivity, so flat layers keep their digits as that goes to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

Field = Complex[Array, "parts modes"]
Matrix = Complex[Array, "... modes parts cols"]
Axes = Complex[Array, "... modes kinds parts"]


SIDES = np.array([1.0, -1.0])  # the layer above a face, then the layer below it


class Frame(NamedTuple):
    """What the conditions need to know of a face's shape. Products are taken at the nodes of a grid."""

    kappa: Float[Array, "2 modes"]
    slope_x: Float[Array, "*nodes"] | float
    slope_y: Float[Array, "*nodes"] | float
    to_nodes: Callable[[Array], Array]
    to_modes: Callable[[Array], Array]


def flat_frame(kappa: Float[Array, "modes 2"]) -> Frame:
    return Frame(kappa.T, 0.0, 0.0, jnp.asarray, jnp.asarray)


class Plane(NamedTuple):
    """What the states of the orders need to know, beside the medium."""

    kappa: Float[Array, "modes 2"]
    top: Float[Array, ""]  # the top layer's wavenumber


@dataclass(frozen=True)
class Scalar:
    """Sound. A soft wall has u = 0, and a rigid one F = 0."""

    backing: str | None
    parts: ClassVar[int] = 1
    kinds: ClassVar[int] = 1  # of plane wave in one direction

    def relative_densities(
        self, indices: Complex[Array, " layers"], densities: Array, top: Array
    ) -> Complex[Array, " layers"]:
        """`indices` are the wavenumbers over the top one, and `top` is the top layer's density."""
        return (densities / top.real).astype(complex)

    def plane_waves(self, plane: Plane, along: Float[Array, "2"], k: Array, rate: Array) -> tuple[Axes, Axes]:
        """Return the amplitudes that users see, and the values, of unit plane waves that go as exp(i rate z)."""
        return 2 * (jnp.ones_like(rate)[..., None, None],)

    def incident(self, polar: Float[Array, ""], azimuth: Float[Array, ""]) -> Complex[Array, "parts polarizations"]:
        """Return the value of each unit incident wave."""
        return jnp.ones((1, 1), complex)

    def normal_derivative(self, frame: Frame, density: Complex[Array, "..."], value: Field, flux: Field) -> Field:
        """Return N.grad u on the side of a face that has this density."""
        return density * flux

    def wall(self, frame: Frame, value: Field, flux: Field) -> Field:
        """Return what vanishes on the backing."""
        return value if self.backing == "soft" else flux

    def coefficients(self, plane: Plane, square: Complex[Array, "... modes"], density: Array) -> tuple[Matrix, Matrix]:
        """Return A and B in a medium, given each order's beta^2."""
        return (density + 0 * square)[..., None, None], (square / density)[..., None, None]

    def state(self, plane: Plane, density: Array, gamma: Complex[Array, "... modes"]) -> tuple[Matrix, Matrix]:
        """Return U and V for each part of a field that has the value 1 and the slope i gamma."""
        return jnp.ones_like(gamma)[..., None, None], (1j * gamma / density)[..., None, None]

    def traces(self, plane: Plane, u: Matrix, v: Matrix) -> tuple[Matrix, Matrix]:
        """Return the value and the flux of states."""
        return u, v

    def observable(self, plane: Plane, density: Array, u: Matrix, v: Matrix) -> Matrix:
        """Return the amplitudes that users see, from the states of plane waves."""
        return u

    def admittance(self, density: Complex[Array, ""]) -> Float[Array, ""]:
        """Return the power of an outgoing order over Re(beta) |observable|^2, relative to that in the top layer."""
        return (1 / density).real


def matrix_of(*rows: list) -> Matrix:
    entries = jnp.broadcast_arrays(*(jnp.asarray(entry, complex) for row in rows for entry in row))
    return jnp.stack(entries, axis=-1).reshape(*entries[0].shape, len(rows), -1)


def own_axes(plane: Plane) -> tuple[Array, Array, Array, Array]:
    """Return the cosine and sine of each order's azimuth, and kappa / top along that direction and across it.

    The direction carries no derivative, so that all stays smooth where kappa is zero. Across it kappa is then zero
    exactly, and has only a derivative, which keeps the two polarisations from mixing by rounding.
    """
    fixed = stop_gradient(plane.kappa)
    length, (dx, dy) = jnp.sqrt((fixed**2).sum(axis=-1)), (plane.kappa - fixed).T
    cos, sin = jnp.where(length > 0, fixed.T / jnp.where(length > 0, length, 1), np.array([[1.0], [0.0]]))
    return cos, sin, (length + cos * dx + sin * dy) / plane.top, (cos * dy - sin * dx) / plane.top


def s_and_p(vector: Complex[Array, "... 3"], k: Array, along: Float[Array, "... 2"], is_specular: ArrayLike) -> Axes:
    """Return the directions of E for a wave vector: s = z x kappa, normalised, and p = s x (direction of travel).

    The specular order, and any other along the normal, takes the direction `along` in place of kappa's.
    """
    kappa, direction = vector[..., :2].real, vector / k[..., None]
    square = (kappa**2).sum(axis=-1, keepdims=True)
    oblique = (square > 1e-24 * jnp.abs(k[..., None]) ** 2) & ~jnp.asarray(is_specular)[..., None]
    x, y = jnp.moveaxis(jnp.where(oblique, kappa / jnp.sqrt(jnp.where(oblique, square, 1)), along), -1, 0)
    s = jnp.stack([-y, x, jnp.zeros_like(x)], axis=-1)
    s -= direction * (direction * s).sum(axis=-1, keepdims=True)  # zero, but for its derivative along the normal
    return jnp.stack([s, jnp.cross(s, direction)], axis=-2)


@dataclass(frozen=True)
class Maxwell(Scalar):
    """Light in non-magnetic media. H is scaled so that it is 1 where the incident E is.

    With D = div H / permittivity and k the top wavenumber, the state is U = (H + i kappa D / k^2, D / k) and
    V = (F, dD/dz / k), where H and F are the lateral parts, along the order's own direction and across it.
    """

    parts: ClassVar[int] = 3
    kinds: ClassVar[int] = 2

    def relative_densities(
        self, indices: Complex[Array, " layers"], densities: Array, top: Array
    ) -> Complex[Array, " layers"]:
        return indices**2

    def plane_waves(self, plane: Plane, along: Float[Array, "2"], k: Array, rate: Array) -> tuple[Axes, Axes]:
        vectors = jnp.concatenate([jnp.broadcast_to(plane.kappa, (*rate.shape, 2)), rate[..., None]], axis=-1)
        axes = s_and_p(vectors, k, along, np.arange(len(plane.kappa)) == 0)
        return axes, jnp.cross(vectors[..., None, :], axes) / plane.top

    def incident(self, polar: Float[Array, ""], azimuth: Float[Array, ""]) -> Complex[Array, "parts polarizations"]:
        """Return H for E along s, and for E along p = s x (direction of travel)."""
        cos, sin = jnp.cos(azimuth), jnp.sin(azimuth)
        return matrix_of([jnp.cos(polar) * cos, -sin], [jnp.cos(polar) * sin, cos], [jnp.sin(polar), 0])

    def normal_derivative(self, frame: Frame, density: Complex[Array, "..."], value: Field, flux: Field) -> Field:
        """Return N.grad H.

        The normal part of F holds div H, which is zero, so any weight on it gives the same answer. With the
        permittivity as its weight, a good conductor would come close to a problem that is not elliptic, and GMRES
        would need hundreds of steps. Dividing it by the index matches the two sides' impedances for div H.
        """
        (dx, dy), (x, y, z), gx, gy = 1j * frame.kappa, value, frame.slope_x, frame.slope_y
        xx, xy, yx, yy, *nodal = frame.to_nodes(jnp.stack([dx * x, dy * x, dx * y, dy * y, *flux]))
        normal = (nodal[2] - gx * nodal[0] - gy * nodal[1]) / (1 + gx**2 + gy**2)
        products = frame.to_modes(jnp.stack([gy * yx - gx * yy, gx * xy - gy * xx, -gx * normal, -gy * normal, normal]))
        twist = jnp.stack([products[0] - dx * z, products[1] - dy * z, dx * x + dy * y])
        return density * (flux + (stop_gradient(jnp.abs(density)) ** -0.5 - 1) * products[2:]) - twist

    def wall(self, frame: Frame, value: Field, flux: Field) -> Field:
        """Return the flux along both tangents, and N.H. All three parts of the flux would not be elliptic."""
        (upward, x, y), gx, gy = frame.to_nodes(jnp.stack([flux[2], value[0], value[1]])), frame.slope_x, frame.slope_y
        return jnp.stack([flux[0], flux[1], value[2]]) + frame.to_modes(
            jnp.stack([gx * upward, gy * upward, -gx * x - gy * y])
        )

    def coefficients(self, plane: Plane, square: Complex[Array, "... modes"], density: Array) -> tuple[Matrix, Matrix]:
        _, _, along, across = own_axes(plane)
        first, second, mixed = square / plane.top**2 + across**2, density - across**2, along * across
        scale = plane.top**2 / density
        return (
            matrix_of([first, -mixed, 0], [-mixed, second, 0], [0, 0, 1]),
            matrix_of([second * scale, mixed * scale, 0], [mixed * scale, first * scale, 0], [0, 0, square]),
        )

    def state(self, plane: Plane, density: Array, gamma: Complex[Array, "... modes"]) -> tuple[Matrix, Matrix]:
        cos, sin, along, across = (part[..., None] for part in own_axes(plane))
        x, y, z = np.eye(3)
        first, second = cos * x + sin * y, cos * y - sin * x
        rate, scale = (gamma / plane.top)[..., None], (1j / density)[..., None]
        divergence = scale * (along * first + across * second + rate * z)
        fluxes = scale * (rate * first - along * z), scale * (rate * second - across * z)
        u = [first + 1j * along * divergence, second + 1j * across * divergence, divergence]
        v = [*fluxes, 1j * (along * fluxes[0] + across * fluxes[1]) - z]
        return jnp.stack(u, axis=-2), plane.top * jnp.stack(v, axis=-2)

    def traces(self, plane: Plane, u: Matrix, v: Matrix) -> tuple[Matrix, Matrix]:
        cos, sin, along, across = (part[..., None] for part in own_axes(plane))
        (u0, u1, u2), (v0, v1, v2) = jnp.moveaxis(u, -2, 0), jnp.moveaxis(v, -2, 0)
        value = u0 - 1j * along * u2, u1 - 1j * across * u2, (1j * (along * v0 + across * v1) - v2) / plane.top
        return cartesian(cos, sin, *value), cartesian(cos, sin, v0, v1, plane.top * u2)

    def observable(self, plane: Plane, density: Array, u: Matrix, v: Matrix) -> Matrix:
        """Return E = i curl H / (top wavenumber times permittivity)."""
        cos, sin, along, across = (part[..., None] for part in own_axes(plane))
        upward = (across * u[..., 0, :] - along * u[..., 1, :]) / density[..., None]
        return cartesian(cos, sin, -1j * v[..., 1, :] / plane.top, 1j * v[..., 0, :] / plane.top, upward)

    def admittance(self, density: Complex[Array, ""]) -> Float[Array, ""]:
        return jnp.ones(())


def cartesian(cos: Array, sin: Array, along: Array, across: Array, upward: Array) -> Matrix:
    return jnp.stack([cos * along - sin * across, sin * along + cos * across, upward], axis=-2)


Physics = Scalar


def physics_of(is_optical: bool, backing: str | None) -> Physics:
    return Maxwell(backing) if is_optical else Scalar(backing)
