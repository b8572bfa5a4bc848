"""The paper's blocks A, B, C, Q, Z, V and W.

Rows are values and then derivatives along the targets' normals, and columns are tau and then sigma.
Normals on faces are not normalised, which only scales the paper's rows and unknowns.
"""

from math import isqrt, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float, Inexact

from qpjax._numerics.kernels import green
from qpjax._numerics.linalg import matmul
from qpjax._numerics.trigonometry import cis
from qpjax.published._geometry import Points, square


class Copies(NamedTuple):
    """The terms of a sum of G over sideways copies of the sources. A phase of pi subtracts a term."""

    wavenumber: Complex[Array, " copies"]
    shift: Float[Array, "copies 2"]
    phase: Float[Array, " copies"]

    def less(self, other: "Copies") -> "Copies":
        return jax.tree.map(lambda *pair: jnp.concatenate(pair), self, other._replace(phase=other.phase + pi))


class Layer(NamedTuple):
    """What the periodisation of a layer depends on."""

    wavenumber: Complex[Array, ""]
    periods: Float[Array, "2"]
    bloch: Float[Array, "2"]
    proxies: Points
    walls: tuple[Points, Points]  # the left one and the front one

    def copies(self, indices: np.ndarray) -> Copies:
        """Return copies of a quasi-periodic source, moved by whole periods."""
        shift = indices * self.periods
        return Copies(jnp.full(len(shift), self.wavenumber), shift, shift @ self.bloch)

    @property
    def near(self) -> Copies:
        return self.copies(square(1))


class Lid(NamedTuple):
    """The plane that closes a half-space, and the Rayleigh orders that leave through it."""

    points: Points
    vectors: Complex[Array, "orders 3"]


Vectors = Array | np.ndarray | list[Array]  # by their three parts


def _dot(a: Vectors, b: Vectors) -> Array:
    """Return the dot product of two vectors given by components, in a form that fuses with its neighbours."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jax.jit
def potentials(copies: Copies, targets: Points, sources: Points) -> Complex[Array, "2*targets 2*sources"]:
    """Return the kernels [[D, S], [T, D*]], summed over the copies. Coincident points give zero.

    The targets, whose number is a square, go through one line at a time, so that the sums stay in the cache.
    """

    def line(at: Points) -> Complex[Array, "2 line 2 sources"]:
        position, normal = (part[..., None] for part in at)
        normals = _dot(normal, sources.normal)

        def add(sums: list[Array], copy: Copies) -> tuple[list[Array], None]:
            k, offset = copy.wavenumber, [a - b - c for a, b, c in zip(position, sources.position, (*copy.shift, 0))]
            at_target, at_source, r2 = (_dot(offset, v) for v in (normal, sources.normal, offset))
            real, imag, *firsts = (
                part for z in green(k, r2) for w in [z * cis(copy.phase)] for part in (w.real, w.imag)
            )
            # By the Helmholtz equation, (G'/r)'/r = -(k^2 G + 3 G'/r) / r^2.
            scaled = (k * k).real * real - (k * k).imag * imag, (k * k).real * imag + (k * k).imag * real
            both, terms = at_target * at_source / jnp.where(r2 > 0, r2, 1), []
            for value, first, k2_value in zip((real, imag), firsts, scaled):
                terms += [-first * at_source, value, (k2_value + 3 * first) * both - first * normals, first * at_target]
            return [total + term for total, term in zip(sums, terms)], None

        sums = jax.lax.scan(add, 8 * [jnp.zeros_like(normals)], copies)[0]
        double, single, hyper, adjoint = map(jax.lax.complex, sums[:4], sums[4:])
        return jnp.stack([jnp.stack([double, single], axis=1), jnp.stack([hyper, adjoint], axis=1)])

    count = targets.position.shape[1]
    lines = jax.tree.map(lambda part: part.reshape(3, isqrt(count), -1).swapaxes(0, 1), targets)
    return jax.lax.map(line, lines).swapaxes(0, 1).reshape(2 * count, -1)


def _proxy_basis(layer: Layer, targets: Points, copies: Copies) -> Complex[Array, "2*targets proxies"]:
    double, single = jnp.split(potentials(copies, targets, layer.proxies), 2, axis=1)
    return double + 1j * layer.wavenumber * single


def _traces(layer: Layer, targets: Points) -> Complex[Array, "2*targets proxies"]:
    """Return B on a face, or V on a lid."""
    return _proxy_basis(layer, targets, layer.copies(np.zeros((1, 2))))


def _mismatch(layer: Layer, axis: int, near: bool) -> Copies:
    """Return the copies whose field on a wall is that on the facing wall, over the Bloch phase, less its own.

    Of the 3 by 3 `near` copies, all cancel but two rows.
    """
    sideways = (-1, 0, 1) if near else (0,)
    facing, own = (np.roll([(row, j) for j in sideways], axis, 1) for row in ((-2, 1) if near else (-1, 0)))
    return layer.copies(facing).less(layer.copies(own))


@jax.jit
def proxy_response(layer: Layer, faces: list[Points], lid: Lid | None) -> list[Complex[Array, "unknowns 2*nodes"]]:
    """Return -Q^+ C for each face: from its densities to the strengths of the proxies, then of any lid's orders."""
    walls = list(enumerate(layer.walls))
    q = jnp.concatenate([_proxy_basis(layer, at, _mismatch(layer, axis, False)) for axis, at in walls])
    c = [[potentials(_mismatch(layer, axis, True), at, face) for face in faces] for axis, at in walls]
    if lid is not None:
        waves = cis(lid.points.position[:2].T @ lid.vectors[:, :2].real.T)
        w = -jnp.concatenate([waves, 1j * lid.vectors[:, 2] * waves])
        q = jnp.block([[q, jnp.zeros((len(q), w.shape[1]))], [_traces(layer, lid.points), w]])
        c.append([potentials(layer.near, lid.points, face) for face in faces])
    basis, upper = jnp.linalg.qr(jnp.concatenate([q, 1e-15 * jnp.linalg.norm(q) * jnp.eye(q.shape[1])]))  # damped
    return jnp.split(solve_triangular(upper, matmul(-basis[: len(q)].conj().T, jnp.block(c))), len(faces), axis=1)


@jax.jit
def far_part(layer: Layer, face: Points, response: Inexact[Array, "unknowns cols"]) -> Complex[Array, "2*nodes cols"]:
    """Return -B Q^+ C on a face, given `proxy_response`."""
    traces = _traces(layer, face)
    return matmul(traces, response[: traces.shape[1]])
