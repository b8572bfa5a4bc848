"""The stages of a design run, from a coarse tolerance to a fine one."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpjax._accuracy.policy import policy_for
from qpjax._problem.arrays import as_count
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for


class Schedule(NamedTuple):
    tolerances: list[float]
    ends: list[int]  # the step, counted from the start of the run, at which each stage ends at the latest


def schedule_of(tol: float | Sequence[float] | None, steps: int | Sequence[int], stacks: Sequence[Stack]) -> Schedule:
    tolerances = [policy_for(tolerance_for(one, stacks)).tol for one in (tol if np.iterable(tol) else [tol])]  # type: ignore[union-attr]
    if not tolerances or any(fine >= coarse for coarse, fine in itertools.pairwise(tolerances)):
        raise ValueError(f"`tol` is {tol!r}. Give one tolerance, or a list from coarse to fine such as [1e-2, 1e-4].")
    if not np.iterable(steps):
        total = as_count(steps, "steps")
        return Schedule(tolerances, [total * (j + 1) // len(tolerances) for j in range(len(tolerances))])
    counts = [as_count(count, "steps") for count in steps]
    if len(counts) != len(tolerances):
        raise ValueError(
            f"`steps` has {len(counts)} entries for {len(tolerances)} tolerance(s). Give one for each, or one total."
        )
    return Schedule(tolerances, list(itertools.accumulate(counts)))
