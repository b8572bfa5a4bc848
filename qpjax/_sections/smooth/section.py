"""The stages of a solve with smooth faces.

Each is a compiled program. The second polarisation and the coarser solve differ from the first solve only in data, so
they run the same programs. Under a user's `jit` the stages are inlined, and those that nothing reads are dropped.
"""

from functools import partial

import numpy as np

from qpjax._bie.rules import Rules, rules_of
from qpjax._numerics.derivatives import differentiated_as
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import constant, is_traced, to_numpy
from qpjax._solver.model import Model
from qpjax._solver.sections.curved import EXACT, ROUNDING, Answers, Start, Task, for_each, mixed
from qpjax._solver.sections.joining import spans_of
from qpjax._solver.sections.smooth.equations import Equations, potentials_for
from qpjax._solver.sections.smooth.iterate import iterate
from qpjax._solver.sections.smooth.preconditioner import Preconditioner, preconditioner_of
from qpjax._solver.sections.smooth.streaming import stream

_TIGHTER = 0.1  # the coarser solve's residual over the first's, so that it shows what GMRES left

_flat_preconditioner, _block_lu = (program(effort)(preconditioner_of) for effort in (Effort.LOW, Effort.MEDIUM))


def solve_smooth(task: Task, start: Start, is_streamed: bool) -> Answers:
    if not is_streamed:
        return _by_gmres(start, task)
    return differentiated_as(partial(_by_gmres, start))(_by_streaming)(task) if is_traced(task) else _by_streaming(task)


def _rules(model: Model, is_coarse: bool) -> Rules:
    return rules_of(model.cell.settings, model.layout.neighbours(model.cell.settings).pairings, is_coarse)


def equations_of(model: Model, is_coarse: bool) -> Equations:
    spans = spans_of(model, ROUNDING if is_coarse else EXACT)
    return Equations(model, spans, *potentials_for(model, _rules(model, is_coarse)))


def preconditioner_for(equations: Equations) -> Preconditioner:
    return (_block_lu if equations.model.cell.settings.factored else _flat_preconditioner)(constant(equations))


def _by_gmres(start: Start, task: Task) -> Answers:
    model, excitations, mixture, kept, tol = constant(task)
    equations = equations_of(task.model, False)
    preconditioner, every = preconditioner_for(equations), np.ones(len(kept), bool)
    fine = [for_each(iterate, (equations, preconditioner, every, tol), *pair) for pair in zip(task.excitations, start)]
    del equations  # before the coarser ones take as much memory again
    check = mixed(mixture, [(one, found.unknowns) for one, found in zip(excitations, fine)])
    return Answers(
        fine, for_each(iterate, (equations_of(model, True), preconditioner, kept, _TIGHTER * to_numpy(tol)), *check)
    )


def _by_streaming(task: Task) -> Answers:
    model, excitations, mixture, kept, _ = task
    check = (mixed(mixture, list(excitations)),) * len(excitations)  # the same shapes, and so the same program
    coarse = stream(model, _rules(model, True), ROUNDING, check, kept)[0]
    return Answers(stream(model, _rules(model, False), EXACT, excitations, np.ones(len(kept), bool)), coarse)
