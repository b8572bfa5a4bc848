"""The answer to one excitation, by GMRES."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._numerics import gmres
from qpjax._numerics.programs import Effort, program
from qpjax._solver.sections.curved import Scattering
from qpjax._solver.sections.joining import Excitation, Outputs, all_traces
from qpjax._solver.sections.smooth.equations import Equations
from qpjax._solver.sections.smooth.preconditioner import Preconditioner


def _residual(
    parameters: tuple, x: Complex[Array, " size"], drive: Float[ArrayLike, ""] | None
) -> tuple[Array, Outputs]:
    equations, preconditioner, excitation, kept = parameters
    x = x.reshape(len(preconditioner.scales), excitation.shape[1], 2, -1)
    excitation = jnp.zeros_like(excitation) if drive is None else drive * excitation
    rows, outputs = equations.residual(jnp.where(kept, x, 0) * (1 / preconditioner.scales), excitation)
    return jnp.where(kept, preconditioner.apply(jnp.where(kept, rows, 0)), x).ravel(), outputs


@program(Effort.FULL)
def iterate(
    equations: Equations,
    preconditioner: Preconditioner,
    kept: Bool[Array | np.ndarray, " modes"],
    tol: Float[ArrayLike, ""],
    excitation: Excitation,
    guess: Complex[Array | np.ndarray, "faces parts 2 modes"],
) -> Scattering:
    """Return the answer on the `kept` modes, by GMRES from a `guess` at the scaled unknowns."""
    model, spans = equations.model, equations.spans
    equations = replace(equations, potentials=equations.potentials.unpacked())
    parameters = equations, preconditioner, excitation, kept
    start = stop_gradient(jnp.where(kept, guess, 0)).ravel()
    x, (amplitudes, sent), residual, steps = gmres.solve(_residual, model.cell.settings.vectors, parameters, start, tol)
    x = x.reshape(guess.shape)
    traces = all_traces(model, spans, x * (1 / preconditioner.scales), sent)
    return Scattering(amplitudes, traces, stop_gradient(x), residual, steps)
