"""The public design loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from qpjax._accuracy.progress import Progress
from qpjax._io.stored.checkpoint import owned
from qpjax._io.stored.design_checkpoint import DesignCheckpoint, leaf_names
from qpjax._io.stored.identity import kind_of
from qpjax._io.text import FilePath
from qpjax._problem.arrays import as_real
from qpjax._problem.errors import warn
from qpjax._solution.solution import Solution
from qpjax._solver.task import Request
from qpjax.design._advice import warn_if_stationary, warn_of_dead_orders
from qpjax.design._evaluate import Evaluator, Point, estimates_of
from qpjax.design._levels import Resolutions
from qpjax.design._limits import Limit
from qpjax.design._loop import CONVERGED, RESOLVED, Loop, State
from qpjax.design._objectives import Aimed, Objective
from qpjax.design._problems import Build, Problems, Solutions
from qpjax.design._schedule import schedule_of
from qpjax.design._step import Stepper
from qpjax.design._variables import Variables, Vector, as_starts


@dataclass(frozen=True)
class Result:
    """What `run` returns.

    Attributes:
        params: the accepted point with the lowest objective.
        value: the objective there, solved afresh to within the tolerance.
        error_estimate: of that solve; the largest, for a list of problems.
        message: why the loop ended.
        solution: that solve's solution, or a list of them.
        history: arrays with an entry for the start and for each step: "step", "value",
            "gradient_norm", "error_estimate" and "modes".
    """

    params: PyTree
    value: float
    error_estimate: float
    message: str
    solution: Solutions = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)


def run(
    build: Build,
    objective: Objective,
    params: PyTree,
    *,
    optimizer: optax.GradientTransformation,
    steps: int | Sequence[int],
    tol: float | Sequence[float] | None = None,
    bounds: PyTree = None,
    checkpoint: FilePath | None = None,
    limits: Sequence[Limit] = (),
    target: float | None = None,
    progress: bool = True,
    callback: Callable[[Result], object] | None = None,
    polarizations: Literal["own", "both"] | None = None,
) -> Result:
    """Minimise `objective(solution, params)` over `params`, and verify the best point.

    Args:
        build: gives (stack, wave) from the parameters, or a list of such pairs. It is traced.
        objective: gives one real number. It gets a list of solutions where `build` gave a list. It is traced.
        params: the start; any pytree of real or complex numbers.
        optimizer: any from optax that works from values and gradients, with or without a line search.
        steps: the most steps to take, counting those in the checkpoint.
        tol: the error estimate that every accepted point meets. The resolution is refined to keep it.
            A list runs from coarse to fine. The run moves on to the next when it converges, reaches the target or has
            taken that tolerance's steps. `steps` is then a list too, or a total that is shared equally.
        bounds: (lower, upper), each a number, None, or shaped like `params`. A real bound on a
            complex parameter holds for both of its parts, and a complex one bounds each apart.
        checkpoint: a file that is written after every step. The same call goes on from it.
        limits: on the geometry, such as `[max_slope(1.0), min_thickness(0.05)]`.
        target: stop once the objective is no more than this. With none, the run also stops once its gains are below
            what `tol` can resolve.
        progress: whether to show progress on stderr.
        callback: is given a Result for the start and for each step, with the present point and an empty message, and
            then the final Result. `plot.watch()` is one that draws the run in a notebook.
        polarizations: "own" saves a solve in each step, if the objective reads no Jones matrix and no other
            polarisation. The default is "own" for the ready objectives, and "both" for any other.

    Raises:
        ValueError: for an impossible start, or a checkpoint of another problem.
        AccuracyError: if the start cannot be solved to `tol`. Later, the run ends with a warning instead.
    """
    job = Runner(
        build, objective, [params], optimizer, steps, tol, bounds, limits, target, progress, callback, polarizations
    )
    return job.run(job.starts[0], checkpoint, "design")


def run_starts(
    build: Build,
    objective: Objective,
    starts: Sequence[PyTree],
    *,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> list[Result]:
    """Do `run`, with the same options, from each of a list of starts. Return the results, best first.

    They begin at one resolution, and so share its compilation. `checkpoint` is a folder, with a file for each.
    """
    job = Runner(build, objective, as_starts(starts), **options)
    results = [
        job.run(x, checkpoint and Path(checkpoint, f"start-{i}.npz"), f"start {i + 1} of {len(starts)}")
        for i, x in enumerate(job.starts)
    ]
    return sorted(results, key=lambda result: result.value)


class Runner:
    """The checked arguments of a run, and what its starts share."""

    def __init__(
        self,
        build: Build,
        objective: Objective,
        starts: list[PyTree],
        optimizer: optax.GradientTransformation,
        steps: int | Sequence[int],
        tol: float | Sequence[float] | None = None,
        bounds: PyTree = None,
        limits: Sequence[Limit] = (),
        target: float | None = None,
        progress: bool = True,
        callback: Callable[[Result], object] | None = None,
        polarizations: str | None = None,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"`callback` must be a function of a Result, such as plot.watch(), but is {callback!r}.")
        self._progress, self._callback = progress, callback
        self._target = -np.inf if target is None else float(as_real(target, "target", 0))
        self._variables = Variables(starts[0], bounds)
        self._stepper = Stepper(optimizer, self._variables)
        self.starts = [self._variables.start(params) for params in starts]
        self._problems = Problems(build, self._variables, self.starts[0])
        self._schedule = schedule_of(tol, steps, [stack for stack, _ in self._problems.at(self.starts[0])])
        if polarizations not in ("own", "both", None):
            raise ValueError(f'`polarizations` must be "own" or "both", but is {polarizations!r}.')
        is_own = polarizations == "own" or (polarizations is None and isinstance(objective, Aimed))
        self._evaluator = Evaluator(self._problems, objective, limits, Request(other_polarization=not is_own))
        for x in self.starts:
            self._evaluator.barriers(self._problems.at(x))

    def run(self, x: Vector, path: FilePath | None, label: str, like: Solutions = None) -> Result:
        """Return the result. The resolutions start no coarser than those of some solutions that are `like` these."""
        with owned(path) as file:
            return self._run(x, DesignCheckpoint(file) if file else None, label, like)

    def _run(self, x: Vector, checkpoint: DesignCheckpoint | None, label: str, like: Solutions) -> Result:
        self._problems.warn_of_smoothing(x, self._schedule.tolerances[-1])
        if checkpoint:
            checkpoint.claim(self._identity(x))
        with Progress(label, self._schedule.ends[-1], enabled=self._progress) as progress:
            # A run that may be resumed must not depend on what else this process has compiled.
            steps = self._schedule.ends[-1]
            solves = np.inf if checkpoint else max(steps, 1) * len(self._problems.kinds) * len(self.starts)
            resolutions = Resolutions(self._problems, self._schedule.tolerances, self.starts, solves, progress.note)
            if like:
                resolutions.refine_to([one.resolution for one in (like if isinstance(like, list) else [like])])
            progress.note(f"compiling for {resolutions.unknowns:,} unknowns")
            start = self._start(x, resolutions)
            loop = Loop(self._evaluator, resolutions, self._stepper, start, steps, self._target > -np.inf)
            if checkpoint:
                # Another release or another machine may give any value within the tolerance.
                slack = (
                    10 * resolutions.tol * max(abs(start.value), 1) * any(r.unknowns for r in resolutions.by_problem)
                )
                checkpoint.claim({"first objective value": start.value}, slack + 1e-13)
                if stored := checkpoint.load(loop.state.entries, loop.state.optimizer):
                    loop.restore(stored)
            self._iterate(loop, checkpoint, progress)
            result = self._result(loop, resolutions)
        if self._callback:
            self._callback(result)
        return result

    def _identity(self, x: Vector) -> dict[str, PyTree]:
        problems = self._problems.at(x)
        return {
            "parameter tree": leaf_names(self._variables.real_tree(x)),
            "kind of first stack": kind_of(problems),
            "first stack or wave": np.concatenate([np.ravel(leaf) + 0j for leaf in jax.tree.leaves(problems)]),
            "start": x,
            "bounds": [self._variables.lower, self._variables.upper],
            "limits": str([(limit, limit._weight) for limit in self._evaluator.limits]),
            "tol": np.log(self._schedule.tolerances).squeeze(),
        }

    def _start(self, x: Vector, resolutions: Resolutions) -> Point:
        start = self._evaluator.resolved(x, resolutions)
        if start.fault:
            raise ValueError(
                f"The design cannot start. {start.fault} Look for a root or an absolute value of 0, the efficiency "
                "of an order in a lossy half-space, or a wavelength, period or angle exactly on a Wood anomaly."
            )
        if not warn_of_dead_orders(start.solutions, self._evaluator.objective):
            warn_if_stationary(start.solutions[0], x, start.value, start.gradient)
        return start

    def _iterate(self, loop: Loop, checkpoint: DesignCheckpoint | None, progress: Progress) -> None:
        first, shown = loop.state.steps, loop.state.steps - 1
        progress.restart(loop.state.steps)
        while True:
            state, history = loop.state, loop.state.history
            if checkpoint:
                checkpoint.save(state.entries, state.optimizer)
            status = f"objective {history['value'][-1]:.6g}, error {history['error_estimate'][-1]:.0e}"
            progress.advance(state.steps - int(progress.n), status=status)
            if self._callback and state.steps > shown and not loop.here.fault:
                self._callback(self._result_at(state.x, loop.here.value, loop.here.solutions, "", history))
            shown = state.steps
            if state.steps == first + 1:
                progress.restart(state.steps)  # the first step compiles the optimiser
            if not self._ending(state):
                loop.advance()
            elif loop.tighten():
                progress.note(f"tol is {self._schedule.tolerances[loop.state.level.stage]:g} from step {state.steps}")
            else:
                return

    def _ending(self, state: State) -> str:
        if state.least <= self._target:
            return "Reached the target."
        is_spent = state.steps >= self._schedule.ends[state.level.stage]
        return state.ending or (f"Took all {state.steps} steps." if is_spent else "")

    def _result(self, loop: Loop, resolutions: Resolutions) -> Result:
        if (state := loop.state).ending not in ("", CONVERGED, RESOLVED):
            warn(f"{state.ending} The best of the {state.steps} steps so far is returned.")
        return self._result_at(state.best, *self._verified(loop, resolutions), self._ending(state), state.history)

    def _result_at(
        self, x: Vector, value: float, solutions: list[Solution], message: str, history: dict[str, np.ndarray]
    ) -> Result:
        estimate, given = float(estimates_of(solutions).max()), self._problems.as_given(solutions)
        return Result(self._variables.params(x), value, estimate, message, given, history)

    def _verified(self, loop: Loop, resolutions: Resolutions) -> tuple[float, list[Solution]]:
        """Return the best point's value and solutions, solved afresh and for both polarisations."""
        try:
            return self._evaluator.solved(loop.state.best, resolutions)
        except Exception as error:
            if loop.best.fault:
                raise
            warn(f"The best point could not be solved again, so its value and solution are the loop's own. {error}")
            return loop.best.value, loop.best.solutions
