"""The objective and its gradient at any point, or the reason that the point cannot be used."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from qpjax._accuracy.compiled import note_compiled
from qpjax._accuracy.memory import free_bytes
from qpjax._numerics.trees import Leaves, inexact, is_traced, select, substitute, to_numpy
from qpjax._solution.assemble import Problem, solution_at
from qpjax._solution.gradient import Kept, pull_back, solve_for_gradient
from qpjax._solution.solution import Solution
from qpjax._solution.waves import Powers, Waves
from qpjax._solver.driver import cold_start
from qpjax._solver.task import Request, Start, task_of
from qpjax.design._levels import Estimates, Resolutions
from qpjax.design._limits import Limit, as_limits, barrier
from qpjax.design._objectives import Objective, checked_value
from qpjax.design._problems import Problems
from qpjax.design._variables import Vector

_KEPT_SHARE = 0.25  # of the free memory, for equations kept for the gradient; the problems past that are solved twice

Unknowns = Complex[np.ndarray, " unknowns"]
NO_UNKNOWNS = np.zeros(0, complex)


@dataclass
class Point:
    """A point, as far as it could be evaluated."""

    x: Vector
    fault: str = ""  # why it cannot be accepted
    value: float = np.inf
    merit: float = np.inf  # with the limits' barriers, and without the noise of GMRES, which misleads a line search
    gradient: Vector = field(default_factory=lambda: np.zeros(0))  # of the merit
    sensitivity: float = 0.0  # the change in the value, for a unit error in the amplitudes
    estimates: Estimates = field(default_factory=lambda: np.zeros(1))
    solutions: list[Solution] = field(default_factory=list)

    @property
    def unknowns(self) -> Unknowns:
        """Those of all its solutions, from which GMRES starts at the next point."""
        return np.concatenate([NO_UNKNOWNS, *(np.ravel(part) for one in self.solutions for part in one._start)])


def estimates_of(solutions: Sequence[Solution]) -> Estimates:
    """Return each solution's error estimate, with NaN as infinity."""
    estimates = np.array([solution.error_estimate for solution in solutions])
    return np.where(np.isnan(estimates), np.inf, estimates)


def _sensitivity(solution: Solution, cotangents: Leaves) -> float:
    """Return how much a value changes for a unit error in each amplitude, or a unit relative error in a power."""
    by, results = substitute(solution, inexact(solution), cotangents), attrgetter("_traces", "_fluxes")
    total = sum(abs(a * b).sum() for a, b in zip(*(jax.tree.leaves(to_numpy(results(one))) for one in (solution, by))))
    for side, by_side in zip(solution._sides, by._sides):
        if isinstance(side, Waves):
            total += np.linalg.norm(np.asarray(to_numpy(cast(Waves, by_side)._amplitudes)))
        else:
            forms = (jax.tree.leaves(to_numpy((one._forms, one._products))) for one in (side, cast(Powers, by_side)))
            total += sum(abs(a * b).sum() for a, b in zip(*forms))
    return float(total)


def _estimate_of_poles(noted: list, tol: float) -> float:
    """Return the largest estimate of some poles. One that must be less than `tol` counts for that much more."""
    return np.max([0, *(error * np.maximum(1, tol / most) for error, most in noted if not is_traced(error, most))])


class Evaluator:
    """The objective over the parameters. The problems are solved one at a time, so memory does not grow with them."""

    def __init__(self, problems: Problems, objective: Objective, limits: Sequence[Limit], request: Request) -> None:
        self.problems, self.objective, self.limits, self._request = problems, objective, as_limits(limits), request
        self.count = 0  # of the evaluations so far
        self._kept_bytes = _KEPT_SHARE * free_bytes()
        self._follows_poles: bool | None = None  # not known before the first evaluation
        self._poles: list[list] = []  # what the objective's last call noted in each solution's resolution
        self._value = jax.jit(self._scalar)
        self._value_and_cotangents = jax.jit(self._differentiated)

    def evaluate(self, x: Vector, resolutions: Resolutions, most_error: float, near: Unknowns) -> Point:
        """Return the point at the present resolutions. Nothing more is spent on it once a fault is found."""
        self.count += 1
        try:
            problems = self.problems.at(x)
            height, pushes = self.barriers(problems)
        except ValueError as error:
            return Point(x, str(error))
        jobs = list(
            zip(
                problems,
                resolutions.by_problem,
                itertools.repeat(self._request),
                self._starts(problems, resolutions, near),
            )
        )
        solutions, kept = _solve_each(jobs, self._kept_bytes)
        estimates = estimates_of(solutions)
        if estimates.max() > most_error:
            return Point(x, f"The error estimate is {estimates.max():.1e}.", estimates=estimates)
        if self._follows_poles is None:
            self._value.eval_shape(solutions, x)
            self._follows_poles = any(self._poles)
            if self._follows_poles:  # Uncompiled, the search runs on numbers, and no program holds more than one stage.
                self._value, self._value_and_cotangents = self._scalar, self._differentiated  # type: ignore[assignment]
        value, (by_solution, by_x) = self._value_and_cotangents(solutions, x)
        of_poles = np.array([_estimate_of_poles(noted, resolutions.tol) for noted in self._poles])
        if np.isnan(of_poles).any():
            return Point(x, "No resonance is found near its guess.", estimates=estimates, solutions=solutions)
        if (estimates := np.maximum(estimates, of_poles)).max() > most_error:
            return Point(x, f"A resonance's error estimate is {estimates.max():.1e}.", estimates=estimates)
        if not np.isfinite(value):
            return Point(x, f"The objective is {value}.", estimates=estimates, solutions=solutions)
        cotangents, merit = [], float(value) + height
        for job, one, mask, cotangent, push in zip(jobs, kept, self.problems.masks, by_solution, pushes):
            pulled = pull_back(job[1], one or solve_for_gradient(*job)[1], mask, cotangent, resolutions.solves)
            cotangents.append([np.asarray(a) + b for a, b in zip(pulled.cotangents, push)])
            merit += np.asarray(pulled.correction).item()
        gradient = np.asarray(by_x) + np.asarray(self.problems.pull_back(x, cotangents))
        if not np.isfinite(gradient).all():
            name = self.problems.variables.name(int(np.argmin(np.isfinite(gradient))))
            return Point(x, f"The gradient by {name} is not finite.", estimates=estimates, solutions=solutions)
        sensitivity = sum(map(_sensitivity, solutions, by_solution))
        return Point(x, "", float(value), merit, gradient, sensitivity, estimates, solutions)

    def resolved(self, x: Vector, resolutions: Resolutions, near: Unknowns = NO_UNKNOWNS) -> Point:
        """Return the point at resolutions that meet the tolerance there."""
        return resolutions.meet(
            x, lambda x: self.evaluate(x, resolutions, resolutions.tol, near), lambda point: point.estimates
        )

    def solved(self, x: Vector, resolutions: Resolutions) -> tuple[float, list[Solution]]:
        """Return the objective and the solutions, with no derivative, at resolutions that meet the tolerance."""

        def attempt(x: Vector) -> list[Solution]:
            return [
                solution_at(*problem, resolution, Request())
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

    def _starts(self, problems: list[Problem], resolutions: Resolutions, near: Unknowns) -> Sequence[Start | None]:
        """Return a start for each problem from a point's `unknowns`, unless the resolutions have changed since."""
        tasks = (task_of(one._plan, *problem, self._request) for problem, one in zip(problems, resolutions.by_problem))
        leaves, tree = jax.tree.flatten(list(map(cold_start, tasks)))
        ends = np.cumsum([leaf.size for leaf in leaves])
        if ends[-1] != len(near):
            return [None] * len(problems)
        return jax.tree.unflatten(
            tree, [part.reshape(leaf.shape) for part, leaf in zip(np.split(near, ends[:-1]), leaves)]
        )

    def _scalar(self, solutions: list[Solution], x: Vector | Array) -> Float[Array, ""]:
        self._poles = [[] for _ in solutions]
        solutions = [s._replace(resolution=replace(s.resolution, _poles=p)) for s, p in zip(solutions, self._poles)]
        return checked_value(self.objective(self.problems.as_given(solutions), self.problems.variables.params(x)))

    def _differentiated(self, solutions: list[Solution], x: Vector | Array) -> tuple[Array, tuple[list[Leaves], Array]]:
        def of_leaves(leaves: list[Leaves], x: Vector | Array) -> Array:
            return self._scalar([substitute(s, inexact(s), new) for s, new in zip(solutions, leaves)], x)

        return jax.value_and_grad(of_leaves, (0, 1))([select(s, inexact(s)) for s in solutions], x)


def _solve_each(jobs: list[tuple], kept_bytes: float) -> tuple[list[Solution], list[Kept | None]]:
    """Return the solutions, and the equations of the first and of as many more as fit; None for the rest."""
    solutions: list[Solution] = []
    kept, size = list[Kept | None](), 0
    for job in jobs:
        note_compiled(job[1]._plan, *job[0])
        solution, one = jax.block_until_ready(solve_for_gradient(*job))
        size += sum(leaf.nbytes for leaf in jax.tree.leaves(one))
        kept.append(one if size <= kept_bytes or not solutions else None)
        solutions.append(solution)
    return solutions, kept
