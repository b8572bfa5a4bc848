"""The equations of a whole stack: those of each run, joined through the flat layers.

A run sees its own sides through its links. Where a side faces another run, what leaves it is one more unknown, so each
run's preconditioner serves as it is, and GMRES sums the passes between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int, PyTree

from qpjax._numerics.programs import Effort
from qpjax._numerics.trees import constant
from qpjax._sections.interface import Operator, Preconditioner, Response, SideWaves, Traces
from qpjax._sections.layout import Layout, Run
from qpjax._sections.model import Model
from qpjax._solver.joining import Excitation, Spans, all_traces, incoming, outgoing, sent_by_ends, spans_of

Vector = Complex[Array, " unknowns"]

_ROUNDING = np.float64(2e-15)  # by which the coarser solve's flat layers are changed


class Readout(NamedTuple):
    """What the unknowns and the excitation give, linearly."""

    amplitudes: Complex[Array, "ports parts modes"]
    traces: Traces
    insides: tuple[PyTree, ...]


def _shared_sides(run: Run) -> Int[np.ndarray, " shared"]:
    return np.flatnonzero(np.isin(run.ends ^ 1, run.layout.side_ends) & ~run.sees_own)


def shapes_of(model: Model) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of the unknowns of each run, and then those of the waves that each sends to the others."""
    waves = model.layout.physics.parts, len(model.cell.modes)
    return (*(one.shape for one in model.sections), *((len(_shared_sides(one.run)), *waves) for one in model.sections))


def size_of(model: Model) -> int:
    return sum(map(prod, shapes_of(model)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    layout: Layout = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    spans: Spans
    operators: tuple[Operator, ...]

    @property
    def effort(self) -> Effort:
        return max((operator.effort for operator in self.operators), default=Effort.LOW)

    @property
    def vectors(self) -> int:
        return sum(operator.section.vectors for operator in self.operators) * len(self.operators)

    def preconditioners(self, finer: Sequence[Preconditioner] | None = None) -> list[Preconditioner]:
        fixed = constant(self)
        return [
            one.preconditioner(fixed.spans.of_runs[j], finer[j] if finer else None)
            for j, one in enumerate(fixed.operators)
        ]

    def prepared(self) -> "Equations":
        return replace(
            self, operators=tuple(one.prepared(links) for one, links in zip(self.operators, self.spans.of_runs))
        )

    def _split(self, x: Vector) -> tuple[list[Array], list[SideWaves]]:
        parts = jnp.split(x, np.cumsum([prod(shape) for shape in self.shapes]))
        parts = [part.reshape(shape) for part, shape in zip(parts, self.shapes)]
        return parts[: len(self.operators)], parts[len(self.operators) :]

    def used(self, x: Vector, otherwise: Vector | None = None) -> Vector:
        """Return x where the unknowns take part, and elsewhere another vector or zero."""
        (parts, waves), others = self._split(x), None if otherwise is None else self._split(otherwise)[0]
        return _joined(
            [jnp.where(one.is_used, parts[j], others[j] if others else 0) for j, one in enumerate(self.operators)]
            + waves
        )

    def responses(self, x: Vector, excitation: Excitation) -> tuple[Vector, list[Response]]:
        """Return the rows, and what else each run gives."""
        (parts, waves), runs = self._split(self.used(x)), [operator.section.run for operator in self.operators]
        none = [jnp.zeros((len(run.sides), *excitation.shape[1:]), complex) for run in runs]
        given = [
            zero.at[_shared_sides(run)].set(own) if len(own) else zero for zero, run, own in zip(none, runs, waves)
        ]
        sent, rows, responses = sent_by_ends(self.layout, excitation, given), [], []
        for operator, run, links, part in zip(self.operators, runs, self.spans.of_runs, parts):
            own, response = operator.residual(links, part, incoming(run, self.spans, sent))
            rows.append(own)
            responses.append(response)
        rows += [own - response.leaving[_shared_sides(run)] for own, response, run in zip(waves, responses, runs)]
        return self.used(_joined(rows)), responses

    def outputs(self, responses: Sequence[Response], excitation: Excitation) -> Readout:
        sent = sent_by_ends(self.layout, excitation, [response.leaving for response in responses])
        crossings = [operator.crossings(response.inside) for operator, response in zip(self.operators, responses)]
        traces = all_traces(self.layout, self.spans, sent, crossings)
        return Readout(outgoing(self.layout, self.spans, sent), traces, tuple(one.inside for one in responses))

    def preconditioned(self, preconditioners: Sequence[Preconditioner], rows: Vector) -> Vector:
        parts, waves = self._split(rows)
        return _joined([one.apply(part) for one, part in zip(preconditioners, parts)] + waves)


def _joined(parts: list[Array]) -> Vector:
    return jnp.concatenate([part.ravel() for part in parts if part.size] or [jnp.zeros(0, complex)])


def spans_for(model: Model, is_coarse: bool) -> Spans:
    return spans_of(model, _ROUNDING * is_coarse)


def equations_of(model: Model, is_coarse: bool) -> Equations:
    operators = tuple(section.operator(is_coarse) for section in model.sections)
    return Equations(model.layout, shapes_of(model), spans_for(model, is_coarse), operators)
