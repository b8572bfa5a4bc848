"""What a slab reflects and transmits, if its state has two pairs of parts and obeys d(U, W)/dz = M (U, W).

Re(conj(U) W) is the upward power. No eigenvector is taken, so all stays smooth where the modes of M are degenerate. A
thin slab comes from Taylor's series, and is then doubled. That is done on the waves (U +- W / y) / 2, which a passive
slab never magnifies. They keep the digits of both U and W only if the *admittance* y of each pair is the slab's own.

Where a first axis is for the two ways through a slab, 0 is downward. W is then counted along that way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.factor import invert
from qpjax._numerics.linalg import inverse, matmul

Generator = Complex[Array, "... 4 4"]
Block = Complex[Array, "... 2 2"]
Admittances = Float[Array, "... 2"]

_TERMS = 20  # for a phase of up to 1
_MOST_DOUBLINGS = 50
_DAMPING = 1e-9  # relative loss, by which the waves that leave through a half-space are told from those that come in
_NEWTON_STEPS = 12  # that take the loss out again. Where a wave grazes, each only halves the error.


class Slab(NamedTuple):
    reflection: Complex[Array, "2 ... 2 2"]
    transmission: Complex[Array, "2 ... 2 2"]


class Slice(NamedTuple):
    """A slab is 2^doublings of these."""

    transfer: Complex[Array, "2 ... 4 4"]  # gives the state where a wave enters, from that where it leaves
    doublings: Float[Array, "..."]


def _blocks(matrix: Generator) -> tuple[Block, Block, Block, Block]:
    return matrix[..., :2, :2], matrix[..., :2, 2:], matrix[..., 2:, :2], matrix[..., 2:, 2:]


def _rate(generator: Generator) -> Float[Array, "..."]:
    """Return about the largest eigenvalue of |M|. It bounds those of M, however the parts are scaled."""
    size = jnp.abs(stop_gradient(generator))
    cube = matmul(matmul(size, size), size)
    sixth = matmul(cube, cube)
    return (sixth * sixth.swapaxes(-1, -2)).sum(axis=(-2, -1)) ** (1 / 12)


def admittances(generator: Generator, thickness: Float[ArrayLike, "..."]) -> Admittances:
    """Return the y by which U drives W as strongly as W drives U. If a slab is too thin to care, it is nearer to 1."""
    thickness = jnp.abs(stop_gradient(thickness))[..., None, None]
    slices = jnp.maximum(_rate(generator)[..., None, None] * thickness, 1)
    step = jnp.abs(stop_gradient(generator)) * thickness / slices
    paths = (step + matmul(step, step + matmul(step, step))) * slices  # also by way of the other pair
    series, shunt = (jnp.diagonal(paths, offset, -2, -1) for offset in (2, -2))
    phase = jnp.sqrt(jnp.maximum(series * shunt, 1))
    return jnp.maximum(shunt, phase) / jnp.maximum(series, phase)


def _both_ways(generator: Generator) -> Complex[Array, "2 ... 4 4"]:
    return jnp.stack([generator * np.kron([[-1, 1], [1, -1]], np.ones((2, 2))), generator])


def _on_waves(matrix: Generator, y: Admittances) -> Generator:
    """Return what a matrix on the state is on the waves that go onward and back."""
    (uu, uw, wu, ww), rows, cols = _blocks(matrix), y[..., :, None], y[..., None, :]
    uw, wu, ww = uw * cols, wu / rows, ww * (cols / rows)
    return jnp.block([[uu + uw + wu + ww, uu - uw + wu - ww], [uu + uw - wu - ww, uu - uw - wu + ww]]) / 2


def _exponential(step: Generator) -> Generator:
    horner = lambda total, n: (np.eye(4) + matmul(step, total) / n, None)
    return jax.lax.scan(horner, jnp.zeros_like(step), np.arange(_TERMS + 1.0, 0, -1))[0]


def sliced(generator: Generator, thickness: Float[ArrayLike, "..."]) -> Slice:
    doublings = jnp.ceil(jnp.log2(jnp.maximum(_rate(generator) * jnp.abs(stop_gradient(thickness)), 1)))
    thin = jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, thickness / 2**doublings)
    return Slice(_exponential(-_both_ways(generator) * thin[..., None, None]), doublings)


def _doubled(on_waves: Complex[Array, "2 ... 4 4"], doublings: Float[Array, "..."]) -> Slab:
    through = inverse(on_waves[..., :2, :2])

    def double(slab: Slab, count: Array) -> Slab:
        r, t = slab
        inside = matmul(inverse(jnp.eye(2) - matmul(r[::-1], r)), t)  # the wave that goes on between the two halves
        twice = Slab(r + matmul(t[::-1], matmul(r, inside)), matmul(t, inside))
        return jax.tree.map(lambda new, old: jnp.where((count < doublings)[..., None, None], new, old), twice, slab)

    def unless_done(slab: Slab, count: Array) -> tuple[Slab, None]:
        return jax.lax.cond(count < doublings.max(), double, lambda slab, _: slab, slab, count), None

    thin = Slab(matmul(on_waves[..., 2:, :2], through), through)
    return jax.lax.scan(unless_done, thin, jnp.arange(_MOST_DOUBLINGS))[0]


def slab(thin: Slice, y: Admittances) -> Slab:
    return _doubled(_on_waves(thin.transfer, y), thin.doublings)


def half_space(generator: Generator, y: Admittances) -> Block:
    """Return what a half-space reflects of the waves that come from above: the outgoing root of Riccati's equation."""
    pair = _on_waves(_both_ways(generator), y)
    generator, fixed = pair[1], stop_gradient(pair[1])
    damped = stop_gradient(pair) / _rate(fixed)[..., None, None] + _DAMPING * np.diag([-1, -1, 1, 1])
    start = _doubled(_exponential(-damped), jnp.full(y.shape[:-1], _MOST_DOUBLINGS)).reflection[0]

    def newton(generator: Generator, r: Block) -> Block:
        uu, ud, du, dd = _blocks(generator)
        left, right = uu - matmul(r, du), matmul(du, r) + dd
        residual = (matmul(uu, r) + ud - matmul(r, right)).reshape(*r.shape[:-2], 4, 1)
        kron = lambda a, b: (a[..., :, None, :, None] * b[..., None, :, None, :]).reshape(generator.shape)
        sylvester = stop_gradient(kron(left, np.eye(2)) - kron(np.eye(2), right.swapaxes(-1, -2)))
        change = jnp.nan_to_num(jnp.vectorize(invert, signature="(n,n)->(n,n)")(sylvester), posinf=0, neginf=0)
        return r - matmul(change, residual).reshape(r.shape)

    root = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, r: newton(fixed, r), start)
    # Each further step with the true generator makes one more derivative exact.
    return jax.lax.scan(lambda r, _: (newton(generator, r), None), root, length=3)[0]
