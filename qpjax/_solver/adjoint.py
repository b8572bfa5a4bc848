"""The adjoint of a solve, as stages of its own. A design's loop runs them after the stages of a plain solve.

The unknowns x make the rows R(x, p) zero, and the outputs are O(x, p). For a cotangent c of the outputs, the *adjoint*
y solves y dR/dx = c dO/dx. The cotangent of p is then c dO/dp - y dR/dp, at fixed x.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax._numerics import gmres
from qpjax._numerics.programs import map_over, program
from qpjax._sections.interface import Preconditioner
from qpjax._sections.model import Model
from qpjax._solver.driver import Solved
from qpjax._solver.equations import Equations, Readout, Vector, equations_of
from qpjax._solver.joining import Excitation


def _rows_and_outputs(equations: Equations, x: Vector, excitation: Excitation) -> tuple[Vector, Readout]:
    rows, responses = equations.responses(x, excitation)
    return rows, equations.outputs(responses, excitation)


@program(lambda equations, *_: equations.effort)
def _adjoint(
    equations: Equations, preconditioners: list[Preconditioner], tol: Float[Array, ""], cotangent: Readout
) -> Vector:
    """Return minus the adjoint, by GMRES on the transposed equations with the preconditioner on their right."""
    equations, zero = equations.prepared(), jnp.zeros(sum(map(prod, equations.shapes)), complex)
    if not equations.operators:
        return zero
    pull = jax.vjp(lambda x: _rows_and_outputs(equations, x, jnp.zeros_like(cotangent.amplitudes)), zero)[1]
    pull_rows = jax.vjp(lambda rows: equations.used(equations.preconditioned(preconditioners, rows)), zero)[1]

    def residual(y: Vector, drive: Float[Array, ""]) -> tuple[Vector, Vector]:
        adjoint = pull_rows(y)[0]
        return equations.used(pull((adjoint, jax.tree.map(lambda part: drive * part, cotangent)))[0], y), adjoint

    return gmres.relative(residual, zero, tol, equations.vectors)[1]


def adjoints_of(tol: Float[Array, ""], solved: Solved, cotangent: Readout) -> Vector:
    """Return minus the adjoint for one excitation, or for each of a batch."""
    shared = solved.equations, solved.preconditioners, tol
    return _adjoint(*shared, cotangent) if cotangent.amplitudes.ndim == 3 else map_over(_adjoint, shared, (cotangent,))


def at_fixed_unknowns(
    model: Model, excitations: Sequence[Excitation], unknowns: Sequence[Vector]
) -> list[tuple[Vector, Readout]]:
    """Return the rows and the outputs for each excitation, as a function whose pullback completes the gradient."""
    one = partial(_rows_and_outputs, equations_of(model, False).prepared())
    each = lambda x, excitation: (
        one(x, excitation) if x.ndim == 1 else jax.lax.map(lambda pair: one(*pair), (x, excitation))
    )
    return list(map(each, unknowns, excitations))
