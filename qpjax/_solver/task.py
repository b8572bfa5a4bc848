"""What is asked of the curved sections of a stack, and what they give back."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.programs import Effort, map_over, program
from qpjax._solver.model import Model
from qpjax._solver.sections.joining import Excitation, Traces

ROUNDING = np.float64(2e-15)  # by which the coarser solve's flat layers are changed
EXACT = np.float64(0)

Start = tuple[Complex[Array | np.ndarray, "..."], ...]  # the `unknowns` of a like problem, for each excitation


class Task(NamedTuple):
    """A solve for each excitation, and then one that is a step coarser in every respect, for a mixture of them.

    An excitation may be a batch, and its answer is then one too.
    """

    model: Model
    excitations: tuple[Excitation, ...]
    mixture: Complex[Array, " excitations"]
    coarser_modes: Bool[Array, " modes"]
    residual: Float[Array, ""]  # at which an iteration may stop


class Scattering(NamedTuple):
    """The answer to one excitation."""

    amplitudes: Complex[Array, "ports parts modes"]  # at the heights of `ports_of`
    traces: Traces
    unknowns: Complex[Array, "..."]  # scaled to about the size of the field
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    inside: PyTree = ()  # what fields need beside the traces; linear in the excitation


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


def for_each(
    solve: Callable[..., Scattering], shared: tuple[PyTree, ...], excitation: Excitation, *own: PyTree
) -> Scattering:
    """Return `solve(*shared, excitation, *own)`, for one excitation or for each of a batch."""
    return solve(*shared, excitation, *own) if excitation.ndim == 3 else map_over(solve, shared, (excitation, *own))
