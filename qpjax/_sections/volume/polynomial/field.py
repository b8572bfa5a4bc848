"""The field of the pillars, from a longer sum over the orders than the solve takes.

Inside a pillar, E is its polynomials. The sum ends in a smooth window, so it blurs the jump of the normal E at a wall.
That jump is the one of -P / k^2, so what the blurred P spills outside is taken off. Outside the patterned layers the
flat layers give the ported orders, and only the others are added.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.linalg import matmul
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.series import legendre_values
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._orders.physics import SIDES, cartesian
from qpjax._problem.footprints import nearest_copies, reduced
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall, Values, over_chunks, with_gradient
from qpjax._sections.volume.lids import lids_of
from qpjax._sections.volume.polynomial.equations import PillarInside, polar
from qpjax._sections.volume.polynomial.families import Family, VerticalRule, columns_of, vertical_rule
from qpjax._sections.volume.polynomial.geometry import Coefficients, Pillars, Spectrum, turned
from qpjax._sections.volume.polynomial.layered import Green, green_of, on_faces, rates
from qpjax._sections.volume.polynomial.outlines import values_in
from qpjax._sections.volume.polynomial.ports import contracted, ports_of_layers
from qpjax._sections.volume.polynomial.settings import orders_beyond
from qpjax._sections.volume.polynomial.tails import Window, window_shape

_START = 0.3  # of the window, over its end
_REACH = 5.0
_COARSER = 0.75  # the end of the window by which the field is judged
_NEAR = 16.0  # over the window's end: the distance from a wall within which a point is not held to the tolerance
_MOST_HEIGHTS = 56


class _Wall(NamedTuple):
    """The nearest shape to each point."""

    distance: Float[Array, " points"]  # from its wall; negative inside
    normal: Complex[Array, " points"]
    field: Complex[Array, "points 3 heights"]  # Cartesian, and zero outside


def _nearest(
    pillars: Pillars, index: int, fields: Coefficients, layer: Array, points: Complex[Array, " points"]
) -> _Wall:
    kind, shapes, cell = pillars.settings.kinds[index], pillars.shapes[index], pillars.cell
    vectors = reduced(cell.lattice)
    offsets = nearest_copies(points[:, None] - shapes.centres, vectors, 1)
    own, (a, b) = offsets * shapes.turns.conj()[:, None], shapes.halves.T[..., None]
    if kind.basis.is_round:
        normals = jax.lax.complex(own.real / a**2, own.imag / b**2) + 1e-9
        radius = jnp.sqrt((own.real / a) ** 2 + (own.imag / b) ** 2 + 1e-18)
        distances = (radius - 1) * jnp.clip(radius / abs(normals), jnp.minimum(a, b), jnp.maximum(a, b))
    else:
        x, y = abs(own.real) - a, abs(own.imag) - b
        normals, distances = jnp.where(x > y, 1, 1j), jnp.maximum(x, y)
    distances = jnp.where((kind.layers == layer)[:, None], distances, np.inf).reshape(len(points), -1)
    best = distances.argmin(axis=1)
    distance, normal, own, offset = (
        part.reshape(len(points), -1)[np.arange(len(points)), best] for part in (distances, normals, own, offsets)
    )
    shape, owner = pick(shapes, best // offsets.shape[-1]), best // offsets.shape[-1]
    own = jnp.where(distance < 0, own, 0)
    values = values_in(kind.basis, own.real / shape.halves[:, 0], own.imag / shape.halves[:, 1])
    copy = points - shape.centres - offset
    values *= (cis(cell.bloch[0] * copy.real + cell.bloch[1] * copy.imag) * (distance < 0))[:, None]
    found = (values[..., None, None] * turned(fields, shapes.turns)[owner]).sum(axis=1)
    return _Wall(distance, normal / abs(normal) * shape.turns, found)


def _wall(pillars: Pillars, fields: list[Coefficients], layer: Array, points: Float[Array, "points 3"]) -> _Wall:
    walls = [_nearest(pillars, j, own, layer, jax.lax.complex(*points[:, :2].T)) for j, own in enumerate(fields)]
    is_first = walls[0].distance <= walls[-1].distance
    return jax.tree.map(lambda first, last: jnp.where(is_first, first.T, last.T).T, walls[0], walls[-1])


def _heights(family: Family, z: Float[Array, " points"]) -> Float[Array, "points functions"]:
    columns = columns_of(family)
    return legendre_values(2 * z - 1, len(columns)).T @ (columns * np.sqrt(2 * np.arange(len(columns)) + 1)[:, None])


def _interpolated(
    weights: Float[Array, "nodes orders"], matrices: Complex[Array, "nodes tests sources"], vectors: Array
) -> Array:
    return jnp.tensordot(weights.T[..., None] * vectors[:, None], matrices, ((1, 2), (0, 2)))


class _Orders(NamedTuple):
    kappa: Float[Array, "orders 2"]
    size: Float[Array, " orders"]
    directions: Float[Array, "orders 2"]
    weights: Float[Array, "nodes orders"]  # zero for those that are ported
    currents: Spectrum  # times the window


def _within(
    pillars: Pillars, orders: _Orders, green: Green, rule: VerticalRule, inside: PillarInside, is_electric: bool
) -> Spectrum:
    """Return the field in the patterned layers, in the functions of height by which it is tested."""
    (cos, sin), (x, y, z), blocks = orders.directions.T[..., None], orders.currents.swapaxes(0, 1), green.blocks
    times, along, across = partial(_interpolated, orders.weights), cos * x + sin * y, cos * y - sin * x
    upward, transverse = times(blocks.zl, along) + times(blocks.zz, z), times(blocks.tt, across)
    if is_electric:
        found = cartesian(cos, sin, times(blocks.ll, along) + times(blocks.lz, z), transverse, upward)
    else:
        count, top, size = len(pillars.hosts.depth), pillars.cell.top_wavenumber, orders.size[:, None]
        source = (z.reshape(len(z), count, -1) @ rule.overlaps.T).reshape(len(z), -1) * orders.weights.sum(axis=0)[
            :, None
        ]
        displacement = upward * (pillars.hosts.wavenumber**2).repeat(len(rule.overlaps)) + source
        found = cartesian(cos, sin, 1j * times(green.rise, across), -displacement / size, size * transverse) / top
    ports, modes = ports_of_layers(pillars.cell, pillars.hosts, rule, not is_electric), len(inside.arriving)
    return found.at[:modes].add(
        contracted(ports.field, orders.currents[:modes]) + contracted(ports.receive, inside.arriving)
    )


def _fading(
    pillars: Pillars, orders: _Orders, green: Green, is_electric: bool
) -> tuple[Complex[Array, "layers 2 orders 3"], Array]:
    """Return the waves that fade from the top and from the bottom of each layer, and their rates."""
    films, faces = pillars.films, len(pillars.films.levels)
    gamma, layers = rates(films, jnp.maximum(orders.size, pillars.low)), np.arange(len(films.squares))
    values = jnp.pad(
        on_faces(green.values, orders.weights, orders.directions, orders.currents), [(1, 1), (0, 0), (0, 0)]
    )
    ends, is_inner = jnp.stack([values[layers], values[layers + 1]], axis=1), (layers > 0) & (layers < faces)
    fade = (jnp.exp(-gamma * jnp.pad(-jnp.diff(films.levels), 1)[layers, None]) * is_inner[:, None])[:, None, None]
    along, across = jnp.moveaxis((ends - fade * ends[:, ::-1]) / (1 - fade**2), 2, 0)
    slope, size, top = gamma[:, None] * SIDES[:, None], orders.size, pillars.cell.top_wavenumber
    parts = along, across, -1j * size * along / slope
    if not is_electric:
        parts = (
            1j * slope * across / top,
            1j * films.squares[:, None, None] * along / (slope * top),
            size * across / top,
        )
    return cartesian(orders.directions[:, 0], orders.directions[:, 1], *parts).swapaxes(-1, -2), gamma


@program(Effort.MEDIUM)
def pillars_share(pillars: Pillars, inside: PillarInside, query: Query, quantity: Quantity) -> Share:
    settings, cell, layout, levels = pillars.settings, pillars.cell, pillars.run.layout, pillars.films.levels
    ported = 2 * np.pi * cell.modes.radii.max() + settings.bloch
    most = max(settings.field_kappa, 1.2 * ported / (_START * _COARSER))
    indices, outside = orders_beyond(cell.modes, settings.disc(most))
    end, shape = (
        inside.field_share * jnp.minimum(pillars.least_kappa(outside), most),
        window_shape(_REACH, settings.nodes, settings.nodes),
    )
    kappa, currents, window = cell.kappa(indices), pillars.currents(inside.fields), Window(pillars.low, end, *shape)
    size, directions = polar(kappa, window.low)
    waves = [
        pillars.transforms(j, jax.lax.complex(*kappa.T), most + 2 * settings.bloch).waves for j in range(len(currents))
    ]
    spectrum = pillars.spectrum(waves, currents) * (1 - window._replace(low=_START * end).left_out(size))[:, None, None]
    orders = _Orders(
        kappa, size, directions, window.interpolation(size) * (np.arange(len(size)) >= len(cell.modes)), spectrum
    )

    tests = Family(
        int(
            np.clip(
                len(columns_of(settings.vertical)),
                settings.vertical.degree + 16,
                max(_MOST_HEIGHTS, settings.vertical.degree + 16),
            )
        ),
        0,
    )
    rule, count, cols = vertical_rule(settings.vertical, tests), len(settings.patterned), 9 if quantity.gradient else 3
    green = green_of(pillars.films, settings.patterned, window.nodes, rule)
    by_layer = lambda part: jnp.moveaxis(part.reshape(*part.shape[:2], count, -1), 2, 0)

    def in_patterned(total: Values, layer: tuple) -> tuple[Values, None]:
        index, zone, bottom, host, own, blurred = layer

        def evaluate(points: Float[Array, "size 3"]) -> Complex[Array, "size 3"]:
            phases, z = cis(points[:, :2] @ kappa.T), jnp.clip((points[:, 2] - bottom) / host.depth, -1e-9, 1 + 1e-9)
            found = (
                matmul(phases, own.reshape(len(own), -1)).reshape(len(z), 3, -1) * _heights(tests, z)[:, None]
            ).sum(axis=-1)
            if not quantity.curl:
                return found
            wall, heights = _wall(pillars, inside.fields, index, points), _heights(settings.vertical, z)[:, None]
            normal = jnp.stack([wall.normal.real, wall.normal.imag], axis=1)
            spilt = (normal * (jnp.tensordot(phases, blurred, 1) * heights).sum(axis=-1)).sum(axis=1, keepdims=True)
            outside = found.at[:, :2].add(normal * spilt / host.wavenumber**2)
            return jnp.where(wall.distance[:, None] < 0, (wall.field * heights).sum(axis=-1), outside)

        return total + over_chunks(
            with_gradient(evaluate, quantity), query.zones == zone, query.points, query.zones, cols
        ), None

    def in_slab(total: Values, slab: tuple) -> tuple[Values, None]:
        zone, ends, own, gamma = slab

        def evaluate(points: Float[Array, "size 3"]) -> Complex[Array, "size 3"]:
            distances, phases = (
                jnp.maximum((ends[:, None] - points[:, 2]) * SIDES[:, None], -1e-9),
                points[:, :2] @ kappa.T,
            )
            return jnp.einsum("epk,ekc->pc", jnp.exp(1j * phases - distances[..., None] * gamma), own)

        return total + over_chunks(
            with_gradient(evaluate, quantity), query.zones == zone, query.points, query.zones, cols
        ), None

    within = by_layer(_within(pillars, orders, green, rule, inside, quantity.curl))
    layers = (
        np.arange(count),
        2 * pillars.run.joints + 1,
        levels[np.array(settings.patterned)],
        pillars.hosts,
        within,
        by_layer(spectrum[:, :2]),
    )
    total = jax.lax.scan(in_patterned, jnp.zeros((*query.zones.shape, cols), complex), layers)[0]
    slabs = np.flatnonzero(~np.isin(layout.slabs, settings.patterned))
    ends = levels[np.clip(layout.slabs[slabs, None] - [1, 0], 0, len(levels) - 1)]
    fading = pick(_fading(pillars, orders, green, quantity.curl), layout.slabs[slabs])
    total = jax.lax.scan(in_slab, total, (2 * slabs, ends, *fading))[0]
    return Share(total, jnp.zeros(query.zones.shape, bool))


@program(Effort.LOW)
def _clearances(
    pillars: Pillars, inside: PillarInside, points: Float[Array, "chunks size 3"]
) -> Float[Array, "chunks size"]:
    """Return the distance from each point to the nearest wall."""
    lids = lids_of(pillars.run, pillars.films.levels).reshape(-1, 2)

    def of_chunk(points: Float[Array, "size 3"]) -> Float[Array, " size"]:
        beyond = jnp.maximum(jnp.maximum(points[:, 2] - lids[:, :1], lids[:, 1:] - points[:, 2]), 0)
        return jnp.hypot(
            jax.vmap(lambda layer: _wall(pillars, inside.fields, layer, points).distance)(np.arange(len(lids))), beyond
        ).min(axis=0)

    return jax.lax.map(of_chunk, points)


def pillars_shortfall(pillars: Pillars, probe: Probe) -> Shortfall:
    """Return how far the field changes without the last functions and with a shorter sum, away from the walls."""
    if probe.query is None:
        return Shortfall(0.0)
    inside, shapes = probe.inside, pillars.shapes_of_unknowns
    masks = np.split(pillars.kept(), np.cumsum([prod(shape) for shape in shapes]))
    coarser = PillarInside(
        [x * mask.reshape(x.shape) for x, mask in zip(inside.fields, masks)], inside.arriving, jnp.array(_COARSER)
    )
    is_held = (np.asarray(_clearances(pillars, inside, probe.query.points)) > _NEAR / pillars.settings.field_kappa) & (
        probe.query.zones >= 0
    )
    if not is_held.any():
        return Shortfall(0.0)
    return Shortfall(float(abs(probe.share_of(inside) - probe.share_of(coarser))[is_held].max()))
