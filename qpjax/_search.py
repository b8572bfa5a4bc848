"""The search for a resolution that meets a tolerance, within a limit on memory."""

from collections.abc import Sequence
from math import ceil, isfinite, log10

import jax

from qpjax._answer import answer
from qpjax._errors import AccuracyError
from qpjax._planning.choose import first_plan
from qpjax._planning.memory import free_bytes, predicted_bytes, unknowns_per_face
from qpjax._planning.plan import settings_of
from qpjax._problem.arrays import as_positive, is_traced, to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution, structure_of
from qpjax._solution import Solution
from qpjax._system.model import layout_of

Problems = Sequence[tuple[Stack, PlaneWave]]

LEAST_TOLERANCE = 1e-12
_MOST_TRIES = 6
_SMALL_SOLVE = 1e9  # bytes; a larger trial keeps no interior, though it then shares no compilation with the solve


def _require_plannable(problems: Problems) -> None:
    for index, (stack, wave) in enumerate(problems):
        require_valid(stack, wave)
        if is_traced(stack, wave):
            raise ValueError(
                "A resolution cannot be chosen for traced input. Call choose_resolution on concrete values, "
                "outside jit, grad and vmap, and pass the result: solve(stack, wave, resolution)."
            )
        if structure_of(stack) != structure_of(problems[0][0]):
            raise ValueError(
                f"Stack {index} differs from the first in its layer count or `orders`, so they cannot share "
                "a resolution. Choose one for each kind."
            )


def meet_tolerance(problems: Problems, tol: float, interior: bool, memory_limit: float | None, keep: bool) -> Solution:
    """Return the first problem's solution, at a resolution whose estimate meets `tol` on all of them."""
    tol = as_positive(tol, "tol")
    limit = free_bytes() if memory_limit is None else as_positive(memory_limit, "memory_limit")
    _require_plannable(problems)
    if tol < LEAST_TOLERANCE:
        raise AccuracyError(f"tol={tol:g} is below what 64-bit numbers allow. Use {LEAST_TOLERANCE:g} or more.")
    problems = to_numpy(list(problems))
    with jax.core.eval_context():  # concrete input stays concrete, even inside a function that is being traced
        resolution = Resolution(structure_of(problems[0][0])[0], first_plan(problems, tol))
        estimates: list[float] = []
        while True:
            size = require_memory(problems, resolution, tol, interior, limit, estimates)
            kept = interior and (keep or size < _SMALL_SOLVE)
            first = answer(*problems[0], resolution, kept)
            rest = (answer(*problem, resolution, kept).error_estimate for problem in problems[1:])
            estimates.append(max(map(float, [first.error_estimate, *rest])))
            if estimates[-1] <= tol:
                return first
            resolution = next_resolution(resolution, tol, estimates)


def next_resolution(resolution: Resolution, tol: float, estimates: list[float]) -> Resolution:
    """Return the resolution that should close the gap to `tol`, or raise if refining has stopped helping."""
    stalled = len(estimates) > 2 and estimates[-1] > 0.3 * min(estimates[:-2])
    if stalled or len(estimates) == _MOST_TRIES or resolution.refined() == resolution:
        raise AccuracyError(
            f"The error estimate stops at {min(estimates):.1e}, above tol={tol:g}. The problem is close to singular "
            "(a sharp resonance, or a permittivity near zero or near minus its neighbour's) or too steep. "
            f"Add a little loss or smooth the shapes, or accept tol={2 * min(estimates):.0e}."
        )
    for _ in range(min(ceil(log10(estimates[-1] / tol) + 0.5), 3) if isfinite(estimates[-1]) else 2):
        resolution = resolution.refined()
    return resolution


def require_memory(
    problems: Problems, resolution: Resolution, tol: float, interior: bool, limit: float, estimates: list[float]
) -> float:
    """Return the memory that a solve needs, or raise with what would fit instead."""
    layout, settings = layout_of(problems[0][0]), resolution._settings
    size = predicted_bytes(settings, layout, interior)
    if size <= limit:
        return size
    if estimates:
        looser = [2 * min(estimates)] if isfinite(min(estimates)) else []
    else:
        candidates = (10.0**-digits for digits in range(ceil(-log10(tol)) - 1, 1, -1))
        looser = [
            t for t in candidates if predicted_bytes(settings_of(first_plan(problems, t)), layout, interior) <= limit
        ]
    cures = (
        [f"tol={looser[0]:.0e} would fit."]
        if looser
        else ["No tolerance would fit: use a smaller cell or smoother shapes."]
    )
    if interior and predicted_bytes(settings, layout, False) <= limit:
        cures.insert(0, "With interior=False it would fit.")
    raise AccuracyError(
        f"tol={tol:g} needs about {unknowns_per_face(settings, layout):,} unknowns an interface and "
        f"{size / 1e9:.3g} GB, but memory_limit is {limit / 1e9:.3g} GB. {' '.join(cures)}"
    )
