"""The record of how a measured surface was prepared."""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike


@dataclasses.dataclass(frozen=True)
class Report:
    """What `from_file` read, and what it changed. Lengths are in `unit`. Print it."""

    period: float | tuple[float, float] | None  # for the stack; None if the file gives no lateral size
    unit: str
    samples: tuple[int, int]  # in one period
    filled: int  # missing points that were interpolated
    changes: dict[str, float]  # the largest change in height by each step, in the order taken
    notes: tuple[str, ...]

    def _with_change(self, step: str, size: ArrayLike) -> "Report":
        return dataclasses.replace(self, changes=self.changes | {step: float(np.asarray(size))})

    def __str__(self) -> str:
        period = "not stated"
        if self.period is not None:
            period = " x ".join(f"{length:.6g}" for length in np.ravel(self.period)) + f" {self.unit}"
        lines = [f"period {period}, from {self.samples[0]} x {self.samples[1]} samples", *self.notes]
        if self.filled:
            lines.append(f"{self.filled} missing points interpolated")
        lines += [f"{step} moved heights by up to {size:.3g} {self.unit}" for step, size in self.changes.items()]
        return "\n".join(lines)
