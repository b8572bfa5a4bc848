"""The Green's function of the flat stack, for orders that are closed in every layer.

An order has two polarisations: along kappa (L, with E also upward) and across it (T). For each, the stack is a line
with an admittance Y in each layer, so that dE/dz = -Y E for a T wave that leaves upward. A sheet of current on a face
makes the tangential field 1 / (Y above + Y below) there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics.linalg import real_matmul
from qpjax._numerics.trees import map_unless_lone, pick
from qpjax._orders.physics import SIDES, cartesian
from qpjax._sections.volume.polynomial.families import VerticalRule, folded

_CONDUCTOR = 1e20  # its admittance, over that of the layer on it


class Films(NamedTuple):
    """The stack as these orders see it: all faces flat, and all media isotropic."""

    squares: Complex[Array, " layers"]  # k^2
    levels: Float[Array, " faces"]


class Blocks(NamedTuple):
    """The field for a current, between the functions of height of all patterned layers."""

    ll: Complex[Array, "... tests sources"]
    tt: Complex[Array, "... tests sources"]
    lz: Complex[Array, "... tests sources"]
    zl: Complex[Array, "... tests sources"]
    zz: Complex[Array, "... tests sources"]


class Green(NamedTuple):
    blocks: Blocks
    rise: Complex[Array, "orders tests sources"]  # the derivative of `tt` by z
    # On each face, the tangential E of each polarisation, for a tangential current and for an upward one.
    values: Complex[Array, "orders faces 2 2 sources"]
    fluxes: Complex[Array, "orders faces 2 2 sources"]  # such that Im(conj(value) flux) is the upward power


def rates(films: Films, kappa: Float[Array, " orders"]) -> Complex[Array, "layers orders"]:
    return jnp.sqrt(kappa**2 - films.squares[:, None])


def _looking(own: Array, fading: Array, start: Array) -> tuple[Complex[Array, "faces 2 orders"], Array]:
    """Return the admittance behind each face, from one end inward; and E on the face before over E on each."""

    def through(behind: Array, layer: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, fade = layer
        below = own * (1 + fade**2) + behind * (1 - fade**2)
        ahead = own * (own * (1 - fade**2) + behind * (1 + fade**2)) / below
        return ahead, (ahead, 2 * own * fade / below)

    admittances, ratios = jax.lax.scan(through, start, (own, fading))[1]
    return jnp.concatenate([start[None], admittances]), jnp.concatenate([jnp.ones_like(start)[None], ratios])


def green_of(films: Films, layers: Sequence[int], kappa: Float[Array, " orders"], rule: VerticalRule) -> Green:
    """Return the Green's function for currents in some layers, whose functions of height follow one another."""
    (squares, levels), faces, gamma = films, len(films.levels), rates(films, kappa)
    own, depths = jnp.stack([-squares[:, None] / gamma, gamma], axis=1), -jnp.diff(levels)
    inner, fading = own[1:faces], jnp.exp(-gamma[1:faces] * depths[:, None])[:, None]
    above, upward = _looking(inner, fading, own[0])
    last = own[-1] * (1 if len(squares) > faces else _CONDUCTOR)
    below, downward = (part[::-1] for part in _looking(inner[::-1], fading[::-1], last))

    def of_layer(layer: Int[Array, ""]) -> tuple[Blocks, Array, Array, Array]:
        g, y, depth, square, fade = gamma[layer], own[layer], depths[layer - 1], squares[layer], fading[layer - 1]
        decay = jnp.exp(-g[:, None] * depth * rule.offsets)
        (even, odd), (top, low) = (
            folded(rule, depth * decay),
            ((y - lid) / (y + lid) for lid in (above[layer - 1], below[layer])),
        )
        tests, sources = (  # the waves that fade from the top lid and from the bottom one
            jnp.stack([(wave := decay @ weights) * signs, wave])
            for weights, signs in ((rule.tests, rule.test_signs), (depth * rule.sources, rule.source_signs))
        )
        bounces, turned = 1 / (1 - top * low * fade**2), SIDES[:, None, None]
        echoes = jnp.array([[top, top * low * fade], [top * low * fade, low]]) * bounces

        def echo(polarization: int, left: Array, right: Array) -> Array:
            return ((echoes[:, :, polarization, :, None] * right).sum(axis=1)[:, :, None] * left[..., None]).sum(axis=0)

        rate, along = g[:, None, None], 0.5j / square * kappa[:, None, None]
        blocks = Blocks(
            ll=-rate / (2 * square) * (even + echo(0, tests, sources)),
            tt=(even + echo(1, tests, sources)) / (2 * rate),
            lz=-along * (odd + echo(0, tests, turned * sources)),
            zl=-along * (odd - echo(0, turned * tests, sources)),
            zz=(
                kappa[:, None, None] ** 2 / (2 * rate) * (even - echo(0, turned * tests, turned * sources))
                - rule.overlaps
            )
            / square,
        )
        arrivals = jnp.array([[1 + top, (1 + top) * low * fade], [(1 + low) * top * fade, 1 + low]]) * bounces

        def on_lids(waves: Array) -> Complex[Array, "2 2 2 orders functions"]:
            tangential = (arrivals[..., None] * waves[:, None]).sum(axis=1) / (2 * y[..., None])
            upright = (arrivals[:, :, 0, :, None] * (turned * waves)).sum(axis=1) * -along[:, 0]
            return jnp.stack([tangential, upright[:, None] * np.array([1, 0])[:, None, None]], axis=2)

        return blocks, (echo(1, turned * tests, sources) - odd) / 2, on_lids(tests), on_lids(sources)

    blocks, rises, receiving, sending = map_unless_lone(of_layer, jnp.array(layers))
    values, fluxes = [], []
    for layer, lids in zip(layers, sending):
        ups = jnp.cumprod(jnp.concatenate([upward[:1], upward[layer - 1 : 0 : -1]]), axis=0)[::-1]
        downs = jnp.cumprod(jnp.concatenate([downward[-1:], downward[layer:-1]]), axis=0)
        values.append(jnp.concatenate([ups[:, :, None, :, None] * lids[0], downs[:, :, None, :, None] * lids[1]]))
        fluxes.append(jnp.concatenate([-above[:layer], below[layer:]])[:, :, None, :, None] * values[-1])

    def between(i: int, j: int) -> tuple[Blocks, Array]:
        """By reciprocity, the field that enters a layer through a lid is what its currents would send there."""
        if i == j:
            return pick((blocks, rises), i)
        lid = int(layers[j] > layers[i])
        face, left = layers[i] - 1 + lid, receiving[i, lid] * SIDES[:, None, None]
        right = values[j][face] * (above[face] + below[face])[:, None, :, None]
        outer = lambda polarization, a, b: left[polarization, a, :, :, None] * right[polarization, b, :, None]
        slope = _slope_from_lid(
            gamma[layers[i]], depths[layers[i] - 1], rule, (below, above)[lid][face + 1 - 2 * lid, 1], lid
        )
        return Blocks(outer(0, 0, 0), outer(1, 0, 0), outer(0, 0, 1), outer(0, 1, 0), outer(0, 1, 1)), slope[
            ..., None
        ] * values[j][face, 1, 0, :, None]

    rows = [
        jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *(between(i, j) for j in range(len(layers))))
        for i in range(len(layers))
    ]
    whole, rise = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-2), *rows)
    return Green(whole, rise, *(jnp.moveaxis(jnp.concatenate(part, axis=-1), 3, 0) for part in (values, fluxes)))


def _slope_from_lid(
    gamma: Complex[Array, " orders"], depth: Float[Array, ""], rule: VerticalRule, beyond: Array, lid: int
) -> Complex[Array, "orders tests"]:
    """Return the derivative by z of a T wave that is 1 on one lid, given the admittance `beyond` the other."""
    fade, reflection = jnp.exp(-gamma * depth), (gamma - beyond) / (gamma + beyond)
    from_bottom = jnp.exp(-gamma[:, None] * depth * rule.offsets) @ rule.tests
    near, far = (from_bottom, from_bottom * rule.test_signs) if lid else (from_bottom * rule.test_signs, from_bottom)
    return (1 - 2 * lid) * (gamma / (1 + reflection * fade**2))[:, None] * (near - (reflection * fade)[:, None] * far)


def applied(
    blocks: Blocks, directions: Float[Array, "orders 2"], currents: Complex[Array, "orders 3 sources"]
) -> Array:
    """Return the Cartesian field of Cartesian currents, in orders with these directions."""
    (cos, sin), (x, y, z) = directions.T[..., None], currents.swapaxes(0, 1)
    times = lambda matrices, vectors: (matrices * vectors[:, None]).sum(axis=-1)
    along = cos * x + sin * y
    first, across = times(blocks.ll, along) + times(blocks.lz, z), times(blocks.tt, cos * y - sin * x)
    return cartesian(cos, sin, first, across, times(blocks.zl, along) + times(blocks.zz, z))


def on_faces(
    matrices: Complex[Array, "nodes faces 2 2 sources"],
    weights: Float[Array, "nodes orders"],
    directions: Float[Array, "orders 2"],
    currents: Complex[Array, "orders 3 sources"],
) -> Complex[Array, "faces 2 orders"]:
    """Return the values or the fluxes of each polarisation, with these interpolated from some nodes."""
    (cos, sin), (x, y, z) = directions.T[..., None], currents.swapaxes(0, 1)
    parts = jnp.array([[cos * x + sin * y, z], [cos * y - sin * x, 0 * z]])
    return (
        (real_matmul(weights.T, matrices) * parts.transpose(2, 0, 1, 3)[:, None]).sum(axis=(-2, -1)).transpose(1, 2, 0)
    )
