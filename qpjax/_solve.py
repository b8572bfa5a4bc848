"""The public solve, and the search for a resolution that meets a tolerance."""

from collections.abc import Sequence
from functools import partial
from math import ceil, isfinite, log10

import jax

from qpjax._answer import answer
from qpjax._errors import AccuracyError
from qpjax._fields.refine import Refiner
from qpjax._planning.choose import first_plan
from qpjax._planning.memory import free_bytes, predicted_bytes, unknowns_per_face
from qpjax._planning.plan import settings_of
from qpjax._problem.arrays import as_real, is_traced, to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution, require_fit, structure_of
from qpjax._solution import Solution
from qpjax._system.model import layout_of

Problems = Sequence[tuple[Stack, PlaneWave]]

_LEAST_TOLERANCE = 1e-12
_MOST_TRIES = 6
_SMALL_SOLVE = 1e9  # bytes; a larger trial keeps no interior, though it then shares no compilation with the solve


def solve(
    stack: Stack,
    wave: PlaneWave,
    resolution: Resolution | None = None,
    *,
    tol: float = 1e-6,
    interior: bool = True,
    memory_limit: float | None = None,
) -> Solution:
    """Return the waves that scatter from a stack.

    Args:
        stack, wave: the problem.
        resolution: from `choose_resolution`. With one, `solve` is pure, works under every JAX
            transformation, and ignores `tol` and `memory_limit`. Traced input needs one.
        tol: without a resolution, the most that any open order's amplitude may be off, for an
            incident wave of unit amplitude.
        interior: if false, only the outgoing waves are kept. A forward solve's memory then does not
            grow with the layers, but there are no fields and no absorptance.
        memory_limit: in bytes; by default, what the machine has free.

    Raises:
        ValueError: for an impossible problem. If it is traced, `valid` is false instead.
        AccuracyError: if `tol` cannot be met, or not within `memory_limit`.
    """
    if resolution is None:
        solution = _meet_tolerance([(stack, wave)], tol, bool(interior), memory_limit, keep=True)
        return solution._replace(_refiner=Refiner(partial(solve, *to_numpy((stack, wave))), float(tol), memory_limit))
    require_valid(stack, wave)
    require_fit(resolution, stack)
    return answer(stack, wave, resolution, bool(interior))


def choose_resolution(
    stack: Stack | Sequence[Stack],
    wave: PlaneWave | Sequence[PlaneWave],
    *,
    tol: float = 1e-6,
    interior: bool = True,
    memory_limit: float | None = None,
) -> Resolution:
    """Return a resolution that meets `tol`, as a trial solve has shown.

    Given lists of stacks and waves, in pairs, it meets `tol` on each; a lone stack or wave goes
    with every entry of the other list. The stacks must share their layer count and `orders`.
    `interior` says which kind of solve `memory_limit` must cover. The rest is as for `solve`.
    """
    return _meet_tolerance(_paired(stack, wave), tol, bool(interior), memory_limit, keep=False).resolution


def _paired(stacks: Stack | Sequence[Stack], waves: PlaneWave | Sequence[PlaneWave]) -> Problems:
    lists = [list(item) if isinstance(item, list | tuple) else None for item in (stacks, waves)]
    sizes = {len(items) for items in lists if items is not None} or {1}
    if len(sizes) > 1 or 0 in sizes:
        counts = " and ".join(str(1 if items is None else len(items)) for items in lists)
        raise ValueError(
            f"The lists of stacks and waves have {counts} entries. Give one wave for each stack, and at least one."
        )
    size = sizes.pop()
    return list(zip(*(items or [item] * size for items, item in zip(lists, (stacks, waves)))))


def _positive(value: float, name: str) -> float:
    if is_traced(value) or not float(as_real(value, name, 0)) > 0:
        raise ValueError(f"`{name}` must be a positive number that is not traced, but is {value}.")
    return float(value)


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


def _meet_tolerance(problems: Problems, tol: float, interior: bool, memory_limit: float | None, keep: bool) -> Solution:
    """Return the first problem's solution, at a resolution whose estimate meets `tol` on all of them."""
    tol = _positive(tol, "tol")
    limit = free_bytes() if memory_limit is None else _positive(memory_limit, "memory_limit")
    _require_plannable(problems)
    if tol < _LEAST_TOLERANCE:
        raise AccuracyError(f"tol={tol:g} is below what 64-bit numbers allow. Use {_LEAST_TOLERANCE:g} or more.")
    problems = to_numpy(list(problems))
    with jax.core.eval_context():  # concrete input stays concrete, even inside a function that is being traced
        resolution = Resolution(structure_of(problems[0][0])[0], first_plan(problems, tol))
        estimates: list[float] = []
        while True:
            size = _require_memory(problems, resolution, tol, interior, limit, estimates)
            kept = interior and (keep or size < _SMALL_SOLVE)
            first = answer(*problems[0], resolution, kept)
            rest = (answer(*problem, resolution, kept).error_estimate for problem in problems[1:])
            estimates.append(max(map(float, [first.error_estimate, *rest])))
            if estimates[-1] <= tol:
                return first
            resolution = _next_resolution(resolution, tol, estimates)


def _next_resolution(resolution: Resolution, tol: float, estimates: list[float]) -> Resolution:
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


def _require_memory(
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
