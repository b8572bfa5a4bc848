"""The preconditioner: the same equations on the lowest modes together, and on each other mode in a uniform medium.

Where the walls are upright, only the lids couple one polynomial of the height to another. So d and Ez are eliminated
once, each polynomial has a small matrix of its own, and one more gives H on the lids. Sloping walls take their mean.
Each class of a cell's mirrors has its own matrices.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from jaxtyping import Array, Complex, Float

from qpjax._numerics.factor import inverted
from qpjax._numerics.linalg import matmul, scaled
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import map_unless_lone, pick
from qpjax._orders.physics import SIDES
from qpjax._sections.interface import Links, as_matrices
from qpjax._sections.volume.fourier.equations import (
    Layers,
    Unknowns,
    from_lids,
    lid_rows,
    on_lids,
    quarter_turned,
    unknowns_of,
)
from qpjax._sections.volume.fourier.media import Tensors
from qpjax._sections.volume.fourier.mirrors import Classes, classes_of
from qpjax._sections.volume.fourier.settings import FourierSettings

MOST_DOUBLE = 200  # modes in a class; larger inverses are kept in single precision, in half the time and memory

_AXES = np.array([[2, 0, 1, *[0, 0, 1, 1] * 2], [2, 0, 1, *[0, 1, 0, 1] * 2]])  # that each of the `_spectra` couples
_LOSS = 1 + 0.01j  # keeps each polynomial's matrix regular
_NORMAL = 0.6  # what a uniform medium takes for P: with 0 there are twice as many steps
_LEAST_ANGLE, _MOST_SPREAD = 0.03, 0.45  # of its k^2


class Block(NamedTuple):
    """The inverses for some modes. A vector runs over x and y, and then over the modes."""

    kappa: Float[Array, "2 modes"]
    inverse: Complex[Array, "layers 2 modes modes"]  # of the matrices of 1 / k^2, for x and for y
    projector: Complex[Array, "layers lateral lateral"]
    upward: Complex[Array, "layers 1 modes modes"]  # of the matrix of Ez
    levels: Complex[Array, "layers levels lateral lateral"]
    lids: Complex[Array, "tangential tangential"]
    reading: Complex[Array, "modes own own"]  # the lids' rows, for E on the lids


def _lateral(matrices: Complex[Array, "layers 2 2 modes modes"]) -> Complex[Array, "layers lateral lateral"]:
    return matrices.swapaxes(2, 3).reshape(len(matrices), 2 * matrices.shape[-1], -1)


def _block(
    layers: Layers,
    kappa: Array,
    lid_matrices: tuple[Array, ...],
    square: Array,
    inverse: Array,
    projector: Array,
    tangential: Array,
    precision: type = complex,
) -> Block:
    """Four arguments are each layer's matrices between the modes: of k^2, its inverse, P and k^2 (1 - P^2)."""
    count, lids, (reading, own) = kappa.shape[1], layers.variant.lids, lid_matrices
    same, turned, inverse, projector = jnp.eye(count), quarter_turned(kappa), inverted(inverse), _lateral(projector)
    both = _lateral(jnp.eye(2)[..., None, None] * inverse[:, None])
    media = _LOSS * (_lateral(tangential) + matmul(projector, matmul(both, projector)))
    upward = inverted(same * (kappa**2).sum(axis=0) - _LOSS * square)
    curls = _lateral((turned[:, None, :, None] * turned[:, :, None] * same)[None])
    slopes = jnp.eye(2 * count) - _lateral(kappa[:, None, :, None] * upward[:, None, None] * kappa[:, None])
    levels = (curls - media)[:, None] + layers.rates[..., None, None] ** 2 * slopes[:, None]
    levels = inverted(levels.astype(precision))

    # E on the lids, for each part of H there.
    pairs = lids[:, None] * (lids * SIDES[:, None])
    sums = jnp.einsum("stj,ajxy->asxty", pairs.astype(precision), levels).reshape(len(levels), 4, count, 2, 2, count)
    fields = (quarter_turned(sums) * layers.weights[:, None, None, None, None, None]).reshape(
        len(levels), 4, count, 4, count
    )
    reads = reading.reshape(count, -1, len(levels), 4)
    matrix = (
        jnp.einsum("kras,asktm->rkatm", reads, fields).reshape(-1, count, own.shape[1], count)
        + own.transpose(1, 0, 2)[..., None] * same[:, None]
    )
    matrix = matrix.reshape(len(matrix) * count, -1).astype(precision)
    return Block(kappa, inverse, projector, upward[:, None], levels, inverted(matrix), reading)


class Coupled(Block):
    """The products of a block, with parts that are laid out as in `Unknowns`."""

    def scalar(self, matrices: Array, parts: Complex[Array, "layers parts levels modes"]) -> Array:
        return matmul(parts, matrices.swapaxes(2, 3))

    def projected(self, parts: Complex[Array, "layers 2 levels modes"]) -> Array:
        return _apart(matmul(_together(parts), self.projector.swapaxes(1, 2)))

    def lateral(self, parts: Complex[Array, "layers 2 levels modes"]) -> Array:
        return _apart(_times(self.levels, _together(parts)))

    def magnetic(self, rows: Complex[Array, "own modes"], electric: Complex[Array, "own modes"]) -> Array:
        return _times(self.lids, (rows - (self.reading * electric.T[:, None]).sum(axis=-1).T).ravel())


def _together(parts: Complex[Array, "layers 2 levels modes"]) -> Complex[Array, "layers levels lateral"]:
    return parts.swapaxes(1, 2).reshape(len(parts), parts.shape[2], -1)


def _apart(vectors: Complex[Array, "layers levels lateral"]) -> Complex[Array, "layers 2 levels modes"]:
    return vectors.reshape(*vectors.shape[:2], 2, -1).swapaxes(1, 2)


def _times(matrices: Complex[Array, "... size size"], vectors: Complex[Array, "... size"]) -> Array:
    return (matrices @ vectors[..., None].astype(matrices.dtype))[..., 0].astype(complex)


class Uncoupled(Block):
    """Blocks of one mode each, along a last axis. They come in thousands, and are worked on elementwise."""

    def scalar(self, matrices: Array, parts: Complex[Array, "layers parts levels modes"]) -> Array:
        return matrices[:, :, 0] * parts

    def projected(self, parts: Complex[Array, "layers 2 levels modes"]) -> Array:
        return _NORMAL * parts

    def lateral(self, parts: Complex[Array, "layers 2 levels modes"]) -> Array:
        rows = [self.levels[:, :, i, 0] * parts[:, 0] + self.levels[:, :, i, 1] * parts[:, 1] for i in range(2)]
        return optimization_barrier(jnp.stack(rows, axis=1))  # or XLA unstacks the rows, and repeats them for each use

    def magnetic(self, rows: Complex[Array, "own modes"], electric: Complex[Array, "own modes"]) -> Array:
        return (self.lids * (rows - (self.reading[0] * electric).sum(axis=1))).sum(axis=1)


def _solved(layers: Layers, block: Coupled | Uncoupled, rows: Unknowns) -> Unknowns:
    kappa, rates, lids = block.kappa.reshape(2, 1, -1), layers.rates[:, None, :, None], layers.variant.lids
    normal, vertical = partial(block.scalar, block.inverse), partial(block.scalar, block.upward)
    normals = normal(rows.normals[:, :2])
    level = rows.fields[:, :2] + block.projected(normals) + 1j * scaled(vertical(rows.fields[:, 2:]), rates * kappa)
    free = block.lateral(jnp.where(layers.variant.is_used[:, None], level, 0))
    magnetic = block.magnetic(*(part.reshape(-1, kappa.shape[-1]) for part in (rows.lids, on_lids(lids, free))))
    magnetic = magnetic.reshape(rows.lids.shape)
    level = free - block.lateral(from_lids(lids, layers.weights, magnetic))
    upward = vertical(rows.fields[:, 2:] - 1j * scaled(level, rates * kappa).sum(axis=1, keepdims=True))
    normals = scaled(normals + normal(block.projected(level)), 1 / layers.scales[:, None, None, None])
    return Unknowns(
        jnp.concatenate([level, upward], axis=1), jnp.concatenate([normals, rows.normals[:, 2:]], axis=1), magnetic
    )


class FourierPreconditioner(NamedTuple):
    layers: Layers
    classes: Classes
    lowest: Coupled  # with a first axis for the classes
    others: Uncoupled | None

    def apply(self, rows: Complex[Array, "layers rows modes"]) -> Complex[Array, "layers rows modes"]:
        levels, count = self.layers.rates.shape[1], rows.shape[-1] - (self.others.kappa.shape[-1] if self.others else 0)
        axes = np.append(np.arange(rows.shape[1] - 4) // levels % 3, [1, 0, 1, 0])  # Hx has the parity of Ey
        solved = lambda block, rows: _solved(self.layers, block, unknowns_of(rows, levels)).joined()
        low, high = jnp.split(rows, [count], -1)
        low = self.classes.merged(jax.vmap(solved)(self.lowest, self.classes.sorted(low, axes)), axes, count)
        return jnp.concatenate([low, solved(self.others, high)], axis=-1) if self.others else low


def _uniform_square(layers: Layers, kappa: Float[Array, "2"]) -> Complex[Array, " layers"]:
    """Return k^2 of the medium that stands for each layer.

    A mode that travels there is scattered into the others, so it is damped by about the spread of the true k^2.
    Without that, a wide cell takes several times the steps.
    """
    square, inverse = (abs(part).mean(axis=(1, 2, 3)) for part in layers.tensors[:2])
    spread = jnp.sqrt(jnp.clip(square * inverse - 1, 0, _MOST_SPREAD**2))
    angle = _LEAST_ANGLE + spread / (1 + (kappa @ kappa / (2 * layers.scales)) ** 2)
    return (1 + spread / 3) * layers.scales * jnp.exp(1j * angle)


def _class_block(
    settings: FourierSettings,
    layers: Layers,
    lids: tuple[Array, ...],
    spectra: Complex[Array, "layers 11 first second"],
    own: Classes,
) -> Block:
    """Return the block of one class, given the Fourier coefficients that `_spectra` lists."""
    (members, weights), variant, scales = own, layers.variant, layers.scales[:, None, None, None]
    indices, (left, right), modes = jnp.asarray(settings.modes.indices)[members], weights[_AXES], members[0]
    same, flat, matrices = jnp.eye(len(modes)), spectra.reshape(*spectra.shape[:2], -1), jnp.zeros(())
    for i, j in np.ndindex(len(members), len(members)):
        steps = (indices[i, :, None] - indices[j]) % np.array(settings.counts)
        matrices += scaled(
            flat[..., steps @ np.array([settings.counts[1], 1])], left[:, i, :, None] * right[:, j, None]
        )
    matrices = jnp.where((variant.kept[modes, None] & variant.kept[modes]) | (same > 0), matrices, 0)
    lacking = same * ~jnp.any(weights, axis=1)[:, None]  # A uniform medium keeps the matrices regular there.
    square, inverse, projector, tangential = jnp.split(matrices, [1, 3, 7], axis=1)
    square += scales * lacking[2]
    inverse += (lacking[:2] - 1j * same * variant.damping[modes]) / scales
    tangential = tangential.at[:, ::3].add(scales * lacking[:2])
    projector, tangential = (one.reshape(-1, 2, 2, *same.shape) for one in (projector, tangential))
    precision = np.complex64 if len(modes) > MOST_DOUBLE and not settings.is_indefinite else complex
    return _block(
        layers, layers.kappa[:, modes], pick(lids, modes), square[:, 0], inverse, projector, tangential, precision
    )


def _spectra(settings: FourierSettings, layers: Layers) -> Complex[Array, "layers 11 first second"]:
    """Return the Fourier coefficients of k^2, of its inverse twice, and of the lateral parts of P and k^2 (1 - P^2)."""

    def of_layer(tensors: Tensors) -> Array:
        pairs = (tensors.projector, tensors.tangential * tensors.square)
        lateral = [pair[i, j] for pair in pairs for i, j in np.ndindex(2, 2)]
        return (jnp.stack([tensors.square, tensors.inverse, tensors.inverse, *lateral]) * weights).sum(axis=1)

    weights = jnp.asarray(layers.variant.values)[:, :1, None] ** 2 if settings.is_tapered else 1
    return jnp.fft.fft2(jax.vmap(of_layer)(layers.tensors), norm="forward")


@program(Effort.MEDIUM)
def fourier_preconditioner(settings: FourierSettings, layers: Layers, links: Links) -> FourierPreconditioner:
    count, (patterned, modes) = settings.factored, (len(layers.scales), layers.kappa.shape[1])
    zero = jnp.zeros((patterned, 2, 2, modes), complex)
    functions = (
        lambda x: lid_rows(links, x.reshape(zero.shape), zero),
        lambda x: lid_rows(links, zero, x.reshape(zero.shape)),
    )
    lids = tuple(as_matrices(function, (2 * patterned, 2), modes) for function in functions)
    classes = classes_of(settings.modes, count, settings.mirrors, layers.tensors.square, layers.kappa[:, 0])
    lowest = map_unless_lone(partial(_class_block, settings, layers, lids, _spectra(settings, layers)), classes)
    same = jnp.eye(2)[..., None, None] * jnp.ones((patterned, 1, 1, 1, 1), complex)

    def alone(kappa: Float[Array, "2"], lids: tuple[Array, ...]) -> Block:
        square = _uniform_square(layers, kappa)[:, None, None]
        uniform = square, 1 / square[:, None], _NORMAL * same, (1 - _NORMAL**2) * square[:, None, None] * same
        return _block(layers, kappa[:, None], pick(lids, None), *uniform)

    rest = layers.kappa[:, count:], pick(lids, slice(count, None))
    others = Uncoupled(*jax.vmap(alone, (1, 0), -1)(*rest)) if count < modes else None
    return FourierPreconditioner(layers._replace(tensors=None), classes, Coupled(*lowest), others)  # type: ignore[arg-type]
