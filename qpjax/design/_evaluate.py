"""The objective and its gradient at any point, or the reason that the point cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from qpjax._accuracy.memory import free_bytes
from qpjax._accuracy.resolution import Resolution
from qpjax._solution.assemble import has_spare_column, solution_at
from qpjax._solution.solution import Solution
from qpjax._solution.waves import OnePolarization
from qpjax._solver.scatter import cold_start
from qpjax._solver.sections.curved import Start
from qpjax.design._advice import Aim, watched
from qpjax.design._derivatives import Leaves, Mask, Problem, inexact, pull_back, select, solve_with_pullback, substitute
from qpjax.design._levels import Estimates, Resolutions
from qpjax.design._limits import Limit, as_limits, barrier
from qpjax.design._objectives import Objective, checked_value
from qpjax.design._problems import Problems
from qpjax.design._variables import Vector

_KEPT_SHARE = 0.25  # of the free memory, for equations kept for the gradient; the problems past that are solved twice

Unknowns = Complex[np.ndarray, " unknowns"]
Job = tuple[Problem, Resolution, Mask, Start]
NO_UNKNOWNS = np.zeros(0, complex)


@dataclass
class Point:
    """A point, as far as it could be evaluated."""

    x: Vector
    fault: str = ""  # why it cannot be accepted
    value: float = np.inf
    merit: float = np.inf  # with the limits' barriers
    gradient: Vector = field(default_factory=lambda: np.zeros(0))  # of the merit
    estimates: Estimates = field(default_factory=lambda: np.zeros(1))
    solutions: list[Solution] = field(default_factory=list)

    @property
    def unknowns(self) -> Unknowns:
        """Those of all its solutions, from which GMRES starts at the next point."""
        return np.concatenate([NO_UNKNOWNS, *(np.ravel(part) for one in self.solutions for part in one._start)])


def _warmed(cold: list[Start], unknowns: Unknowns) -> list[Start]:
    """Return a start for each problem from a point's `unknowns`, unless the resolutions have changed since."""
    leaves, tree = jax.tree.flatten(cold)
    ends = np.cumsum([leaf.size for leaf in leaves])
    if ends[-1] != len(unknowns):
        return cold
    return jax.tree.unflatten(
        tree, [part.reshape(leaf.shape) for part, leaf in zip(np.split(unknowns, ends[:-1]), leaves)]
    )


def estimates_of(solutions: Sequence[Solution]) -> Estimates:
    """Return each solution's error estimate, with NaN as infinity."""
    estimates = np.array([solution.error_estimate for solution in solutions])
    return np.where(np.isnan(estimates), np.inf, estimates)


class Evaluator:
    """The objective over the parameters. The problems are solved one at a time, so memory does not grow with them.

    Attributes:
        aims: the efficiencies that the objective reads.
    """

    def __init__(self, problems: Problems, objective: Objective, limits: Sequence[Limit]) -> None:
        self.problems, self._objective = problems, objective
        self.limits = as_limits(limits)
        self._reads_both: bool | None = None  # polarisations; not known before the first evaluation
        self._kept_bytes = _KEPT_SHARE * free_bytes()
        self.aims: set[Aim] = set()
        self._value = jax.jit(self._scalar)
        self._value_and_cotangents = jax.jit(self._differentiated)

    def evaluate(self, x: Vector, resolutions: Resolutions, most_error: float, near: Unknowns) -> Point:
        """Return the point at the present resolutions. Nothing more is spent on it once a fault is found."""
        try:
            problems = self.problems.at(x)
            height, pushes = self.barriers(problems)
        except ValueError as error:
            return Point(x, str(error))
        if self._reads_both is None:
            self._reads_both = self._needs_both(x, problems, resolutions)
        jobs = self._jobs(problems, resolutions, near)
        solutions, pullbacks = _solve_each(jobs, self._kept_bytes)
        estimates = estimates_of(solutions)
        if estimates.max() > most_error:
            return Point(x, f"The error estimate is {estimates.max():.1e}.", estimates=estimates)
        value, (by_solution, by_x) = self._value_and_cotangents(solutions, x)
        if not np.isfinite(value):
            return Point(x, f"The objective is {value}.", estimates=estimates, solutions=solutions)
        cotangents = []
        for job, kept, cotangent, push in zip(jobs, pullbacks, by_solution, pushes):
            pulled = pull_back(solve_with_pullback(*job)[1] if kept is None else kept, cotangent)
            cotangents.append([np.asarray(a) + b for a, b in zip(pulled, push)])
        gradient = np.asarray(by_x) + np.asarray(self.problems.pull_back(x, cotangents))
        if not np.isfinite(gradient).all():
            name = self.problems.variables.name(int(np.argmin(np.isfinite(gradient))))
            return Point(x, f"The gradient by {name} is not finite.", estimates=estimates, solutions=solutions)
        return Point(x, "", float(value), float(value) + height, gradient, estimates, solutions)

    def resolved(self, x: Vector, resolutions: Resolutions, near: Unknowns = NO_UNKNOWNS) -> Point:
        """Return the point at resolutions that meet the tolerance there."""
        return resolutions.meet(
            x, lambda x: self.evaluate(x, resolutions, resolutions.tol, near), lambda point: point.estimates
        )

    def solved(self, x: Vector, resolutions: Resolutions) -> tuple[float, list[Solution]]:
        """Return the objective and the solutions, with no derivative, at resolutions that meet the tolerance."""

        def attempt(x: Vector) -> list[Solution]:
            return [
                solution_at(*problem, resolution, True)
                for problem, resolution in zip(self.problems.at(x), resolutions.by_problem)
            ]

        solutions = resolutions.meet(x, attempt, estimates_of)
        return float(self._value(solutions, x)), solutions

    def barriers(self, problems: list[Problem]) -> tuple[float, list[list[PyTree]]]:
        """Return the barriers' mean over the problems and its gradients, or raise a ValueError past a limit."""
        if not self.limits:
            return 0.0, [[0.0] * sum(mask) for mask in self.problems.masks]
        found = jax.device_get([barrier(*pair, self.limits) for pair in zip(problems, self.problems.masks)])
        heights = np.mean([heights for _, heights in found], axis=0)
        for limit, height in zip(self.limits, heights):
            if not np.isfinite(height):
                raise ValueError(f"The design is on or past the limit {limit}. Start within it, or widen it.")
        return float(heights.sum()), [[leaf / len(problems) for leaf in push] for push, _ in found]

    def _jobs(self, problems: list[Problem], resolutions: Resolutions, near: Unknowns) -> list[Job]:
        cold = [
            cold_start(stack, resolution._settings)[
                : 1 if has_spare_column(stack, wave) and not self._reads_both else 2
            ]
            for (stack, wave), resolution in zip(problems, resolutions.by_problem)
        ]
        return list(zip(problems, resolutions.by_problem, self.problems.masks, _warmed(cold, near)))

    def _needs_both(self, x: Vector, problems: list[Problem], resolutions: Resolutions) -> bool:
        """Return whether the objective reads the other polarisation. That is seen by tracing it without one."""
        if not any(has_spare_column(*problem) for problem in problems):
            return False
        rests = [job[1:] for job in self._jobs(problems, resolutions, NO_UNKNOWNS)]
        solved = lambda problems: [solve_with_pullback(one, *rest)[0] for one, rest in zip(problems, rests)]
        try:
            self._value.eval_shape(jax.eval_shape(solved, problems), x)
        except OnePolarization:
            return True
        return False

    def _scalar(self, solutions: list[Solution], x: Vector | Array) -> Float[Array, ""]:
        given = self.problems.as_given(watched(solutions, self.aims))
        return checked_value(self._objective(given, self.problems.variables.params(x)))

    def _differentiated(self, solutions: list[Solution], x: Vector | Array) -> tuple[Array, tuple[list[Leaves], Array]]:
        def of_leaves(leaves: list[Leaves], x: Vector | Array) -> Array:
            return self._scalar([substitute(s, inexact(s), new) for s, new in zip(solutions, leaves)], x)

        return jax.value_and_grad(of_leaves, (0, 1))([select(s, inexact(s)) for s in solutions], x)


def _solve_each(jobs: list[Job], kept_bytes: float) -> tuple[list[Solution], list[PyTree]]:
    """Return the solutions, and the pullbacks of the first and of as many more as fit; None for the rest."""
    solutions: list[Solution] = []
    pullbacks, size = [], 0
    for job in jobs:
        solution, pullback = jax.block_until_ready(solve_with_pullback(*job))
        size += sum(leaf.nbytes for leaf in jax.tree.leaves(pullback))
        pullbacks.append(pullback if size <= kept_bytes or not solutions else None)
        solutions.append(solution)
    return solutions, pullbacks
