"""The state of a design run, and the rules that take it from one accepted point to the next."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import optax

from qpjax._io.stored.design_checkpoint import Stored
from qpjax._problem.errors import AccuracyError
from qpjax.design._evaluate import NO_UNKNOWNS, Evaluator, Point, Unknowns
from qpjax.design._levels import Level, Resolutions
from qpjax.design._step import Step, Stepper
from qpjax.design._variables import Vector

CONVERGED = "Converged: the line search finds no lower point."
RESOLVED = "Converged: the gains are below what `tol` can resolve."

_LEAST_GAIN = 1e-10  # of the objective's size; a line search that gains less has failed
_WINDOW = 3  # steps, whose gains are judged against the tolerance
_EVALUATIONS = 20  # for each step, on average, at the most
_MOST_NOISE = 1e-3  # a looser solve errs alike at neighbouring points, so it still shows gains far below its tolerance
_PATIENCE = 3  # steps in a row that meet a point which the resolution cannot answer, before it is refined for that


class State(NamedTuple):
    """All that the next step depends on, and so all that a checkpoint holds."""

    x: Vector
    optimizer: optax.OptState
    level: Level
    best: Vector
    history: dict[str, np.ndarray]
    is_fresh: bool = True  # whether the optimiser has no memory yet
    obstructed: int = 0
    ending: str = ""  # why no further step can be taken
    unknowns: Unknowns = NO_UNKNOWNS  # of the solutions at x, from which GMRES starts
    since: int = 0  # the first entry of the history that has the present tolerance

    @property
    def steps(self) -> int:
        return len(self.history["value"]) - 1

    @property
    def least(self) -> float:
        """The lowest value so far at the present tolerance. Those at a coarser one cannot be compared with it."""
        return self.history["value"][self.since :].min(initial=np.inf)

    @property
    def entries(self) -> dict[str, object]:
        """All but the optimiser, by the names that a checkpoint gives them."""
        names = ("x", "best", "is_fresh", "obstructed", "ending", "unknowns", "since")
        plain = {name: getattr(self, name) for name in names}
        return plain | self.level._asdict() | {f"history/{name}": values for name, values in self.history.items()}


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, AccuracyError | ValueError) else f"{type(error).__name__}: {error}"


class Loop:
    """A run in progress. Every point that it accepts is possible, finite, within the limits and meets `tol`."""

    def __init__(
        self,
        evaluator: Evaluator,
        resolutions: Resolutions,
        stepper: Stepper,
        start: Point,
        steps: int,
        has_target: bool,
    ) -> None:
        self.best, self._steps, self._has_target = start, steps, has_target
        self._budget, self._recent = evaluator.count + _EVALUATIONS * (steps + 5), deque([start], _WINDOW + 1)
        self._evaluator, self._resolutions, self._variables = evaluator, resolutions, evaluator.problems.variables
        self._stepper, self.here = stepper, start
        history = {name: np.array([entry]) for name, entry in self._entries(start, 0).items()}
        self.state = State(
            start.x, stepper.initial(start.x), resolutions.level, start.x, history, unknowns=start.unknowns
        )

    def restore(self, stored: Stored) -> None:
        """Go on from a stored state. A run that stopped early tries again, since the cause may have been mended."""
        entries, is_fresh = stored.entries, stored.optimizer is None
        self.state = State(
            x=entries["x"],
            optimizer=self._stepper.initial(entries["x"]) if is_fresh else stored.optimizer,
            level=Level(entries["points"], entries["refinements"], int(entries["stage"])),
            best=entries["best"],
            history={name: entries[f"history/{name}"] for name in self.state.history},
            is_fresh=is_fresh or bool(entries["is_fresh"]),
            obstructed=int(entries["obstructed"]),
            ending=str(entries["ending"]) if entries["ending"] in (CONVERGED, RESOLVED) else "",
            unknowns=entries["unknowns"],
            since=int(entries["since"]),
        )
        self._resolutions.move_to(self.state.level)
        self.here = self.best = Point(self.state.x, "It is not solved yet.")
        self._recent.clear()

    def advance(self) -> None:
        """Take a step, or clear the optimiser's memory, or refine, or set the `ending`."""
        try:
            if self._evaluator.count > self._budget:
                raise AccuracyError(f"It has taken over {_EVALUATIONS} solves a step. Set `bounds` or `limits`.")
            if self.here.fault:
                self.here = self._evaluator.resolved(self.state.x, self._resolutions, self.state.unknowns)
            self._advance()
        except Exception as error:  # whatever it is, the steps so far must not be lost
            self._resolutions.move_to(self.state.level)
            self.state = self.state._replace(ending=f"Stopped early: the next point cannot be solved. {_cause(error)}")

    def tighten(self) -> bool:
        """Go on to the next tolerance, with the optimiser's memory. Return whether there is one that can be met."""
        state, resolutions = self.state, self._resolutions
        if resolutions.is_last_stage:
            return False
        try:
            resolutions.tighten(state.x)
            self.here = self._evaluator.resolved(state.x, resolutions)
        except Exception as error:
            resolutions.move_to(state.level)
            self.state = state._replace(ending=f"Stopped early: the next tolerance cannot be met. {_cause(error)}")
            return False
        self._recent.clear()
        since, unknowns = state.steps + 1, self.here.unknowns
        self.state = state._replace(level=resolutions.level, obstructed=0, ending="", unknowns=unknowns, since=since)
        return True

    def _advance(self) -> None:
        state, here, resolutions = self.state, self.here, self._resolutions
        evaluate = lambda x: self._evaluator.evaluate(x, resolutions, resolutions.trusted, state.unknowns)
        step = self._stepper.step(state.optimizer, here, evaluate)
        failed = step.point.fault or (step.searched and here.merit - step.point.merit <= _LEAST_GAIN * abs(here.merit))
        obstructed = state.obstructed + 1 if step.obstacle else 0
        if step.obstacle and obstructed >= _PATIENCE:
            # An order opens there, say. The estimate jumps, so no accepted point would ever call for refinement.
            self._evaluator.resolved(step.obstacle.x, resolutions)
            self.here = self._evaluator.resolved(here.x, resolutions)
            self.state = state._replace(level=resolutions.level, obstructed=0, unknowns=self.here.unknowns)
        elif failed and (step.obstacle or (step.searched and not state.is_fresh)):
            self.state = state._replace(optimizer=self._stepper.initial(here.x), is_fresh=True, obstructed=obstructed)
        elif failed:
            self._stop(step.point.fault)
        else:
            self._accept(step, obstructed)

    def _accept(self, step: Step, obstructed: int) -> None:
        point, state = step.point, self.state
        if point.estimates.max() > self._resolutions.tol:
            self._resolutions.replan(point.x, point.estimates)
            point = self._evaluator.resolved(point.x, self._resolutions)
            if point.fault:
                return self._stop(point.fault)
        entries = self._entries(point, state.steps + 1)
        history = {name: np.append(state.history[name], entry) for name, entry in entries.items()}
        best = point.x if point.value < state.least else state.best
        self.here, self.best = point, point if best is point.x else self.best
        self._recent.append(replace(point, solutions=[]))
        self.state = State(
            point.x,
            step.state,
            self._resolutions.level,
            best,
            history,
            False,
            obstructed,
            RESOLVED * self._has_resolved(),
            point.unknowns,
            state.since,
        )

    def _has_resolved(self) -> bool:
        """Return whether the steps have slowed so much that a whole run of them would gain less than `tol` can show."""
        if self._has_target or len(self._recent) <= _WINDOW:
            return False
        merits = [point.merit for point in self._recent]
        changes, sensitivity = abs(np.diff(merits)), max(point.sensitivity for point in self._recent)
        noise = min(self._resolutions.tol, _MOST_NOISE) * sensitivity
        return bool(changes[-1] <= changes[0] and np.ptp(merits) * max(self._steps / _WINDOW, 1) < noise)

    def _stop(self, fault: str) -> None:
        ending = f"Stopped early: no part of the next step can be taken. {fault}" if fault else CONVERGED
        self.state = self.state._replace(ending=ending)

    def _entries(self, point: Point, step: int) -> dict[str, float]:
        free = ~self._variables.is_held(point.x, point.gradient)
        return {
            "step": step,
            "value": point.value,
            "gradient_norm": float(np.linalg.norm(point.gradient[free])),
            "error_estimate": point.estimates.max(),
            "modes": self._resolutions.modes,
        }
