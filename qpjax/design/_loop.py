"""The state of a design run, and the rules that take it from one accepted point to the next."""

from typing import NamedTuple

import numpy as np
import optax

from qpjax._errors import AccuracyError
from qpjax.design._ladder import Ladder, Rung
from qpjax.design._landscape import NO_UNKNOWNS, Landscape, Point, Unknowns
from qpjax.design._space import Vector
from qpjax.design._step import Step, Stepper

CONVERGED = "Converged: the line search finds no lower point."

_LEAST_GAIN = 1e-10  # of the objective's size; a line search that gains less has failed
_PATIENCE = 3  # steps in a row that meet a point which the resolution cannot answer, before it is refined for that


class State(NamedTuple):
    """All that the next step depends on, and so all that a checkpoint holds."""

    x: Vector
    optimizer: optax.OptState
    rung: Rung
    best: Vector
    history: dict[str, np.ndarray]
    is_fresh: bool = True  # whether the optimiser has no memory yet
    obstructed: int = 0
    ending: str = ""  # why no further step can be taken
    unknowns: Unknowns = NO_UNKNOWNS  # of the solutions at x, from which GMRES starts

    @property
    def steps(self) -> int:
        return len(self.history["value"]) - 1


class Loop:
    """A run in progress. Every point that it accepts is possible, finite, within the limits and meets `tol`."""

    def __init__(self, landscape: Landscape, ladder: Ladder, stepper: Stepper, start: Point) -> None:
        self._landscape, self._ladder, self._space = landscape, ladder, landscape.problems.space
        self._stepper, self._here = stepper, start
        history = {name: np.array([entry]) for name, entry in self._entries(start, 0).items()}
        self.state = State(start.x, stepper.blank(start.x), ladder.rung, start.x, history, unknowns=start.unknowns)

    def restore(self, state: State) -> None:
        """Go on from a stored state."""
        self._ladder.move_to(state.rung)
        self.state, self._here = state, Point(state.x, "It is not solved yet.")

    def advance(self) -> None:
        """Take a step, or clear the optimiser's memory, or refine, or set the `ending`."""
        try:
            if self._here.fault:
                self._here = self._landscape.resolved(self.state.x, self._ladder, self.state.unknowns)
            self._advance()
        except AccuracyError as error:
            self._ladder.move_to(self.state.rung)
            self.state = self.state._replace(ending=f"Stopped early: the next point cannot be solved. {error}")

    def _advance(self) -> None:
        state, here, ladder = self.state, self._here, self._ladder
        evaluate = lambda x: self._landscape.evaluate(x, ladder, ladder.trusted, state.unknowns)
        step = self._stepper.step(state.optimizer, here, evaluate)
        failed = step.point.fault or (step.searched and here.merit - step.point.merit <= _LEAST_GAIN * abs(here.merit))
        obstructed = state.obstructed + 1 if step.obstacle else 0
        if step.obstacle and obstructed >= _PATIENCE:
            # An order opens there, say. The estimate jumps, so no accepted point would ever call for refinement.
            self._landscape.resolved(step.obstacle.x, ladder)
            self._here = self._landscape.resolved(here.x, ladder)
            self.state = state._replace(rung=ladder.rung, obstructed=0, unknowns=self._here.unknowns)
        elif failed and (step.obstacle or (step.searched and not state.is_fresh)):
            self.state = state._replace(optimizer=self._stepper.blank(here.x), is_fresh=True, obstructed=obstructed)
        elif failed:
            self._stop(step.point.fault)
        else:
            self._accept(step, obstructed)

    def _accept(self, step: Step, obstructed: int) -> None:
        point, state = step.point, self.state
        if point.estimates.max() > self._ladder.tol:
            self._ladder.climb(point.x, point.estimates)
            point = self._landscape.resolved(point.x, self._ladder)
            if point.fault:
                return self._stop(point.fault)
        entries = self._entries(point, state.steps + 1)
        history = {name: np.append(state.history[name], entry) for name, entry in entries.items()}
        best = point.x if point.value < state.history["value"].min() else state.best
        self._here = point
        self.state = State(point.x, step.state, self._ladder.rung, best, history, False, obstructed, "", point.unknowns)

    def _stop(self, fault: str) -> None:
        ending = f"Stopped early: no part of the next step can be taken. {fault}" if fault else CONVERGED
        self.state = self.state._replace(ending=ending)

    def _entries(self, point: Point, step: int) -> dict[str, float]:
        free = ~self._space.is_held(point.x, point.gradient)
        return {
            "step": step,
            "value": point.value,
            "gradient_norm": float(np.linalg.norm(point.gradient[free])),
            "error_estimate": point.estimates.max(),
            "modes": self._ladder.modes,
        }
