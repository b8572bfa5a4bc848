"""A problem as the solver sees it: on the working cell, in the solver's unit of length.

For a wave from below it is the mirror image in z = 0, so the wave always comes from the top.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.cell import Cell, combine
from qpjax._bie.orders import reach_of, rounded_up
from qpjax._bie.relief import Face
from qpjax._bie.settings import CLEAR_STEPS, Order, Settings
from qpjax._bie.sides import Side
from qpjax._numerics import fourier
from qpjax._numerics.trees import namespace, pick
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solver.layout import Layout, layout_of
from qpjax._solver.physics import Plane
from qpjax._solver.regions import CrossSection, cross_section_of

SIDES = np.array([1.0, -1.0])  # the layer above a face, then the layer below it
LEAST_HALF = 0.5  # of a slab's thickness, in quadrature steps, so that derivatives in height do not magnify rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    layout: Layout = field(metadata={"static": True})
    cell: Cell
    faces: Face
    sides: Side  # of the sections
    wavenumbers: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]  # relative to the top layer's; permittivities, for light
    tensors: Complex[Array, "crystals 3 3"]  # their permittivities, relative in the same way
    shear_wavenumbers: Complex[Array, " solids"]
    incident: Complex[Array, "parts polarizations"]  # at z = 0
    along: Float[Array, "2"]  # the direction of order zero
    last_z: Float[Array, ""]  # from which transmitted amplitudes are measured
    unit: Float[Array, ""]  # the solver's unit of length, in the user's
    cross_section: CrossSection | None  # of ridges with corners

    @property
    def plane(self) -> Plane:
        return Plane(self.cell.kappa(self.cell.mesh.modes), self.cell.top_wavenumber)

    @property
    def is_lossy(self) -> Bool[Array, " layers"]:
        is_lossy = (self.wavenumbers.real * self.wavenumbers.imag != 0) | (self.densities.imag != 0)
        return is_lossy.at[np.array(self.layout.solids, int)].max(self.shear_wavenumbers.imag != 0)

    @property
    def absorbs(self) -> Bool[Array, " layers"]:
        """Whether each layer has an absorptance. That of a half-space is its rods'."""
        inner, rods = self.is_lossy & ~self.layout.is_half_space, np.array(self.layout.rods, int)
        return inner.at[rods].max(self.cross_section.rods_are_lossy) if self.cross_section else inner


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


def extremes_of(cell: Cell, faces: Face) -> Float[Array, "2 faces"]:
    """Return the highest and the lowest point of each face. They set scales only, so they carry no derivative."""
    counts = 2 * cell.mesh.counts[0], 2 * cell.mesh.counts[1] if cell.mesh.rank == 2 else 1

    def extremes(face: Face) -> Float[Array, "2"]:
        height = fourier.sample(cell.orders, face.coefficients, *fourier.grid(counts))
        return face.mean + jnp.stack([height.max(), height.min()])

    return jax.lax.map(extremes, stop_gradient(faces)).T


def slab_of(
    cell: Cell, mean: Float[Array, "..."], top: Float[Array, "..."], bottom: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the centre of a slab that holds these heights and moves with `mean`, and half its thickness."""
    least = LEAST_HALF * jnp.sqrt(stop_gradient(cell.weight))
    half = rounded_up(jnp.maximum(0.505 * (top - bottom), least))
    return mean + half / 64 * jnp.round(64 * ((top + bottom) / 2 - stop_gradient(mean)) / half), half


def _sides(layout: Layout, cell: Cell, faces: Face, wavenumbers: Complex[Array, " layers"]) -> Side:
    """Return the sides of the curved faces."""
    layers, partners = layout.side_layers, np.array(layout.neighbours(cell.settings).partners, int)
    face, sign = pick(faces, layout.curved.repeat(2)), np.tile(SIDES, len(layout.curved))
    high, low = extremes_of(cell, pick(faces, layout.curved)).repeat(2, axis=1)
    clearance = jnp.where(sign > 0, low[partners] - high, low - high[partners])
    grid_step = jnp.sqrt(stop_gradient(cell.weight)) * cell.settings.subdivision
    overlaps = (partners != np.arange(len(partners))) & (clearance < CLEAR_STEPS * grid_step)
    other = jnp.where(overlaps, partners, np.arange(len(partners)))
    top, bottom = jnp.maximum(high, high[other]), jnp.minimum(low, low[other])
    centre, half = slab_of(cell, (face.mean + face.mean[other]) / 2, top, bottom)
    return Side(
        face=face,
        sign=jnp.asarray(sign),
        wavenumber=wavenumbers[layers],
        is_opaque=jnp.asarray(np.array(cell.settings.opaque)[layers]),
        overlaps=overlaps,
        centre=centre,
        half=half,
        crest=sign * (jnp.where(sign > 0, top, bottom) - stop_gradient(centre)),
        reach=reach_of(half, wavenumbers),
    )


def model_of(
    stack: Stack, wave: PlaneWave, settings: Settings, order: ArrayLike | None = None, ratio: ArrayLike | None = None
) -> Model:
    """Return the model; or that whose order zero is another `order`, or that at a complex `ratio` of the frequency."""
    layout, series, media, sign = layout_of(stack, settings), stack._faces.harmonics, stack._media, 1 + 2 * wave._source
    if wave.side == "below":
        layout, settings = layout.turned_over(), settings.turned_over()
    listed = (
        stack.wavenumbers,
        stack.densities,
        media.tensors,
        media.shear_wavenumbers,
        stack._faces.levels,
        *series[1:],
    )
    wavenumbers, densities, tensors, shear, z, mean, coefficients = (jnp.asarray(part)[::sign] for part in listed)
    lattice, unit = working_lattice(jnp.asarray(stack.lattice), wavenumbers[0].real, settings.basis)
    top, scale = wavenumbers[0].real * unit, 1 if ratio is None else ratio
    wavenumbers = (wavenumbers * unit).at[0].set(top) * scale
    polar, azimuth, mirror = wave.polar_rad, wave.azimuth_rad, np.array([1, 1, sign])
    along, beta = jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)]), top * jnp.cos(polar)
    bloch, square = top * jnp.sin(polar) * along, beta**2
    if order is not None:
        shift = combine(order, dual(jnp.asarray(stack.lattice))) * unit
        bloch, square = bloch + shift, square - shift @ (shift + 2 * bloch)
        is_oblique = (shift != 0).any() & (bloch @ bloch > 1e-24 * top**2)
        along = jnp.where(is_oblique, bloch / jnp.sqrt(jnp.where(is_oblique, bloch @ bloch, 1)), along)
    harmonics = tuple(map(tuple, on_basis(series.orders, settings.basis).tolist()))
    cell = Cell(settings, harmonics, lattice, dual(lattice), bloch, top, beta, square)
    faces = Face(sign * mean / unit, sign * coefficients / unit)
    densities = layout.physics.relative_densities(
        (wavenumbers / top).at[0].set(scale), densities, source_density := densities[0]
    )
    if settings.panels:
        both = wavenumbers, densities
        if stack.inclusions:
            rods = stack._rod_media
            k = jnp.asarray(rods.wavenumbers) * unit * scale
            relative = layout.physics.relative_densities(k / top, jnp.asarray(rods.densities), source_density)
            both = jnp.append(wavenumbers, k), jnp.append(densities, relative)
        cross_section, sides = cross_section_of(layout, cell, settings.panels, stack._shapes, sign, faces, both)
    else:
        cross_section, sides = None, _sides(layout, cell, faces, wavenumbers)
    return Model(
        layout=layout,
        cell=cell,
        faces=faces,
        sides=sides,
        wavenumbers=wavenumbers,
        densities=densities,
        tensors=tensors * np.outer(mirror, mirror) * (scale * unit / top) ** 2,
        shear_wavenumbers=shear * unit * scale,
        incident=layout.physics.incident(polar, azimuth)
        * np.array([1, sign])[: layout.physics.kinds],  # a mirror reverses p
        along=along,
        last_z=sign * z[-1] / unit,
        unit=unit,
        cross_section=cross_section,
    )
