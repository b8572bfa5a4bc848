"""The smooth faces of a stack, and the media on their two sides."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.trees import pick
from qpjax._orders.physics import SIDES, Frame, Physics
from qpjax._orders.rayleigh import reach_of, rounded_up
from qpjax._sections.layout import Run
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.potentials import Neighbours, neighbours_of
from qpjax._sections.smooth.relief import Face
from qpjax._sections.smooth.settings import CLEAR_STEPS
from qpjax._sections.smooth.sides import Side

LEAST_HALF = 0.5  # of a slab's thickness, in quadrature steps, so that derivatives in height do not magnify rounding


class Junction(NamedTuple):
    """The media that meet at a curved face."""

    densities: Complex[Array, "*faces 2"]  # above and below
    is_wall: Bool[Array, "*faces"]

    def rows(self, identities: Complex[Array, "2 parts 2 ..."]) -> Complex[Array, "parts 2 ..."]:
        """Return a face's rows from the identities on its two sides, without a wall's own condition."""
        weights = jnp.stack([1 / self.densities, jnp.abs(self.densities) / self.densities], axis=1)
        weights = jnp.where(self.is_wall, np.array([[1, 0], [0, 0]]), weights)
        weights = weights.reshape(2, 1, 2, *[1] * (identities.ndim - 3))
        return weights[0] * identities[0] + weights[1] * identities[1]

    def wall_rows(self, physics: Physics, frame: Frame, x: Complex[Array, "parts 2 modes"]) -> Array:
        condition = physics.wall(frame, x[:, 0], x[:, 1]) * self.is_wall
        return jnp.stack([jnp.zeros_like(condition), condition], axis=1)


@dataclass(frozen=True)
class Geometry:
    run: Run = field(metadata={"static": True})
    cell: Grid
    sides: Side
    junctions: Junction
    extremes: Float[Array, "2 faces"]  # the highest and the lowest point of each
    kept: Bool[Array, " modes"]  # by the coarser solve

    @property
    def physics(self) -> Physics:
        return self.run.layout.physics

    @property
    def faces(self) -> Int[np.ndarray, " faces"]:
        """Their places among all faces of the stack."""
        return np.array([top for top, _ in self.run.sections])

    @property
    def neighbours(self) -> Neighbours:
        return neighbours_of(self.cell.settings, self.run.layers.tolist())

    @property
    def scales(self) -> Float[Array, "faces 1 2 modes"]:
        """1 for each value, and for each flux the size of the plane wave that it stands for."""
        k, densities, kappa = stop_gradient((self.sides.wavenumber, self.junctions.densities, self.cell.plane.kappa))
        rates = jnp.sqrt((kappa**2).sum(axis=1) + jnp.abs(k.reshape(-1, 2, 1)) ** 2)
        flux = (jnp.abs(densities[..., None]) / rates).max(axis=1)
        return jnp.stack([jnp.ones_like(flux), flux], axis=1)[:, None]


def extremes_of(cell: Grid, faces: Face) -> Float[Array, "2 faces"]:
    """Return the highest and the lowest point of each face. They set scales only, so they carry no derivative."""
    counts = 2 * cell.counts[0], 2 * cell.counts[1] if cell.modes.rank == 2 else 1

    def extremes(face: Face) -> Float[Array, "2"]:
        height = fourier.sample(cell.orders, face.coefficients, *fourier.grid(counts))
        return face.mean + jnp.stack([height.max(), height.min()])

    return jax.lax.map(extremes, stop_gradient(faces)).T


def slab_of(
    cell: Grid, mean: Float[Array, "..."], top: Float[Array, "..."], bottom: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the centre of a slab that holds these heights and moves with `mean`, and half its thickness."""
    least = LEAST_HALF * jnp.sqrt(stop_gradient(cell.weight))
    half = rounded_up(jnp.maximum(0.505 * (top - bottom), least))
    return mean + half / 64 * jnp.round(64 * ((top + bottom) / 2 - stop_gradient(mean)) / half), half


def sides_of(
    run: Run, cell: Grid, faces: Face, extremes: Float[Array, "2 faces"], wavenumbers: Complex[Array, " layers"]
) -> Side:
    layers = run.layers
    partners, sign = np.array(neighbours_of(cell.settings, layers.tolist()).partners), np.tile(SIDES, len(layers) // 2)
    face, (high, low) = pick(faces, np.arange(len(layers)) // 2), extremes.repeat(2, axis=1)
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
