"""Restarted GMRES, and the derivatives of its solution.

It is written out because JAX's own tells neither its steps nor its residual, and because compiling the operator is most
of a first call: here one call site serves the Krylov steps, the right-hand side and the final residual.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int, PyTree

from qpjax._numerics.linalg import scaled

Vector = Complex[Array, " size"]

# (x, drive) gives A x - drive b, and anything else that is linear in x and in the drive.
Residual = Callable[[Vector, Float[Array, ""]], tuple[Vector, PyTree]]

_BLOCK = 4  # basis vectors that are orthogonalised against at once; the unused part of the basis is never read
_TINY = 1e-100
_LEAST_GAIN = 0.8  # a cycle that leaves more of the residual than this has stalled
_MOST_CYCLES = 12
_SLACK = 1e3  # a derivative whose residual is this many tolerances is NaN


class Outcome(NamedTuple):
    x: Vector
    outputs: PyTree  # what the residual gives beside itself, at x
    residual: Float[Array, ""]  # its norm
    steps: Int[Array, ""]
    first: Float[Array, ""]  # the residual of the guess


class _Arnoldi(NamedTuple):
    """The QR factors of (residual, A v0, A v1, ...), where v are the columns of Q."""

    size: Int[Array, ""]
    basis: Complex[Array, "vectors size"]
    last: Vector  # of the basis, or at first x. To read it from the basis, XLA would copy all of that in each step.
    triangle: Complex[Array, "vectors vectors"]  # transposed
    null: Complex[Array, " vectors"]  # annuls all columns but the first. The least residual is the first / |null|.
    outputs: PyTree


def _norm(x: Vector) -> Float[Array, ""]:
    return jnp.sqrt((x.real**2 + x.imag**2).sum())


def _inner_products(vectors: list[Vector], w: Vector) -> Complex[Array, " block"]:
    """One reduction of several operands reads each once. For a plain sum, XLA would first write out the terms."""
    terms, add = [vector.conj() * w for vector in vectors], partial(jax.tree.map, jnp.add)
    return jnp.stack(jax.lax.reduce(terms, [np.zeros((), w.dtype)] * len(terms), add, (0,)))


def _extend(residual: Residual, state: _Arnoldi) -> _Arnoldi:
    j, basis = state.size, state.basis
    w, outputs = residual(state.last, jnp.where(j == 0, 1.0, 0.0))

    def orthogonalise(block: Int[Array, ""], carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        w, column = carry
        vectors = [jax.lax.dynamic_index_in_dim(basis, _BLOCK * block + i, keepdims=False) for i in range(_BLOCK)]
        shares = jnp.where(_BLOCK * block + np.arange(_BLOCK) < j, _inner_products(vectors, w), 0)
        w -= sum(shares[i] * vectors[i] for i in range(_BLOCK))
        return w, jax.lax.dynamic_update_slice_in_dim(column, shares, _BLOCK * block, 0)

    w, column = jax.lax.fori_loop(0, (j + _BLOCK - 1) // _BLOCK, orthogonalise, (w, jnp.zeros_like(state.null)))
    length, here = _norm(w) + _TINY, np.arange(len(column)) == j
    w = scaled(w, 1 / length)
    return _Arnoldi(
        j + 1,
        jax.lax.dynamic_update_index_in_dim(basis, w, j, 0),
        w,
        jax.lax.dynamic_update_index_in_dim(state.triangle, jnp.where(here, length, column), j, 0),
        jnp.where(here, jnp.where(j == 0, 1, -(state.null * column).sum() / length), state.null),
        jax.tree.map(partial(jnp.where, j == 0), outputs, state.outputs),
    )


def _improved(x: Vector, state: _Arnoldi) -> Vector:
    """Return x plus the combination of the basis that leaves the least residual, by back substitution."""

    def step(i: Int[Array, ""], carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (x, rest), j = carry, state.size - i
        share = rest[j] / state.triangle[j, j]
        return x + share * state.basis[j - 1], rest - share * state.triangle[j]

    least = state.triangle[0, 0] * state.null.conj() / _norm(state.null) ** 2
    return jax.lax.fori_loop(1, state.size, step, (x, least))[0]


def gmres(residual: Residual, guess: Vector, tol: Float[Array, ""], vectors: int, scale: float = 1.0) -> Outcome:
    """Return x with a residual within `tol` times the size of x or `scale`, whichever is less; or the best found.

    The operator must be close to the identity, as it is with a preconditioner on its left. `vectors` is the most
    that the basis holds before a restart.
    """
    vectors += -vectors % _BLOCK
    residual = jax.jit(residual)  # so that it is traced once
    outputs = jax.tree.map(jnp.zeros_like, residual.eval_shape(guess, jnp.where(True, 1.0, 0.0))[1])

    def cycle(carry: tuple[Outcome, Array, Int[Array, ""]]) -> tuple[Outcome, Array, Int[Array, ""]]:
        before, basis, cycles = carry
        size = _norm(before.x)

        def goes_on(state: _Arnoldi) -> Array:
            first = state.triangle[0, 0].real
            target = tol * jnp.minimum(size + first, scale) + 2 * _TINY
            restarts = (first > target) & (first < _LEAST_GAIN * before.residual) & (cycles < _MOST_CYCLES)
            is_short = first > 0.9 * target * _norm(state.null)  # with a margin, so that the true residual passes
            return (state.size == 0) | (restarts & is_short & (state.size < vectors))

        triangle = jnp.zeros((vectors, vectors), complex)
        start = _Arnoldi(jnp.zeros((), int), basis, before.x, triangle, triangle[0], outputs)
        state = jax.lax.while_loop(goes_on, partial(_extend, residual), start)
        x, steps = _improved(before.x, state), before.steps + state.size - 1
        norm = state.triangle[0, 0].real
        after = Outcome(x, state.outputs, norm, steps, jnp.where(cycles == 0, norm, before.first))
        return after, state.basis, jnp.where(state.size > 1, cycles + 1, -1)

    start = Outcome(guess, outputs, jnp.full((), jnp.inf, float), jnp.zeros((), int), jnp.zeros(()))
    basis = jnp.zeros((vectors, len(guess)), complex)
    return jax.lax.while_loop(lambda carry: carry[2] >= 0, cycle, (start, basis, jnp.zeros((), int)))[0]


def relative(residual: Residual, zero: Vector, tol: Float[Array, ""], vectors: int) -> tuple[Vector, PyTree]:
    """Return x and the outputs to a relative `tol`. Nothing could report a failure here, so a failure is NaN."""
    found = gmres(residual, zero, tol, vectors, np.inf)
    held = jnp.where(found.residual <= _SLACK * (tol * found.first + tol * _norm(found.x) + _TINY), 1, np.nan)
    return jax.tree.map(lambda part: part * held, (found.x, found.outputs))


def _inverse(operator: Callable[[Vector], Vector], b: Vector, tol: Float[Array, ""], vectors: int) -> Vector:
    size = jnp.abs(b).max()
    b /= jnp.where(size > 0, size, 1)
    return relative(lambda x, drive: (operator(x) - drive * b, None), jnp.zeros_like(b), tol, vectors)[0] * size


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(
    residual: Callable[[PyTree, Vector, Float[Array, ""]], tuple[Vector, PyTree]],
    vectors: int,
    parameters: PyTree,
    guess: Vector,
    tol: Float[Array, ""],
) -> Outcome:
    """Return `gmres` for a residual that takes `parameters` first, with derivatives of every order by them."""
    return gmres(partial(residual, parameters), guess, tol, vectors)


def _solve_jvp(
    residual: Callable[..., tuple[Vector, PyTree]], vectors: int, primals: PyTree, tangents: PyTree
) -> tuple[Outcome, Outcome]:
    # The residual stays zero, so A dx = -(its change at fixed x). No step of the iteration is differentiated.
    parameters, _, tol = primals
    found = solve(residual, vectors, *primals)
    leaves, tree = jax.tree.flatten(parameters)
    moving = {j: t for j, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    def at_fixed_x(values: dict[int, Array]) -> tuple[Vector, PyTree]:
        return residual(jax.tree.unflatten(tree, [values.get(j, leaf) for j, leaf in enumerate(leaves)]), found.x, 1.0)

    change, direct = jax.jvp(at_fixed_x, ({j: leaves[j] for j in moving},), (moving,))[1]
    # It is linear already, but JAX before 0.10 can transpose a loop only if `linearize` made it.
    linear = jax.jit(lambda x: jax.linearize(lambda x: residual(parameters, x, None), jnp.zeros_like(x))[1](x))
    inverse = partial(_inverse, tol=stop_gradient(tol), vectors=vectors)
    dx = jax.lax.custom_linear_solve(lambda x: linear(x)[0], -change, inverse, inverse)
    outputs = jax.tree.map(jnp.add, direct, linear(dx)[1])
    return found, Outcome(dx, outputs, jnp.zeros(()), np.zeros((), jax.dtypes.float0), jnp.zeros(()))  # type: ignore[arg-type]


solve.defjvp(_solve_jvp, symbolic_zeros=True)
