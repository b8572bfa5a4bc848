"""The solution of a chain of faces, each coupled to its neighbours, and its derivatives.

The unknowns are the densities x, together with the traces w and moments m that they give:

    conditions(w) = 0,    w - traces(x) = incoming,    m - moments(x) = 0.

Derivatives come from these equations, by `lax.custom_linear_solve`. The tangent and the adjoint
reuse the forward factors, and differentiate the left-hand side one row at a time. The sweep is never taped.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Int

from qpjax._core import block_lu
from qpjax._core.block_lu import Factor, Product
from qpjax._core.derivatives import differentiated_as
from qpjax._core.trees import zeros_like
from qpjax._physics import Physics, Traces
from qpjax._system.kept import Kept
from qpjax._system.row import Row, dense, respond

Incoming = Complex[Array, "faces 2 parts 2 modes cols"]
Ends = Complex[Array, "2 parts 2 modes cols"]  # the densities on the first face and on the last


class Chain(Protocol):
    """A pytree that builds its rows on demand."""

    @property
    def physics(self) -> Physics: ...

    @property
    def count(self) -> int: ...

    def rows(self, index: Int[Array, ""]) -> tuple[Row, Row | None]:
        """Return a row, and a coarser one if the chain's error is to be estimated."""


class State(NamedTuple):
    """The solution on each face."""

    densities: Complex[Array, "faces parts 2 modes cols"]
    traces: Complex[Array, "faces 2 parts 2 modes cols"]  # above and below
    moments: Complex[Array, "faces 2 parts 2 orders cols"]


class _Sweep(NamedTuple):
    """What is carried up the stack."""

    factor: Factor  # of the row just eliminated
    descent: Product | None  # from its unknowns to the last row's, if wanted


def _start(row: Row, physics: Physics, descend: bool) -> _Sweep:
    factor = block_lu.placeholder(jax.eval_shape(partial(dense, physics=physics), row))
    return _Sweep(factor, factor.descent if descend else None)


def _advance(sweep: _Sweep, row: Row, physics: Physics, rows_below: Int[Array, ""]) -> _Sweep:
    factor = block_lu.eliminate(dense(row, physics), sweep.factor, rows_below == 0)
    if sweep.descent is None:
        return _Sweep(factor, None)
    return _Sweep(factor, block_lu.extend_descent(sweep.descent, factor, rows_below <= 1))


def _ends(sweep: _Sweep, row: Row, physics: Physics, incoming: Traces) -> Ends:
    """Return the outer densities from a finished sweep and its first row, for traces that come to the first face."""
    incoming = incoming[:, :, : row.own.shape[2]]
    rhs = -physics.conditions(row.frame(), incoming, jnp.zeros_like(incoming))
    first = sweep.factor.solve(rhs.reshape(-1, rhs.shape[-1]))
    return jnp.stack([first, first if sweep.descent is None else sweep.descent.times(first)]).reshape(2, *rhs.shape)


@jax.jit
def _rows(chain: Chain, index: Int[Array, ""]) -> tuple[Row, Row | None]:
    """Return `chain.rows`. Under jit it is traced once, however often it is asked for."""
    return chain.rows(index)


def _uncoupled(row: Any) -> Any:
    return row and row._replace(passages=None, cross=None)


def _sweep(chain: Chain, incoming: Traces, keep: bool) -> tuple[Any, Ends | None]:
    """Eliminate the chain. Return every row and factor if `keep`, or else the outer densities and the last row.

    The coarser system is eliminated alongside, and its outer densities come second.
    """
    physics, last = chain.physics, chain.count - 1
    shapes = _rows.eval_shape(chain, jnp.zeros((), int))

    def step(carry: Any, index: Int[Array, ""]) -> tuple[Any, Any]:
        sweeps, _, bottom = carry
        rows = _rows(chain, index)
        sweeps = [row and _advance(sweep, row, physics, last - index) for sweep, row in zip(sweeps, rows)]
        if not keep:
            bottom = jax.lax.cond(index == last, lambda: _uncoupled(rows[0]), lambda: bottom)
        return (sweeps, [*map(_uncoupled, rows)], bottom), Kept.of(rows[0], sweeps[0].factor) if keep else None

    starts = [row and _start(row, physics, descend) for row, descend in zip(shapes, (not keep, True))]
    # The first row is needed afterwards for its frame, and the last for its traces below.
    blank = zeros_like([*map(_uncoupled, shapes)])
    start = (starts, blank, None if keep else blank[0])
    (sweeps, first, bottom), kept = jax.lax.scan(step, start, jnp.arange(chain.count), reverse=True)
    coarse = first[1] and _ends(sweeps[1], first[1], physics, incoming)
    return kept if keep else (_ends(sweeps[0], first[0], physics, incoming), bottom), coarse


def _respond_all(row_of: Callable[[Int[Array, ""]], Row], physics: Physics, state: State) -> State:
    """Return the conditions on a state's traces, and the traces and moments of its densities."""

    @jax.checkpoint
    def one(inputs: tuple[Array, Traces, Traces, Array]) -> tuple[Array, Array, Array]:
        index, x, x_next, traces = inputs
        row = row_of(index)
        given, moments = respond(row, x, x_next)
        return physics.conditions(row.frame(), *traces), jnp.stack(given), jnp.stack(moments)

    x = state.densities
    conditions, traces, moments = jax.lax.map(one, (jnp.arange(len(x)), x, jnp.roll(x, -1, axis=0), state.traces))
    inherited = jnp.pad(traces[:-1, 2], [(1, 0)] + 4 * [(0, 0)])
    return State(conditions, jnp.stack([traces[:, 0] + inherited, traces[:, 1]], axis=1), moments)


def _substitute(kept: Kept, physics: Physics, rhs: State) -> State:
    """Return the state that solves the equations, with one step of iterative refinement.

    A pivot is near singular wherever the part of the stack already swept has a guided mode,
    though the whole stack may have none. Refinement restores the digits that this costs.
    """

    def conditions(face: tuple[Row, Array]) -> Traces:
        return physics.conditions(face[0].frame(), *face[1])

    def improve(state: State, _: Any) -> tuple[State, None]:
        residual = rhs.densities - jax.lax.map(conditions, (kept.rows, state.traces))
        factor_of = partial(kept.factor, parts=physics.parts)
        change = block_lu.substitute(factor_of, residual.reshape(len(residual), -1, residual.shape[-1]))
        x = state.densities + change.reshape(residual.shape)
        _, traces, moments = _respond_all(kept.row, physics, state._replace(densities=x))
        return State(x, traces + rhs.traces, moments + rhs.moments), None

    return jax.lax.scan(improve, rhs._replace(densities=jnp.zeros_like(rhs.densities)), length=2)[0]


def _factor(chain: Chain, incoming: Incoming) -> tuple[Callable[[State], State], State, Ends | None]:
    """Return the solver of the chain's equations, their right-hand side, and the coarser system's outer densities."""
    kept, coarse = _sweep(stop_gradient(chain), stop_gradient(incoming[0, 0]), keep=True)
    moments = jnp.zeros((*incoming.shape[:4], kept.rows.ports.emit.shape[3], incoming.shape[-1]), complex)
    rhs = State(jnp.zeros_like(incoming[:, 0]), incoming, moments)
    return partial(_substitute, kept, chain.physics), rhs, coarse


def _solve_implicitly(chain: Chain, incoming: Incoming) -> tuple[State, Ends | None]:
    solve, rhs, coarse = _factor(chain, incoming)

    # JAX cannot transpose a solve in which only some leaves of the right-hand side vary, so there is only one.
    vector, as_state = ravel_pytree(rhs)

    def equations(unknowns: Complex[Array, " size"]) -> Complex[Array, " size"]:
        state = as_state(unknowns)
        given = _respond_all(lambda index: _rows(chain, index)[0], chain.physics, state)
        return ravel_pytree(State(given.densities, state.traces - given.traces, state.moments - given.moments))[0]

    def inverse(_: Any, b: Complex[Array, " size"]) -> Complex[Array, " size"]:
        return ravel_pytree(solve(as_state(b)))[0]

    def transposed(_: Any, b: Complex[Array, " size"]) -> Complex[Array, " size"]:
        return jax.vjp(partial(inverse, None), jnp.zeros_like(b))[1](b)[0]

    return as_state(jax.lax.custom_linear_solve(equations, vector, inverse, transposed)), coarse


@differentiated_as(_solve_implicitly)
def solve_all(chain: Chain, incoming: Incoming) -> tuple[State, Ends | None]:
    """Return the state on every face, and the coarser system's outer densities, which carry no derivative."""
    solve, rhs, coarse = _factor(chain, incoming)
    return solve(rhs), coarse


def from_above(chain: Chain, incoming: Traces) -> Incoming:
    """Return what comes to every face, given the traces that come to the first from above."""
    return jnp.pad(incoming[None, None], [(0, chain.count - 1), (0, 1)] + 4 * [(0, 0)])


class Outer(NamedTuple):
    """What the half-spaces need of a state."""

    densities: Ends
    last_traces: Traces  # below the last face
    last_moments: Complex[Array, "parts 2 orders cols"]


def outer_part(state: State) -> Outer:
    return Outer(jnp.stack([state.densities[0], state.densities[-1]]), state.traces[-1, 1], state.moments[-1, 1])


def _solve_outer_implicitly(chain: Chain, incoming: Traces) -> tuple[Outer, Ends | None]:
    state, coarse = _solve_implicitly(chain, from_above(chain, incoming))
    return outer_part(state), coarse


@differentiated_as(_solve_outer_implicitly)
def solve_outer(chain: Chain, incoming: Traces) -> tuple[Outer, Ends | None]:
    """Return the outer part of `solve_all`, for traces that come to the first face from above.

    No factor is kept, so memory does not grow with the faces, and there is no refinement. Derivatives do keep them.
    """
    (ends, bottom), coarse = _sweep(chain, incoming, keep=False)
    traces, moments = respond(bottom, ends[1], ends[1])
    return Outer(ends, traces[1], moments[1]), coarse
