"""The medium of a patterned layer on the grid, with the tensor that projects on its walls' normal."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._numerics.linalg import scaled, unpacking
from qpjax._numerics.spectra import fft_orders
from qpjax._numerics.trees import map_unless_lone
from qpjax._orders.cell import Cell, combine
from qpjax._sections.volume.fourier.drawings import Drawing, Pixels
from qpjax._sections.volume.fourier.settings import FourierSettings, Outlines, Variant

_FAINT = 1e-8  # the weight that holds the projector where there is no wall
_RESOLVED = 3.2  # the phase over a pixel from which on the modes see its corners


class Tensors(NamedTuple):
    """At one height if the walls are upright, and else at each of Gauss's."""

    square: Complex[Array, "heights first second"]  # k^2
    inverse: Complex[Array, "heights first second"]
    projector: Float[Array, "normals normals heights first second"]

    @property
    def tangential(self) -> Float[Array, "normals normals heights first second"]:
        """1 - P^2."""
        return _identity(self.projector) - _product(self.projector, self.projector)


def _identity(tensor: Float[Array, "normals normals ..."]) -> Float[np.ndarray, "normals normals ..."]:
    return np.eye(len(tensor)).reshape(*tensor.shape[:2], *[1] * (tensor.ndim - 2))


def _product(first: Float[Array, "normals normals ..."], second: Array) -> Array:
    return sum(first[:, j, None] * second[j] for j in range(len(first)))  # type: ignore[return-value]


def _smoothed(
    weighted: Float[Array, "parts first second"], weight: Float[Array, "first second"], roughness: Array
) -> Float[Array, "parts first second"]:
    """Solve (weight + roughness) x = weighted. The roughness acts on the modes, and two real parts share each FFT."""
    pairs = jnp.pad(weighted, ((0, len(weighted) % 2), (0, 0), (0, 0)))
    operator = lambda x: jnp.fft.fft2(scaled(jnp.fft.ifft2(x), weight)) + scaled(x, roughness)
    rough = partial(scaled, factor=stop_gradient(1 / (roughness + weight.mean())))
    x = jnp.fft.ifft2(cg(operator, jnp.fft.fft2(pairs[::2] + 1j * pairs[1::2]), M=rough, tol=1e-8, maxiter=1000)[0])
    return jnp.stack([x.real, x.imag], axis=1).reshape(pairs.shape)[: len(weighted)]


def _projector(
    gradient: Complex[Array, "normals first second"], squares: Float[Array, "first second"], penalty: ArrayLike
) -> Array:
    """Return the best fit to the outer product of a smoothed outline's gradient, with a penalty on high modes.

    It must be exact on the walls and smooth elsewhere. A normalised blur of the gradient is often ten times worse.
    """
    count, outer = len(gradient), (gradient[:, None] * gradient.conj()).real
    outer += _FAINT / count * _identity(outer)
    free = np.array(np.triu_indices(count))[:, :-1]
    parts = _smoothed(outer[*free], jnp.trace(outer), squares**2 * penalty)
    parts = jnp.concatenate([parts, 1 - parts[free[0] == free[1]].sum(axis=0, keepdims=True)])
    fitted = parts[unpacking(count)]
    # Far from the walls the fit may overshoot, which the cubic below would magnify.
    mean, excess = _identity(fitted) / count, jnp.maximum((fitted**2).sum(axis=(0, 1)) - 1, 0)
    fitted = mean + (fitted - mean) / (1 + excess**2) ** 0.25
    return _product(_product(fitted, fitted), 3 * _identity(fitted) - 2 * fitted)  # which is nearer to a projector


def _on_staircases(
    projector: Float[Array, "normals normals ..."], sides: Float[Array, "2 2"], variant: Variant
) -> Array:
    """Return the projector for walls that are staircases of pixels with these sides.

    The modes see such a wall as smooth, though on each step the field has a part along the mean wall and one across it.
    To second order in the contrast, that gives each part a share of the other's rule, in proportion to the phase that
    the last mode gains over a pixel. Without it the error stays put until the modes resolve the pixels.
    """
    lengths = jnp.linalg.norm(sides, axis=1)
    (first, second), phase = sides / lengths[:, None], variant.radius * jnp.sqrt(lengths.prod())
    sine = 2 * jnp.einsum("a,ab...,b->...", first, projector[:2, :2], second)  # of twice the wall's angle to the pixels
    slant = jnp.tanh(sine) * jnp.tanh(8 * sine) / np.tanh(1)  # its size, kept smooth and below about 1
    root = jnp.sqrt(variant.staircase * phase / (1 + (phase / _RESOLVED) ** 3)) * slant
    return root * _identity(projector) + (jnp.sqrt(1 - root**2) - root) * projector


def tensors_of(
    drawing: Drawing,
    outlines: Outlines | None,
    cell: Cell,
    settings: FourierSettings,
    variant: Variant,
    rise: Float[Array, ""],
    mirror: int,
) -> tuple[Tensors, Bool[Array, ""]]:
    """Return the tensors of a layer that is `rise` thick, and whether every overlap was seen."""
    counts, orders = settings.counts, fft_orders(settings.counts)
    waves = jnp.moveaxis(combine(orders, cell.reciprocal), -1, 0) / variant.radius
    squares, is_resolved = (waves**2).sum(axis=0), (2 * abs(orders) < counts).all(axis=-1)
    squares = jnp.where(is_resolved, squares, squares.max())  # so that each mode has the same as its opposite
    on_grid = partial(jnp.fft.ifft2, norm="forward")
    spectra_at = lambda height: drawing.spectra(cell, counts, cast(Outlines, outlines), 0.5 + mirror * (height - 0.5))

    def at(height: Float[Array, ""]) -> tuple[Tensors, Array]:
        if settings.is_tapered:
            spectra, slopes, is_whole = jax.jvp(spectra_at, (height,), (1 / (rise * variant.radius),), has_aux=True)
            gradient = jnp.concatenate([1j * waves * spectra[0], slopes[:1]])
        else:
            spectra, is_whole = spectra_at(height)
            gradient = 1j * waves * spectra[0]
        gradient = on_grid(gradient * is_resolved * jnp.exp(-squares / 2)) * (np.sqrt(2 * np.pi) / drawing.contrast)
        square, inverse = on_grid(spectra * is_resolved)
        projector = _projector(gradient, squares, variant.penalty)
        if isinstance(drawing, Pixels) and min(drawing.squares.shape) > 1:
            projector = _on_staircases(projector, drawing.sides(cell), variant)
        return Tensors(square, inverse, projector), is_whole

    found, is_whole = map_unless_lone(at, jnp.asarray(variant.heights)[: settings.levels if settings.is_tapered else 1])
    return found._replace(projector=jnp.moveaxis(found.projector, 0, 2)), is_whole.all()
