"""The mirror planes that a cell shares with its wave, and the classes into which they sort the lowest modes.

The equations do not couple a field that is even under such a mirror to one that is odd. So the preconditioner factors
each class by itself, in a quarter of the time for each mirror. Nothing else relies on a mirror. If the cell or the wave
has lost it since the plan was made, the classes become rings of modes, and GMRES takes more steps.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.linalg import scaled
from qpjax._numerics.spectra import square_of
from qpjax._orders.modes import Modes
from qpjax._problem.pillar import Pattern
from qpjax._problem.polygons import polygons_of
from qpjax._problem.stack import Stack
from qpjax._sections.survey import Brief

_SAME = 1e-6
_LOST = 0.05  # the mean square of the change in k^2 under a mirror, over that of its variation
_ASKEW = 1e-3  # the wave vector across a mirror, over the wavenumber


class Mirror(NamedTuple):
    """A plane through the origin of a rectangular lattice."""

    axis: int  # the one of x and y that it reverses
    harmonic: int  # the one of a mode's two indices that it reverses


def _is_mirrored(stack: Stack, axis: int) -> bool:
    """Pillars are judged by the lowest Fourier coefficients of their corners."""
    along = int(abs(stack.lattice[:, axis]).argmax())
    fills = [np.asarray(part._numbers) for part in stack._patterning if isinstance(part, Pattern)]
    pairs = [(fill, np.flip(fill, along)) for fill in fills]
    if stack._pillars:
        polygons, waves = polygons_of(stack._pillars, 16), 2 * np.pi * square_of(3) / abs(stack.lattice).max(axis=0)
        corners = polygons.centres[:, None] + polygons.at(0.5)
        terms = np.exp(1j * np.stack([corners.real, corners.imag], -1) @ waves.T)
        sums = ((terms[:, 1:] + terms[:, :-1]) * abs(np.diff(corners))[..., None]).sum(axis=1) * abs(waves).max()
        layers = np.array([pillar.layer for pillar in stack._pillars])
        pairs += [(own := sums[layers == layer].sum(axis=0).reshape(7, 7), np.flip(own, axis)) for layer in set(layers)]
    return all(np.allclose(*pair, atol=_SAME) for pair in pairs)


def mirrors_of(brief: Brief) -> tuple[Mirror, ...]:
    """Return the mirrors that all of some problems have."""
    if brief.modes.rank < 2 or brief.modes.shape[0] or brief.layout.crystals:
        return ()
    lattices = abs(np.array([survey.lattice for survey in brief.surveys]))
    return tuple(
        Mirror(axis, int(lattices[0, :, axis].argmax()))
        for axis in range(2)
        if lattices.min(axis=1).max() < _SAME
        and all(abs(survey.bloch[axis]) < _SAME for survey in brief.surveys)
        and all(_is_mirrored(stack, axis) for stack, _ in brief.problems)
    )


class Classes(NamedTuple):
    """An orthonormal basis for each class. Each of its functions is a sum over the images of one mode."""

    members: Int[Array | np.ndarray, "classes images size"]  # those modes
    weights: Float[Array | np.ndarray, "classes 3 images size"]  # for a vector's x, y and z; 0 where there is none

    def sorted(self, rows: Complex[Array, "layers rows modes"], axes: Int[np.ndarray, " rows"]) -> Array:
        """Return the rows of each class, along a first axis. Each row is the part of a vector along its axis."""
        return jnp.moveaxis(scaled(rows[..., self.members], self.weights[:, axes].swapaxes(0, 1)).sum(axis=3), 2, 0)

    def merged(
        self, rows: Complex[Array, "classes layers rows size"], axes: Int[np.ndarray, " rows"], count: int
    ) -> Array:
        """Return the rows in so many modes, which undoes `sorted`."""
        terms = scaled(jnp.moveaxis(rows, 0, 2)[:, :, :, None], self.weights[:, axes].swapaxes(0, 1))
        return jnp.zeros((*rows.shape[1:3], count), complex).at[..., self.members].add(terms)


@lru_cache(maxsize=16)
def _tables(modes: Modes, count: int, mirrors: tuple[Mirror, ...]) -> tuple[Classes, Classes]:
    """Return the classes of so many modes; and rings of them, of the same shape."""
    indices, flips = modes.indices[:count], (np.arange(2 ** len(mirrors))[:, None] >> np.arange(len(mirrors))) & 1
    places = {tuple(index): place for place, index in enumerate(indices.tolist())}
    axes, harmonics = [mirror.axis for mirror in mirrors], [mirror.harmonic for mirror in mirrors]
    index_signs = 1 - 2 * flips @ np.eye(2, dtype=int)[harmonics]
    part_signs = 1 - 2 * flips @ np.eye(3, dtype=int)[axes]
    first = indices[(indices[:, harmonics] >= 0).all(axis=1)]
    members = np.array([[places[tuple(index)] for index in (first * signs).tolist()] for signs in index_signs])
    signs, is_fixed = ((-1) ** (flips @ flips.T))[:, None, :, None] * part_signs.T[..., None], members == members[0]
    exists = (signs * is_fixed).sum(axis=2, keepdims=True) > 0
    weights = signs * exists / np.sqrt(len(flips) * is_fixed.sum(axis=0))
    rings = np.arange(members.size).reshape(len(flips), 1, -1).repeat(len(flips), 1)
    is_listed = (rings < count) & (np.arange(len(flips)) == 0)[:, None]
    classes = np.broadcast_to(members, rings.shape), weights
    return Classes(*classes), Classes(rings % count, np.broadcast_to(1.0 * is_listed[:, None], weights.shape))


def _holds(mirror: Mirror, squares: Complex[Array, "layers heights first second"], bloch: Array) -> Bool[Array, ""]:
    image = jnp.roll(jnp.flip(squares, 2 + mirror.harmonic), 1, 2 + mirror.harmonic)
    is_shared = bloch[mirror.axis] ** 2 <= _ASKEW**2 * abs(squares).mean()
    return is_shared & ((abs(image - squares) ** 2).mean() <= _LOST * squares.var(axis=(2, 3)).mean())


def classes_of(
    modes: Modes,
    count: int,
    mirrors: tuple[Mirror, ...],
    squares: Complex[Array, "layers heights first second"],
    bloch: Float[Array, "2"],
) -> Classes:
    """Return the classes of the lowest modes, which must hold their own images, given k^2 on the grid."""
    hold = jnp.array([_holds(mirror, squares, bloch) for mirror in mirrors], bool).all()
    return Classes(*(jnp.where(hold, *pair) for pair in zip(*_tables(modes, count, mirrors))))
