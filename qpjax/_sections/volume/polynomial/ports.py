"""The orders that a patterned layer exchanges with the rest of the stack.

For these the stack's own Green's function may be infinite, at a guided mode or a Wood anomaly, though the patterned
stack's answer is not. So they take that of the layer's medium alone, as `Orders` gives it, and all that comes back
through the lids arrives as waves of H. Nothing here needs an order's direction, so all is smooth at normal incidence.

With g that source, a current P makes curl E = curl (g * P), and k^2 E = curl curl E - P.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.factor import inverted
from qpjax._numerics.linalg import matmul
from qpjax._numerics.trees import map_unless_lone, pick
from qpjax._orders.cell import Cell
from qpjax._orders.physics import SIDES, matrix_of
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.interface import Links, as_matrices, returned
from qpjax._sections.volume.polynomial.families import VerticalRule, folded


class PortBlocks(NamedTuple):
    """A matrix for each order. A current is (x, y, z) by the functions of height, and waves are sides by (x, y, z)."""

    field: Complex[Array, "orders 3 tests 3 sources"]  # of a current, by itself
    receive: Complex[Array, "orders 3 tests sides 3"]  # the field of the waves that arrive
    emit: Complex[Array, "orders sides 3 3 sources"]  # the waves that leave
    passing: Complex[Array, "orders sides"]  # the share that leaves each side, of what arrives at the opposite one


class Hosts(NamedTuple):
    """The patterned layers without their shapes."""

    wavenumber: Complex[Array, "*layers"]
    depth: Float[Array, "*layers"]
    reach: Float[Array, "*layers"]  # an order grazes if |beta| reach < 1


def _cross(x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Complex[Array, "... 3 3"]:
    """Return the matrix of the cross product with a vector."""
    return matrix_of([0, -1 * z, y], [z, 0, -1 * x], [-1 * y, x, 0])


def _of_layer(cell: Cell, rule: VerticalRule, is_magnetic: bool, host: Hosts) -> PortBlocks:
    (k, depth, reach), top, (x, y) = host, cell.top_wavenumber, 1j * cell.plane.kappa.T
    orders = pick(orders_in(cell, k, cell.indices), np.s_[:, None])
    value, slope = orders.source(depth * rule.offsets, reach)
    even, odd = (depth * folded(rule, kernel)[j][:, None, :, None] for j, kernel in enumerate((value, slope)))
    lateral, upward = _cross(x, y, 0), _cross(0, 0, 1)
    wave, rise = (pair[0] for pair in orders.channels(depth * (rule.offsets - 0.5), depth / 2, reach))
    spread = lambda matrices: matrices[..., :, None, :, None]

    def moments(weights: np.ndarray, signs: np.ndarray) -> tuple[Complex[Array, "orders 2 functions"], Array]:
        """Of the waves that arrive from above and from below, and of their derivatives by z."""
        both = jnp.stack([jnp.ones_like(signs), signs])
        return (wave @ weights)[:, None] * both, (rise @ weights)[:, None] * both * SIDES[:, None]

    sources, tests = moments(rule.sources, rule.source_signs), moments(rule.tests, rule.test_signs)
    strength = (depth / (2 * top * orders.gamma(reach)))[..., None, None, None]
    emit = strength * (
        lateral[:, None, :, :, None] * sources[0][:, :, None, None] - upward[..., None] * sources[1][:, :, None, None]
    )
    if is_magnetic:
        field = (spread(lateral) * even + spread(upward) * odd) / (1j * top)
        receive = jnp.eye(3)[:, None, None] * tests[0].swapaxes(1, 2)[:, None, ..., None]
    else:
        level = matmul(lateral, lateral) + orders.square[..., None] * np.diag([1, 1, 0])
        mixed = matmul(lateral, upward) + matmul(upward, lateral)
        field = (
            spread(level) * even + spread(mixed) * odd - spread(np.diag([0, 0, 1])) * rule.overlaps[:, None]
        ) / k**2
        parts = (part.swapaxes(1, 2)[:, None, ..., None] for part in tests)
        receive = 1j * top / k**2 * (lateral[:, :, None, None] * next(parts) + upward[:, None, None] * next(parts))

    # A grazing order's source has a part of low rank, which is half of each leaving wave, arriving from the other side.
    grazes = orders.grazes(reach)
    back = matmul(
        receive.reshape(len(x), -1, 6), (emit[:, ::-1] * grazes[..., None, None, None] / 2).reshape(len(x), 6, -1)
    )
    passing = jnp.where(grazes, 1, jnp.exp(1j * orders.beta * depth)) * np.ones(2)
    return PortBlocks(field + back.reshape(field.shape), receive, emit, passing)


def ports_of_layers(cell: Cell, hosts: Hosts, rule: VerticalRule, is_magnetic: bool = False) -> PortBlocks:
    """Return the matrices of all patterned layers together: for E, or for H."""
    field, receive, emit, passing = map_unless_lone(partial(_of_layer, cell, rule, is_magnetic), hosts)
    count, same = len(cell.modes), np.eye(len(passing))
    return PortBlocks(
        jnp.einsum("akcldm,ab->kcaldbm", field, same).reshape(count, 3, -1, 3, len(same) * field.shape[-1]),
        jnp.einsum("akclsd,ab->kcalbsd", receive, same).reshape(count, 3, -1, 2 * len(same), 3),
        jnp.einsum("akscdm,ab->kascdbm", emit, same).reshape(count, 2 * len(same), 3, 3, -1),
        passing.swapaxes(0, 1).reshape(count, -1),
    )


def contracted(matrices: Complex[Array, "orders a b c d"], vectors: Complex[Array, "orders c d"]) -> Array:
    return (matrices * vectors[:, None, None]).sum(axis=(-2, -1))


def passed(ports: PortBlocks, arriving: Complex[Array, "orders sides 3"]) -> Complex[Array, "orders sides 3"]:
    return ports.passing[..., None] * arriving[:, np.arange(arriving.shape[1]) ^ 1]


class Closed(NamedTuple):
    """The ports closed by the flat layers, for a preconditioner. At a guided mode that is singular, so it is damped."""

    loop: Complex[Array, "orders sides 3 sides 3"]  # the waves that leave in all, for those that leave at first
    back: Complex[Array, "orders 3 tests sides 3"]  # the field that returns for them
    field: Complex[Array, "orders 3 tests 3 sources"]  # of a current, with all that returns


_DAMPING = 0.997 + 0.002j


def closed(ports: PortBlocks, links: Links) -> Closed:
    count, sides = ports.passing.shape
    returning = as_matrices(partial(returned, links), (sides, 3), count)
    crossed = returning.reshape(count, sides, 3, -1)[:, np.arange(sides) ^ 1] * ports.passing[..., None, None]
    loop = inverted(jnp.eye(3 * sides) - _DAMPING * crossed.reshape(returning.shape))
    back = matmul(ports.receive.reshape(count, -1, 3 * sides), matmul(returning, loop))
    field = ports.field + matmul(back, ports.emit.reshape(count, 3 * sides, -1)).reshape(ports.field.shape)
    return Closed(loop.reshape(count, sides, 3, sides, 3), back.reshape(ports.receive.shape), field)
