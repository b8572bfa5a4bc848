"""Notes of how far a problem had to be refined, so that a second run traces only the last resolution."""

import contextlib
from pathlib import Path

import jax

from qpjax._files.atomic import atomic_path
from qpjax._planning.choose import first_plan
from qpjax._planning.memory import free_bytes
from qpjax._planning.plan import MOST_DIGITS
from qpjax._problem.arrays import to_numpy
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution, structure_of
from qpjax._search import require_memory
from qpjax._solution import Solution
from qpjax._solve import solve
from qpjax._sweep.jobs import digest_of

_FOLDER = "refinements-1"  # in the compilation cache; the number is the version of the notes in it


def solve_remembering(stack: Stack, wave: PlaneWave, tol: float) -> Solution:
    """Return `solve(stack, wave, tol=tol)`. A note is only a hint: the error estimate still decides."""
    cache = getattr(jax.config, "jax_compilation_cache_dir", None)
    if not cache or "://" in cache:
        return solve(stack, wave, tol=tol)
    problem = to_numpy((stack, wave))
    note = Path(cache, _FOLDER, f"{digest_of(problem)}-{tol!r}")
    if steps := _noted_steps(note):
        resolution = _ladder(problem, tol)[steps]
        require_memory([problem], resolution, tol, True, free_bytes(), [])
        solution = solve(stack, wave, resolution)
        if float(solution.error_estimate) <= tol:
            return solution
    solution = solve(stack, wave, tol=tol)
    ladder = _ladder(problem, tol)
    if solution.resolution in ladder[1:] and solution.resolution != ladder[0]:
        with contextlib.suppress(OSError), atomic_path(note) as temporary:
            temporary.write_text(str(ladder.index(solution.resolution)))
    return solution


def _noted_steps(note: Path) -> int:
    try:
        return min(max(int(note.read_text()), 0), MOST_DIGITS)
    except (OSError, ValueError):
        return 0


def _ladder(problem: tuple[Stack, PlaneWave], tol: float) -> list[Resolution]:
    ladder = [Resolution(structure_of(problem[0])[0], first_plan([problem], tol))]
    for _ in range(MOST_DIGITS):
        ladder.append(ladder[-1].refined())
    return ladder
