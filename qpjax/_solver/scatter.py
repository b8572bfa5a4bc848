"""The answer to one incident wave."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._numerics import gmres
from qpjax._solver.equations import Equations, Outputs, Unknowns, link
from qpjax._solver.model import Model
from qpjax._solver.preconditioner import Preconditioner
from qpjax._solver.spans import Spans, carried


class Scattering(NamedTuple):
    amplitudes: Complex[Array, "2 parts modes"]  # through the top and the bottom, at the heights of `exits_of`
    traces: Complex[Array, "faces parts 2 modes"]  # value and flux, on every face or on the last alone
    unknowns: Unknowns  # scaled: the start for a like problem
    residual: Float[Array, ""]
    steps: Int[Array, ""]


def incident_waves(
    model: Model, spans: Spans, jones: Complex[Array, " polarizations"]
) -> Complex[Array, "parts modes"]:
    """Return what the top end sends. It is all in order zero."""
    value = (model.incident * jones).sum(axis=1) * jnp.exp(-1j * model.cell.top_beta * spans.origin)
    return jnp.pad(value[:, None], [(0, 0), (0, spans.links.shape[-1] - 1)])


def all_traces(model: Model, spans: Spans, curved: Unknowns, sent: Complex[Array, "ends parts modes"]) -> Unknowns:
    layout = model.layout
    if not len(layout.flat):
        return curved
    inputs = sent.reshape(-1, 1, 2, *sent.shape[1:])[np.searchsorted(layout.curved, layout.flat)]
    traces = jnp.concatenate([curved, carried(spans.traces, inputs).swapaxes(1, 2)])
    return traces[np.argsort(np.concatenate([layout.curved, layout.flat]))]


def scatter_flat(model: Model, spans: Spans, jones: Complex[Array, " polarizations"]) -> Scattering:
    """Return the answer of a stack that has no curved face."""
    incident = incident_waves(model, spans, jones)
    (amplitudes, sent), none = (
        link(spans, incident, incident[None][:0])[1],
        jnp.zeros((0, len(incident), 2, 1), complex),
    )
    return Scattering(amplitudes, all_traces(model, spans, none, sent), none, jnp.zeros(()), jnp.zeros((), int))


def _residual(
    parameters: tuple, x: Complex[Array, " size"], drive: Float[ArrayLike, ""] | None
) -> tuple[Array, Outputs]:
    equations, preconditioner, incident, kept = parameters
    x = x.reshape(len(preconditioner.scales), len(incident), 2, -1)
    incident = jnp.zeros_like(incident) if drive is None else drive * incident
    rows, outputs = equations.residual(jnp.where(kept, x, 0) * (1 / preconditioner.scales), incident)
    return jnp.where(kept, preconditioner.apply(jnp.where(kept, rows, 0)), x).ravel(), outputs


def scatter(
    equations: Equations,
    preconditioner: Preconditioner,
    jones: Complex[Array, " polarizations"],
    guess: Complex[Array | np.ndarray, "faces parts 2 modes"],
    kept: Bool[Array | np.ndarray, " modes"],
    tol: Float[ArrayLike, ""],
) -> Scattering:
    """Return the answer on the `kept` modes, by GMRES from a `guess` at the scaled unknowns."""
    model, spans = equations.model, equations.spans
    equations = replace(equations, potentials=equations.potentials.unpacked())
    parameters = equations, preconditioner, incident_waves(model, spans, jones), kept
    start = stop_gradient(jnp.where(kept, guess, 0)).ravel()
    x, (amplitudes, sent), residual, steps = gmres.solve(_residual, model.cell.settings.vectors, parameters, start, tol)
    x = x.reshape(guess.shape)
    traces = all_traces(model, spans, x * (1 / preconditioner.scales), sent)
    return Scattering(amplitudes, traces, stop_gradient(x), residual, steps)
