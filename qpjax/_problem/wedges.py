"""How singular the field is at a vertex.

Near a vertex the field is a constant plus multiples of r^nu. Carried round the wedges that meet there, the angular part
must return to itself, or fit the wall: so each exponent nu is a zero of one determinant. The zeros in a strip round the
imaginary axis are counted by the argument principle.

At a metal corner whose permittivity is in the *critical range*, nu is imaginary. The field then oscillates without end
and has no finite energy, so the answer depends on how the real corner is rounded.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.edges import WALL, Graph

LEAST_EXPONENT = 0.2

_HEIGHTS = 0.01 * np.sinh(np.linspace(-1, 1, 96) * np.arcsinh(6000))  # Im nu, along the strip's edge
_BISECTIONS = 9


class Wedges(NamedTuple):
    """The wedges at each vertex, anticlockwise and starting after any wall. Those that pad a row have no angle."""

    angles: Float[Array, "vertices wedges"]
    densities: Complex[Array, "vertices wedges"]  # permittivities, for light
    is_walled: Bool[np.ndarray, " vertices"]
    is_soft: Bool[np.ndarray, " vertices"]


def wedges_of(graph: Graph, vertices: Complex[Array, " vertices"], densities: Array, backing: str | None) -> Wedges:
    xp, most = namespace(vertices, densities), max(map(len, graph.spokes))
    rows = [[(j, sign, graph.edges[j][1 if sign > 0 else 2]) for j, sign in spokes] for spokes in graph.spokes]
    rows = [sorted(row, key=lambda spoke: spoke[2] != WALL) or [(0, 1, 0)] for row in rows]
    edges, signs, media = np.array([row + row[-1:] * (most - len(row)) for row in rows]).transpose(2, 0, 1)
    directions = graph.chords(vertices)[edges] * signs
    bearings = (xp.angle(directions) - xp.angle(directions[:, :1])) % (2 * np.pi)
    order = xp.argsort(bearings, axis=1)
    angles = xp.diff(xp.take_along_axis(bearings, order, axis=1), axis=1, append=2 * np.pi)
    ordered = xp.take_along_axis(xp.asarray(media), order, axis=1)
    is_soft = np.array([(graph.edges[j].wall or backing) == "soft" for j in edges[:, 0]])
    return Wedges(
        angles * (ordered != WALL), xp.asarray(densities)[xp.maximum(ordered, 0)], media[:, 0] == WALL, is_soft
    )


def _determinant(wedges: Wedges, nu: Complex[Array, "vertices heights"]) -> Array:
    xp, (a, b, c, d) = namespace(wedges.angles, wedges.densities), (1, 0, 0, 1)
    for angle, density in zip(wedges.angles.T[..., None], wedges.densities.T[..., None]):
        turn = xp.exp(1j * nu * angle)
        cos, sin = (turn + 1 / turn) / 2, (turn - 1 / turn) / 2j
        a, b, c, d = (
            cos * a + sin * density * c,
            cos * b + sin * density * d,
            cos * c - sin / density * a,
            cos * d - sin / density * b,
        )
    return xp.where(wedges.is_walled[:, None], xp.where(wedges.is_soft[:, None], b, c), a + d - 2)


def has_exponent_below(wedges: Wedges, bound: Float[ArrayLike, "#vertices"]) -> Bool[Array, " vertices"]:
    """Return whether Re nu < `bound` for some exponent. The bound is below those of a uniform medium."""
    xp = namespace(wedges.angles, wedges.densities)
    nu, total = np.reshape(bound, (-1, 1)) + 1j * _HEIGHTS, wedges.angles.sum(axis=1, keepdims=True)
    uniform = xp.where(wedges.is_walled[:, None], xp.sin(nu * total), np.sin(np.pi * nu) ** 2)
    ratio = _determinant(wedges, nu) / uniform
    # Where two neighbours cancel, the exponents lie at infinity on the imaginary axis.
    cancels = abs(1 + wedges.densities / xp.roll(wedges.densities, 1, axis=1)) < 1e-3
    return (abs(xp.angle(ratio[:, 1:] / ratio[:, :-1]).sum(axis=1)) > np.pi) | cancels.any(axis=1)


def exponents_of(wedges: Wedges) -> Float[np.ndarray, " vertices"]:
    """Return the least Re nu at each vertex, for concrete wedges; or that of a uniform medium, if it is less."""
    high = np.where(wedges.is_walled, np.pi / np.maximum(wedges.angles.sum(axis=1), 0.5), 1.0)
    low = np.zeros_like(high)
    for _ in range(_BISECTIONS):
        is_below = has_exponent_below(wedges, middle := (low + high) / 2)
        low, high = np.where(is_below, low, middle), np.where(is_below, middle, high)
    return high
