"""A problem as the solver sees it: on the working cell, in the solver's unit of length."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._core.cell import Cell, Face, crests_of
from qpjax._core.settings import FAR_APART, Coupling, Order, Settings
from qpjax._core.trees import pick
from qpjax._periodize.orders import Medium, Orders, orders_in
from qpjax._physics import Physics, physics_of
from qpjax._problem.arrays import namespace
from qpjax._problem.harmonics import face_orders, harmonics
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

_INNER_GRAZING = 0.1  # the bounded source has false resonances in an inner layer if it is used much beyond this
_ONE_ROUNDING = 2e-8  # beta / k, one rounding of k away from an anomaly


@dataclass(frozen=True)
class Layout:
    """Which faces are curved. Layer j lies above face j, and a *span* is all that lies between two curved faces."""

    is_curved: tuple[bool, ...]
    physics: Physics

    @property
    def faces(self) -> int:
        return len(self.is_curved)

    @property
    def layers(self) -> int:
        return self.faces + (self.physics.backing is None)

    @cached_property
    def curved(self) -> Int[np.ndarray, " curved"]:
        return np.flatnonzero(self.is_curved)

    @cached_property
    def flat(self) -> Int[np.ndarray, " flat"]:
        return np.flatnonzero(~np.array(self.is_curved))

    @cached_property
    def beside(self) -> Int[np.ndarray, "faces 2"]:
        """The layers above and below each face. A wall has the same on both sides."""
        return np.minimum(np.arange(self.faces)[:, None] + [0, 1], self.layers - 1)

    @cached_property
    def is_wall(self) -> np.ndarray:
        return np.arange(self.faces) + 1 == self.layers

    @cached_property
    def is_half_space(self) -> np.ndarray:
        return np.isin(np.arange(self.layers), [0, self.faces])


def layout_of(stack: Stack) -> Layout:
    is_curved = tuple(any(order != (0, 0) for order in orders) for orders in face_orders(stack))
    return Layout(is_curved, physics_of(stack.is_optical, stack.backing))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    layout: Layout = field(metadata={"static": True})
    cell: Cell
    faces: Face
    crests: Float[Array, "faces 2"]  # how far each face reaches above its mean, and below it
    is_direct: Bool[Array, " layers"]  # whether the layer's faces couple node by node
    media: Medium
    orders: Orders  # in each layer, one for each mode
    densities: Complex[Array, " layers"]  # relative to the top layer's; permittivities, for light
    incident: Complex[Array, "parts cols"]  # at z = 0
    last_z: Float[Array, ""]  # from which transmitted amplitudes are measured
    unit: Float[Array, ""]  # the solver's unit of length, in the user's

    def face(self, index: Int[Array, "..."] | np.ndarray | int) -> Face:
        return pick(self.faces, index)

    def medium(self, layer: Int[Array, "..."] | np.ndarray | int) -> Medium:
        return pick(self.media, layer)

    def orders_of(self, layer: Int[Array, "..."] | np.ndarray | int, count: int | None = None) -> Orders:
        """Return a layer's first `count` orders: by default, those of the channels."""
        return pick(self.orders.head(count or len(self.cell.mesh.channels)), layer)


def on_basis(orders: Int[np.ndarray, "orders 2"], basis: tuple[Order, ...]) -> Int[np.ndarray, "orders 2"]:
    """Return coupled orders as indices on the working lattice."""
    if not basis:
        return np.zeros_like(orders)
    indices = np.rint(orders @ np.linalg.pinv(np.array(basis, float))).astype(int)
    return np.pad(indices, [(0, 0), (0, 2 - len(basis))])


def dual(vectors: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    """Return the reciprocal of a lattice, or the lattice of a reciprocal."""
    determinant = vectors[0, 0] * vectors[1, 1] - vectors[0, 1] * vectors[1, 0]
    return vectors[::-1, ::-1] * np.array([[1, -1], [-1, 1]]) * (2 * np.pi / determinant)


def working_lattice(lattice: Any, top: Any, basis: tuple[Order, ...], shape: tuple[float, float]) -> tuple[Any, Any]:
    """Return the smallest cell's vectors in the solver's unit, and that unit. It takes NumPy or JAX arrays.

    Along a direction in which nothing varies any period will do, so a flat stack takes the wavelength.
    """
    xp = namespace(lattice, top)
    reciprocal = np.array(basis, float) @ dual(lattice) if basis else top * np.eye(2)
    if len(basis) == 1:
        reciprocal = xp.stack([reciprocal[0], reciprocal[0, ::-1] * np.array([-1, 1]) / shape[1]])
    vectors = dual(reciprocal)
    unit = xp.sqrt((vectors**2).sum() / 2 + abs(vectors[0] @ vectors[1]))
    return vectors / unit, unit


def _direct_layers(layout: Layout, cell: Cell, faces: Face, crests: Float[Array, "faces 2"]) -> Bool[Array, " layers"]:
    clearance = faces.mean[:-1] - faces.mean[1:] - crests[:-1, 1] - crests[1:, 0]
    planned = np.array(cell.settings.couplings) != Coupling.APART
    return planned & jnp.pad(clearance < FAR_APART, 1)[: layout.layers]


def _media(layout: Layout, wavenumbers: Complex[Array, " layers"], means: Float[Array, " faces"]) -> Medium:
    thickness = stop_gradient(jnp.pad(means[:-1] - means[1:], 1, constant_values=1.0)[: layout.layers])
    limit = jnp.where(layout.is_half_space, 1.0, jnp.minimum(_INNER_GRAZING, 1 / thickness))
    # If all layers share a wavenumber, a grazing wave can exist with no source, and the problem is
    # not unique at an anomaly. Its limit is what one rounding of the input gives.
    k = stop_gradient(wavenumbers)
    matched = jnp.all(jnp.abs(k - k[0]) <= 1e-15 * k[0].real)
    return Medium(wavenumbers, limit, jnp.where(matched & layout.is_half_space, _ONE_ROUNDING * k.real, 0.0))


def model_of(stack: Stack, wave: PlaneWave, settings: Settings) -> Model:
    layout, series = layout_of(stack), harmonics(stack)
    wavenumbers = jnp.asarray(stack.wavenumbers)
    lattice, unit = working_lattice(jnp.asarray(stack.lattice), wavenumbers[0].real, settings.basis, settings.shape)
    top = wavenumbers[0].real * unit
    wavenumbers = (wavenumbers * unit).at[0].set(top)
    polar, azimuth = wave.polar_rad, wave.azimuth_rad
    cell = Cell(
        settings=settings,
        harmonics=tuple(map(tuple, on_basis(series.orders, settings.basis).tolist())),
        lattice=lattice,
        reciprocal=dual(lattice),
        bloch=top * jnp.sin(polar) * jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)]),
        top_wavenumber=top,
        top_beta=top * jnp.cos(polar),
    )
    faces = Face(series.mean / unit, series.coefficients / unit)
    crests = jax.lax.map(partial(crests_of, cell), faces)
    media = _media(layout, wavenumbers, faces.mean)
    return Model(
        layout=layout,
        cell=cell,
        faces=faces,
        crests=crests,
        is_direct=_direct_layers(layout, cell, faces, crests),
        media=media,
        orders=jax.vmap(lambda medium: orders_in(cell, medium, cell.mesh.modes))(media),
        densities=layout.physics.relative_densities(wavenumbers, jnp.asarray(stack.densities)),
        incident=layout.physics.incident(polar, azimuth),
        last_z=series.z[-1] / unit,
        unit=unit,
    )
