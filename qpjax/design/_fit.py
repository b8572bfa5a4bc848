"""Least-squares fits to measured data, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from qpjax._accuracy.progress import Progress
from qpjax._numerics.trees import Leaves, inexact, select, substitute
from qpjax._problem.errors import warn
from qpjax._problem.tolerance import tolerance_for
from qpjax._solution.gradient import solve_with_tangents
from qpjax._solution.solution import Solution
from qpjax.design._evaluate import estimates_of
from qpjax.design._levels import Estimates, Resolutions
from qpjax.design._problems import Build, Problems, Solutions
from qpjax.design._variables import Variables, Vector

_CONVERGENCE = 1e-10
_UNDETERMINED = 1e-8  # a singular value of the scaled Jacobian below this share of the largest counts as zero
_MOST_ROUNDS = 8  # of fitting and then refining

Jacobian = Float[np.ndarray, "residuals variables"]


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        params: the best fit.
        standard_errors: shaped like `params`; infinite for one that the data do not determine. That of
            a complex parameter holds the error of each part in that part.
        covariance: over the leaves of `params`, flattened in turn, with each real part before its imaginary one.
        residuals: at the best fit, flattened in the same way.
        solution: the solution there, or a list of them.
    """

    params: PyTree
    standard_errors: PyTree
    covariance: Float[np.ndarray, "variables variables"] = field(repr=False)
    residuals: Float[np.ndarray, " residuals"] = field(repr=False)
    solution: Solutions = field(repr=False)


class _Trial(NamedTuple):
    x: Vector
    estimates: Estimates
    solutions: list[Solution]
    residuals: Float[np.ndarray, " residuals"]
    jacobian: Jacobian

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.jacobian).all())


def fit(
    build: Build,
    residuals: Callable[[Solutions, PyTree], PyTree],
    params: PyTree,
    *,
    tol: float | None = None,
    bounds: PyTree = None,
    absolute_sigma: bool = False,
    progress: bool = True,
) -> Fit:
    """Minimise the sum of squares of `residuals(solution, params)`, an array or a pytree of them.

    The method is SciPy's Levenberg-Marquardt, or with bounds its trust-region reflective variant, on exact
    Jacobians. The covariance is s^2 (J^T J)^-1, where s^2 is the sum of squares over the degrees of freedom.
    With `absolute_sigma`, the residuals are taken to be divided by their standard deviations, and s is 1.
    The other arguments are as for `run`.
    """
    variables = Variables(params, bounds)
    x = variables.start(params)
    problems = Problems(build, variables, x)
    resolutions = Resolutions(problems, [tolerance_for(tol, (stack for stack, _ in problems.at(x)))], [x], np.inf)
    problems.warn_of_smoothing(x, resolutions.tol)
    with Progress("fit", None, enabled=progress) as shown:
        shown.note(f"compiling for {resolutions.unknowns:,} unknowns")
        best = _Fitter(problems, residuals, resolutions, shown).minimize(x)
    covariance = _covariance(best, variables, absolute_sigma)
    errors = variables.params(np.sqrt(np.diag(covariance)))
    return Fit(variables.params(best.x), errors, covariance, best.residuals, problems.as_given(best.solutions))


class _Fitter:
    def __init__(
        self,
        problems: Problems,
        residuals: Callable[[Solutions, PyTree], PyTree],
        resolutions: Resolutions,
        progress: Progress,
    ) -> None:
        self._problems, self._residuals, self._resolutions, self._progress = problems, residuals, resolutions, progress
        self._variables = problems.variables
        self._linearized = jax.jit(self._residuals_and_jacobian)

    def minimize(self, x: Vector) -> _Trial:
        """Fit at one resolution, and again at a finer one for as long as the best point needs it."""
        best = self._resolved(x)
        self._require_usable(best)
        for _ in range(_MOST_ROUNDS):
            best, obstacle, converged = self._round(best)
            limiting = obstacle or best
            if limiting.estimates.max() <= self._resolutions.tol:
                break
            self._resolutions.replan(limiting.x, limiting.estimates)
            self._progress.note(f"refined to {self._resolutions.unknowns:,} unknowns")
            best, converged = self._resolved(best.x), False
        if not converged:
            warn("The fit did not converge, so its standard errors mean little. Start nearer, or set `bounds`.")
        return best

    def _round(self, start: _Trial) -> tuple[_Trial, _Trial | None, bool]:
        """Return the best point, any unanswerable one that stood in its way at the end, and whether it converged."""
        free = self._variables.lower < self._variables.upper
        best, latest = start, [start]

        def trial(y: Vector) -> _Trial:
            x = start.x.copy()
            x[free] = y
            for known in (best, latest[-1]):
                if np.array_equal(known.x, x):
                    return known
            latest[:] = [*latest[-2:], self._trial(x)]
            return latest[-1]

        def residuals(y: Vector) -> np.ndarray:
            nonlocal best
            found = trial(y)
            if not (found.is_finite and found.estimates.max() <= self._resolutions.trusted):
                return np.full_like(start.residuals, 10 * abs(start.residuals).max() + 1)  # worse, so it is not taken
            best = min(best, found, key=lambda point: point.residuals @ point.residuals)
            self._progress.advance(status=f"sum of squares {best.residuals @ best.residuals:.6g}")
            return found.residuals

        bounds = self._variables.lower[free], self._variables.upper[free]
        outcome = scipy.optimize.least_squares(
            residuals,
            start.x[free],
            lambda y: trial(y).jacobian[:, free],
            bounds,
            method="trf" if np.isfinite(bounds).any() else "lm",
            x_scale="jac",
            ftol=_CONVERGENCE,
            xtol=_CONVERGENCE,
            gtol=1e-15,
        )
        obstacle = next((point for point in latest if point.estimates.max() >= 1), None)
        return best, obstacle, outcome.success

    def _resolved(self, x: Vector) -> _Trial:
        return self._resolutions.meet(x, self._trial, lambda trial: trial.estimates)

    def _trial(self, x: Vector) -> _Trial:
        try:
            problems = self._problems.at(x)
        except ValueError:
            return _Trial(x, np.zeros(1), [], np.full(1, np.nan), np.zeros((1, len(x))))
        jobs = zip(problems, self._resolutions.by_problem, self._problems.masks, self._problems.tangents(x))
        solutions, tangents = map(list, zip(*(jax.block_until_ready(solve_with_tangents(*job)) for job in jobs)))
        residuals, jacobian = jax.device_get(self._linearized(solutions, tangents, x))
        return _Trial(x, estimates_of(solutions), solutions, residuals, jacobian)

    def _residuals_and_jacobian(
        self, solutions: list[Solution], tangents: list[Leaves], x: Vector | Array
    ) -> tuple[Array, Array]:
        masks = [inexact(solution) if moved else None for solution, moved in zip(solutions, tangents)]

        def flat(leaves: list[Leaves], x: Vector | Array) -> Float[Array, " residuals"]:
            moved = [substitute(s, mask, new) if mask else s for s, mask, new in zip(solutions, masks, leaves)]
            given = self._residuals(self._problems.as_given(moved), self._variables.params(x))
            parts = [jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a for a in jax.tree.leaves(given)]
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

        residuals, push = jax.linearize(flat, [select(s, mask) if mask else [] for s, mask in zip(solutions, masks)], x)
        return residuals, jax.vmap(push, out_axes=1)(tangents, jnp.eye(len(x)))

    def _require_usable(self, start: _Trial) -> None:
        count, free = len(start.residuals), int((self._variables.lower < self._variables.upper).sum())
        if not 0 < free <= count:
            raise ValueError(
                f"There are {count} residual(s) for {free} free parameter(s). A fit needs at least one parameter, "
                "and at least as many residuals."
            )
        if not start.is_finite:
            place = np.argmin(np.isfinite(start.residuals + start.jacobian.sum(axis=1)))
            raise ValueError(
                f"Residual {place} or its derivative is not finite at the start. Leave out missing data, and the "
                "efficiencies of orders in a lossy half-space."
            )


def _covariance(best: _Trial, variables: Variables, absolute_sigma: bool) -> Float[np.ndarray, "variables variables"]:
    """Return s^2 (J^T J)^-1 over the free variables, with an infinite variance for each that J leaves open."""
    free = np.flatnonzero(variables.lower < variables.upper)
    jacobian = best.jacobian[:, free]
    # A column that is only rounding, as at a flat start, must not be scaled up to look like the others.
    norms, reach = np.linalg.norm(jacobian, axis=0), np.maximum(abs(best.x[free]), 1)
    norms = np.where(norms * reach > 1e-12 * max((norms * reach).max(), np.linalg.norm(best.residuals)), norms, np.inf)
    _, values, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    known = values > _UNDETERMINED * values[0]
    root = directions[known] / values[known, None] / norms
    spare = len(best.residuals) - len(free)
    variance = 1.0 if absolute_sigma else best.residuals @ best.residuals / max(spare, 1)
    covariance = np.zeros((len(best.x), len(best.x)))
    covariance[np.ix_(free, free)] = variance * root.T @ root
    unknown = free[(abs(directions[~known]) > 1e-4).any(axis=0) | (spare == 0 and not absolute_sigma)]
    covariance[unknown, unknown] = np.inf
    if len(unknown):
        warn(
            f"The data do not determine the error of {', '.join(map(variables.name, unknown[:6]))}, so it is infinite. "
            "Add data or fix a parameter; or, if this is a stationary point such as a flat shape, start elsewhere."
        )
    for i in free[
        np.isclose(best.x[free], [variables.lower[free], variables.upper[free]], rtol=1e-8, atol=1e-10).any(axis=0)
    ]:
        warn(
            f"{variables.name(i)} ends on its bound, {best.x[i]:g}, where standard errors do not hold. Widen the bound."
        )
    return covariance
