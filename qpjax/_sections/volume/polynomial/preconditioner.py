"""The preconditioner: each shape by itself in the flat stack, with its copies.

A shape's three mirrors sort its fields into eight *classes*, and what couples one class to another is left out. That
takes a 64th of the work of a whole LU.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.factor import Factored, factored
from qpjax._numerics.linalg import unpacking
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import map_unless_lone
from qpjax._sections.interface import Links
from qpjax._sections.volume.polynomial.families import Family, columns_of, parities_of
from qpjax._sections.volume.polynomial.geometry import Coefficients, Pillars, Transforms, joined, rotations
from qpjax._sections.volume.polynomial.layered import Blocks
from qpjax._sections.volume.polynomial.outlines import Basis
from qpjax._sections.volume.polynomial.ports import Closed, PortBlocks, closed, contracted
from qpjax._sections.volume.polynomial.tails import Factors, angular

_MIRRORS = np.array([2, 1, 0])  # how each part of a vector changes its class in the plane


class _Classes(NamedTuple):
    """In each of these tables, -1 pads."""

    functions: Int[np.ndarray, "4 3 members"]  # that go with each axis
    slots: Int[np.ndarray, "4 slots"]  # the places among those that are not padding
    heights: Int[np.ndarray, "2 3 heights"]
    places: Int[np.ndarray, "8 size"]  # of each class's unknowns, among a shape's


def _padded(rows: Sequence[np.ndarray]) -> Int[np.ndarray, "rows longest"]:
    return np.array([np.pad(row, (0, max(map(len, rows)) - len(row)), constant_values=-1) for row in rows])


@lru_cache(maxsize=16)
def _classes(basis: Basis, vertical: Family) -> _Classes:
    plane, upward = 2 * basis.parities[0] + basis.parities[1], parities_of(columns_of(vertical))
    functions = _padded([np.flatnonzero(plane == parity) for parity in range(4)])[np.arange(4)[:, None] ^ _MIRRORS]
    heights = _padded([np.flatnonzero(upward == parity) for parity in range(2)])[np.arange(2)[:, None] ^ [0, 0, 1]]
    slots = _padded([np.flatnonzero(one.ravel() >= 0) for one in functions])
    axes, own = slots // functions.shape[-1], np.take_along_axis(functions.reshape(4, -1), slots, 1)[..., None]
    places = (3 * own + axes[..., None]) * len(upward) + heights[:, axes]
    places = np.where((slots[..., None] >= 0) & (heights[:, axes] >= 0), places, -1)
    return _Classes(functions, slots, heights, places.reshape(8, -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PillarPreconditioner:
    pillars: Pillars
    waves: list[Complex[Array, "modes shapes functions"]]
    emit: Complex[Array, "modes sides 3 3 sources"]
    closed: Closed
    factors: list[Factored]  # of each kind, along its shapes and their classes

    def apply(self, rows: Complex[Array, " unknowns"]) -> Complex[Array, " unknowns"]:
        pillars, (own, waves) = self.pillars, self.pillars.split(rows)
        returning = pillars.tested(self.waves, contracted(self.closed.back, waves))
        fields = [
            _solved(_classes(kind.basis, pillars.settings.vertical), factors, first + second)
            for kind, factors, first, second in zip(pillars.settings.kinds, self.factors, own, returning)
        ]
        sent = contracted(self.emit, pillars.spectrum(self.waves, pillars.currents(fields)))
        return joined(fields, contracted(self.closed.loop, waves + sent))


def _solved(classes: _Classes, factors: Factored, rows: Coefficients) -> Coefficients:
    places = classes.places
    flat = jnp.where(places >= 0, rows.reshape(len(rows), -1)[:, places], 0)
    found = jax.lax.map(lambda pair: pair[0].solve(pair[1]), (factors, flat.reshape(8 * len(rows), -1, 1)))
    order = np.argsort(np.where(places >= 0, places, places.size), axis=None)[: rows[0].size]
    return found.reshape(len(rows), -1)[:, order].reshape(rows.shape)


def _factored(
    classes: _Classes,
    kept: Bool[Array, "functions 3 heights"],
    contrast: Array,
    factors: Factors,
    blocks: Blocks,
    low: Float[Array, "modes functions"],
    closed: Complex[Array, "modes 3 heights 3 heights"],
) -> Factored:
    """Return the factors of one shape's classes. Each pair of axes is a sum of Kronecker products."""
    (cc, cs, ss, c, s), (ll, tt, lz, zl, zz), axes = factors, blocks, np.arange(3)
    forms = jnp.array([[cc, cs, c], [cs, ss, s], [c, s, cc + ss]])
    shared = jnp.concatenate([cc + ss, low[:, :, None] * low[:, None]])
    forms = jnp.concatenate([forms, jnp.broadcast_to(shared, (3, 3, *shared.shape))], axis=2)
    kernels = jnp.array([[ll - tt, ll - tt, lz], [ll - tt, ll - tt, lz], [zl, zl, zz]])
    kernels = jnp.concatenate(
        [kernels, np.diag([1, 1, 0])[..., None, None, None] * tt, closed.transpose(1, 3, 0, 2, 4)], axis=2
    )
    kernels = -contrast * kernels

    def among(terms: Array, members: Int[Array | np.ndarray, "3 members"]) -> Array:
        return jnp.moveaxis(terms, 2, -1)[
            axes[:, None, None, None], axes[:, None, None], members[:, None, :, None], members[:, None]
        ]

    def of_class(inputs: tuple[Array, Array, Array]) -> Factored:
        plane, upward, is_used = inputs
        own, (axis, member) = forms[plane], jnp.divmod(jnp.asarray(classes.slots)[plane], forms.shape[3])
        parts = (jnp.einsum("abijt,ablmt->abijlm", own, part[upward]) for part in (kernels.real, kernels.imag))
        matrix = (
            jax.lax.complex(*parts)[axis[:, None], axis, member[:, None], member]
            .swapaxes(1, 2)
            .reshape(len(is_used), -1)
        )
        return factored(jnp.where(is_used[:, None] & is_used, matrix, 0) + jnp.eye(len(is_used)))

    forms, kernels = (
        jax.vmap(partial(among, forms))(classes.functions),
        jax.vmap(partial(among, kernels))(classes.heights),
    )
    return jax.lax.map(
        of_class, (np.arange(8) % 4, np.arange(8) // 4, (classes.places >= 0) & kept.ravel()[classes.places])
    )


@program(Effort.MEDIUM)
def preconditioner_of(
    pillars: Pillars,
    kept: Bool[Array, " unknowns"],
    transforms: list[Transforms],
    directions: Float[Array, "orders 2"],
    weights: Float[Array, "nodes orders"],
    blocks: Blocks,
    ports: PortBlocks,
    tails: list[Float[Array, "shapes 5 functions nodes functions"]],
    links: Links,
) -> PillarPreconditioner:
    shut, modes, count = closed(ports, links), len(pillars.cell.modes), len(pillars.settings.patterned)
    heights = blocks.ll.shape[-1] // count

    def of_shape(basis: Basis, shape: tuple) -> Factored:
        layer, turn, fill, contrast, values, tail, is_kept = shape
        own, rotation = jax.lax.complex(*directions.T) * turn.conj(), rotations(turn)
        spread = (angular(own.real, own.imag)[:, None] * weights).reshape(-1, len(values))
        first, second = np.triu_indices(len(basis))
        sums = (spread @ (values[:, first] * values[:, second]))[:, unpacking(len(basis))].reshape(tail.shape)
        within = lambda block: block.reshape(-1, count, heights, count, heights)[:, layer, :, layer]
        low = shut.field.reshape(modes, 3, count, heights, 3, count, heights)[:, :, layer, :, :, layer]
        low = jnp.einsum("ca,kcldm,db->kalbm", rotation, low, rotation)
        return _factored(
            _classes(basis, pillars.settings.vertical),
            is_kept,
            contrast,
            tail + fill * sums,
            jax.tree.map(within, blocks),
            values[:modes],
            fill * low,
        )

    factors = []
    for j, kind in enumerate(pillars.settings.kinds):
        shapes = (
            jnp.asarray(kind.layers),
            pillars.shapes[j].turns,
            pillars.fills(j),
            pillars.contrasts[j],
            transforms[j].values,
            tails[j].swapaxes(2, 3),
            pillars.split(kept)[0][j],
        )
        found = map_unless_lone(partial(of_shape, kind.basis), shapes)
        factors.append(jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found))
    return PillarPreconditioner(pillars, [one.waves[:modes] for one in transforms], ports.emit, shut, factors)
