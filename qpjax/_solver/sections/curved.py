"""What is asked of the curved sections of a stack, and what they give back."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.programs import Effort, program
from qpjax._solver.model import Model
from qpjax._solver.sections.joining import Excitation, Traces

ROUNDING = np.float64(2e-15)  # by which the coarser solve's flat layers are changed
EXACT = np.float64(0)

Start = tuple[Complex[Array | np.ndarray, "..."], ...]  # the `unknowns` of a like problem, for each excitation


class Task(NamedTuple):
    """A solve for each excitation, and then one that is a step coarser in every respect, for a mixture of them."""

    model: Model
    excitations: tuple[Excitation, ...]
    mixture: Complex[Array, " excitations"]
    coarser_modes: Bool[Array, " modes"]


class Scattering(NamedTuple):
    """The answer to one excitation."""

    amplitudes: Complex[Array, "2 parts modes"]  # through the top and the bottom, at the heights of `exits_of`
    traces: Traces
    unknowns: Complex[Array, "..."]  # scaled to about the size of the field
    residual: Float[Array, ""]
    steps: Int[Array, ""]


class Answers(NamedTuple):
    fine: list[Scattering]
    coarse: Scattering


class Sections(Protocol):
    """One kind of curved section: a function that solves all those of a stack together."""

    def __call__(self, task: Task, start: Start, is_streamed: bool) -> Answers:
        """`start` may save work. If `is_streamed`, only the last face's traces need be right."""


@program(Effort.LOW)
def mixed(mixture: Complex[Array, " excitations"], columns: list[PyTree]) -> PyTree:
    """Return the weighted sum of arrays, or of like trees of them."""
    return jax.tree.map(lambda *leaves: sum(weight * leaf for weight, leaf in zip(mixture, leaves)), *columns)
