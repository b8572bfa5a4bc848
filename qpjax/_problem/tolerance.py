"""The tolerance that a problem gets if none is given."""

from collections.abc import Iterable

from qpjax._problem.arrays import as_positive
from qpjax._problem.rims import has_metal_walls
from qpjax._problem.stack import Stack


def tolerance_for(tol: float | None, stacks: Iterable[Stack]) -> float:
    """Return `tol`, which is checked; or the default, which is looser the harder the shapes are."""
    if tol is not None:
        return as_positive(tol, "tol")
    return max((_default(stack) for stack in stacks if isinstance(stack, Stack)), default=1e-6)


def _default(stack: Stack) -> float:
    if all(part._is_simple for part in stack._patterning):
        return 1e-3 if stack._patterning else 1e-6
    return 0.1 if has_metal_walls(stack) else 1e-2
