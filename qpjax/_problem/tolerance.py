"""The tolerance that a problem gets if none is given."""

from collections.abc import Iterable

from qpjax._problem.arrays import as_positive
from qpjax._problem.stack import Stack


def tolerance_for(tol: float | None, stacks: Iterable[Stack]) -> float:
    """Return `tol`, which is checked; or the default, which is looser the harder the shapes are."""
    if tol is not None:
        return as_positive(tol, "tol")
    parts = (part for stack in stacks if isinstance(stack, Stack) for part in stack._patterning)
    return max((1e-3 if part._is_simple else 1e-2 for part in parts), default=1e-6)
