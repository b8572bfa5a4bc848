"""What a slab reflects and transmits, if two waves run up it and two down it by d(up, down)/dz = M (up, down).

No eigenvector is taken, so all stays smooth where the modes of M are degenerate. A thin slab comes from Taylor's
series, and is then doubled. The waves must carry power in proportion to their squares, so that none is magnified.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qpjax._numerics.factor import invert
from qpjax._numerics.linalg import inverse, matmul

Generator = Complex[Array, "... 4 4"]
Block = Complex[Array, "... 2 2"]

_THIN = 0.25  # the phase across the thin slab
_TERMS = 14
_MOST_DOUBLINGS = 50
_DAMPING = 1e-9  # relative loss, by which the waves that leave through a half-space are told from those that come in
_NEWTON_STEPS = 12  # that take the loss out again. Where a wave grazes, each only halves the error.


class Slab(NamedTuple):
    """On the first axis, 0 is for waves that come from below, and 1 for those from above."""

    reflection: Complex[Array, "2 ... size size"]
    transmission: Complex[Array, "2 ... size size"]


def _blocks(matrix: Generator) -> tuple[Block, Block, Block, Block]:
    return matrix[..., :2, :2], matrix[..., :2, 2:], matrix[..., 2:, :2], matrix[..., 2:, 2:]


def _rate(generator: Generator, least: float) -> Float[Array, "..."]:
    """Return a bound on the eigenvalues, nearly free of how the waves are scaled; or `least` times its size."""
    size = jnp.abs(stop_gradient(generator)).sum(axis=(-2, -1), keepdims=True)
    power = stop_gradient(generator) / size
    for _ in range(3):
        power = matmul(power, power)
    return size[..., 0, 0] * jnp.maximum(jnp.abs(power).sum(axis=(-2, -1)) ** 0.125, least)


def _doubled(generator: Generator, thickness: Float[Array, "..."], doublings: Int[Array, "..."]) -> Slab:
    """Return the slab that is 2^doublings times this thick."""
    step = generator * thickness[..., None, None]
    horner = lambda total, n: (np.eye(4) + matmul(step, total) / n, None)
    uu, ud, du, dd = _blocks(jax.lax.scan(horner, jnp.zeros_like(step), np.arange(_TERMS + 1.0, 0, -1))[0])
    down = inverse(dd)
    from_above = matmul(ud, down)
    thin = Slab(jnp.stack([-matmul(down, du), from_above]), jnp.stack([uu - matmul(from_above, du), down]))

    def double(slab: Slab, count: Array) -> Slab:
        r, t = slab
        inside = matmul(inverse(jnp.eye(2) - matmul(r[::-1], r)), t)  # the wave that goes on between the two halves
        twice = Slab(r + matmul(t[::-1], matmul(r, inside)), matmul(t, inside))
        return jax.tree.map(lambda new, old: jnp.where((count < doublings)[..., None, None], new, old), twice, slab)

    def unless_done(slab: Slab, count: Array) -> tuple[Slab, None]:
        return jax.lax.cond(count < doublings.max(), double, lambda slab, _: slab, slab, count), None

    return jax.lax.scan(unless_done, thin, jnp.arange(_MOST_DOUBLINGS))[0]


def slab(generator: Generator, thickness: Float[ArrayLike, "..."]) -> Slab:
    phase = _rate(generator, 1e-6) * jnp.abs(stop_gradient(thickness))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(phase / _THIN, 1)))
    return _doubled(generator, jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, thickness / 2**doublings), doublings)


def half_space(generator: Generator) -> Block:
    """Return what a half-space reflects of the waves that come from above: the outgoing root of Riccati's equation."""
    fixed, rate = stop_gradient(generator), _rate(generator, 1e-2)
    damped = fixed + _DAMPING * rate[..., None, None] * np.diag([-1, -1, 1, 1])
    start = _doubled(damped, _THIN / rate, jnp.full(rate.shape, _MOST_DOUBLINGS)).reflection[1]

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
