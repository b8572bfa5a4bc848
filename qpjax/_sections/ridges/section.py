"""The stages of a solve on panels. As with smooth faces, the coarser solve runs the same programs on other data."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.panels.mesh import directions_of, signs_toward
from qpjax._bie.panels.rules import PanelRules, panel_rules
from qpjax._numerics import gmres
from qpjax._numerics.factor import Factored
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import constant
from qpjax._solver.model import Model
from qpjax._solver.sections.corners.equations import Equations, Waves, mesh_in, potentials_for, traces_of
from qpjax._solver.sections.corners.preconditioner import preconditioned, preconditioner_of
from qpjax._solver.sections.curved import EXACT, ROUNDING, Answers, Scattering, Start, Task, for_each, mixed
from qpjax._solver.sections.joining import Excitation, Traces, all_traces, spans_of


class Inside(NamedTuple):
    """What the field within the sections is made of."""

    traces: Complex[Array, "2 kinds panels nodes"]
    arriving: Waves
    leaving: Waves


def rules_in(model: Model, is_coarse: bool = False) -> PanelRules:
    settings = mesh_in(model).settings
    return panel_rules(settings.nodes, settings.rule, model.layout.physics.kinds > 1, is_coarse)


def solve_corners(task: Task, start: Start, is_streamed: bool) -> Answers:
    """Solve. The preconditioner is all but exact, so a `start` would save nothing."""
    model, excitations, mixture, kept, tol = constant(task)
    fine = _solve(task.model, False, np.ones(len(kept), bool), tol, task.excitations)
    return Answers(fine, _solve(model, True, kept, tol, (mixed(mixture, list(excitations)),))[0])


def _solve(
    model: Model,
    is_coarse: bool,
    kept: Bool[Array | np.ndarray, " modes"],
    tol: Array,
    excitations: tuple[Excitation, ...],
) -> list[Scattering]:
    rules = rules_in(model, is_coarse)
    spans = spans_of(model, ROUNDING if is_coarse else EXACT)
    equations = Equations(model, spans, rules, potentials_for(model, rules), kept)
    factors = preconditioner_of(constant(equations))
    return [for_each(_iterate, (equations, factors, tol), excitation) for excitation in excitations]


def _residual(parameters: tuple, x: Complex[Array, " size"], drive: Float[ArrayLike, ""] | None) -> tuple[Array, tuple]:
    equations, bounces, factors, excitation = parameters
    x = x.reshape(equations.model.layout.physics.kinds, -1, len(equations.rules.is_used))
    rows, outputs = equations.residual(bounces, x, jnp.zeros_like(excitation) if drive is None else drive * excitation)
    return preconditioned(factors, rows).ravel(), outputs


@program(Effort.MEDIUM)
def _iterate(
    equations: Equations, factors: list[Factored], tol: Float[Array, ""], excitation: Excitation
) -> Scattering:
    model, mesh, kinds = equations.model, mesh_in(equations.model), equations.model.layout.physics.kinds
    parameters, start = (
        (equations, equations.bounces(), factors, excitation),
        jnp.zeros((kinds, mesh.slots, mesh.settings.nodes), complex),
    )
    x, (outputs, arriving), residual, steps = gmres.solve(
        _residual, model.cell.settings.vectors, parameters, start.ravel(), tol
    )
    inside = Inside(traces_of(model, x.reshape(start.shape)), arriving, outputs.sent[model.layout.side_ends, :kinds])
    traces = _crossing_traces(equations, outputs.sent, inside.traces)
    return Scattering(outputs.amplitudes, traces, stop_gradient(x).reshape(start.shape), residual, steps, inside)


def _crossing_signs(model: Model) -> Int[np.ndarray, "crossings panels"]:
    """Return 1 where a panel is part of a crossing and has the upper side on its left, and -1 where on its right."""
    layout, mesh = model.layout, mesh_in(model)
    toward = partial(signs_toward, mesh.settings.graph, mesh.settings.panels)
    on_faces = directions_of(mesh.settings.panels) * (np.c_[: layout.faces] == [edge.face for edge in mesh.edges])
    top, bottom = [toward(0)] * (0 in layout.rods), [-toward(layout.faces)] * (layout.faces in layout.rods)
    return np.array([*top, *on_faces, *bottom])


def _crossing_traces(equations: Equations, sent: Array, on_panels: Complex[Array, "2 kinds panels nodes"]) -> Traces:
    """Return the modes of the flat faces, followed by the nodes, weighted so that the power is one sum over both."""
    model, layout, (value, flux) = equations.model, equations.model.layout, on_panels
    none = jnp.zeros((len(layout.curved), layout.physics.parts, 2, sent.shape[-1]), complex)
    modes, signs = (
        all_traces(model, equations.spans, none, sent)[layout.crossings],
        _crossing_signs(model)[:, None, :, None],
    )
    nodes = jnp.stack([value * abs(signs), flux * signs * equations.rules.weights[: value.shape[-1]]], axis=2)
    nodes = jnp.pad(nodes.reshape(*nodes.shape[:3], -1), [(0, 0), (0, modes.shape[1] - len(value)), (0, 0), (0, 0)])
    return jnp.concatenate([modes, nodes], axis=-1)
