"""The public solve, and the choice of its resolution."""

from collections.abc import Sequence
from functools import partial

from qpjax._answer import answer
from qpjax._fields.refine import Refiner
from qpjax._problem.arrays import to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution, require_fit
from qpjax._search import Problems, meet_tolerance
from qpjax._solution import Solution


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
        solution = meet_tolerance([(stack, wave)], tol, bool(interior), memory_limit, keep=True)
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
    return meet_tolerance(_paired(stack, wave), tol, bool(interior), memory_limit, keep=False).resolution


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
