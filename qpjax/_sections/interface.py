"""What the solver asks of a kind of section.

A `RunPlan` is static: it fixes every shape for the sections of its kind in a stack. With a problem it builds a `Run` of
them as a `Section`, which is a pytree. That gives an `Operator`, whose equations one driver solves with all the others.

At each side, each order has a wave that *leaves* the section and one that *arrives*. A kind chooses what these are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.programs import Effort
from qpjax._orders.cell import Cell
from qpjax._orders.modes import Modes
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.layout import Run, Sections
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall, is_under

if TYPE_CHECKING:
    from qpjax._sections.model import Model

SideWaves = Complex[Array, "sides parts modes"]
Links = Complex[Array, "sides 2 parts parts modes"]  # what returns to a side from itself, and from the next of its run
Traces = Complex[Array, "faces parts 2 modes"]  # the value and the flux


MOST_DIGITS = 14


def returned(links: Links, leaving: SideWaves) -> SideWaves:
    """Return the waves that arrive at a run's sides through the flat layers, for those that leave them."""
    sides = np.arange(len(leaving))
    is_inner, facing = (sides > 0) & (sides < sides[-1]), np.clip(((sides + 1) ^ 1) - 1, 0, sides[-1])
    return (links * jnp.stack([leaving, leaving[facing] * is_inner[:, None, None]], axis=1)[:, :, None]).sum(
        axis=(1, 3)
    )


def as_matrices(
    linear: Callable[[Array], Array], shape: tuple[int, int], modes: int
) -> Complex[Array, "modes size size"]:
    """Return the matrices of a map of waves of this shape, which acts on each order by itself."""
    units = jnp.eye(np.prod(shape), dtype=complex).reshape(-1, *shape, 1) * jnp.ones(modes)
    return jax.vmap(linear)(units).reshape(len(units), len(units), -1).T


class Work(NamedTuple):
    """What the cost depends on, beside the plan."""

    parts: int  # of the field
    excitations: int = 1  # that share the equations, beside a second polarisation


class Cost(NamedTuple):
    """Times are those of two cores of a server's CPU."""

    unknowns: int
    seconds: float  # for one incident wave, without the estimate of its error
    bytes: float  # a bound, in practice, on the arrays that a forward solve holds at once
    compiling: float  # seconds
    streamed_bytes: float = np.inf  # the same bound for `Section.streamed`


class Heights(NamedTuple):
    """Where a run's sides lie."""

    waves: Float[Array, "sides modes"]  # from which each order's waves are measured
    near: Float[Array, " sides"]  # how far the side reaches into the slab that it faces
    far: Float[Array, " sides"]  # and how far that slab reaches into the section


class States(NamedTuple):
    """U and V of the waves that leave each side, and on the same first axis those of the waves that arrive."""

    u: Complex[Array, "2 sides modes parts parts"]
    v: Complex[Array, "2 sides modes parts parts"]
    is_linked: Bool[Array, " sides"]  # false where the run joins two of its sides by itself


class Response(NamedTuple):
    """What an operator gives beside its rows. It is linear in the unknowns and in the waves that come in."""

    leaving: SideWaves
    inside: PyTree  # all that the section's field and power are made of


class Preconditioner(Protocol):
    def apply(self, rows: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """Return the unknowns that would roughly give these rows."""


class Operator(ABC):
    """A run's equations. It is a pytree. The coarser one has the same shapes, so it compiles nothing."""

    @property
    def effort(self) -> Effort:
        """That its iteration repays."""
        return Effort.FULL

    @property
    @abstractmethod
    def section(self) -> "Section": ...

    @property
    @abstractmethod
    def is_used(self) -> Bool[Array, "..."]:
        """Which unknowns take part. It broadcasts against them."""

    @abstractmethod
    def preconditioner(self, links: Links, finer: Preconditioner | None) -> Preconditioner:
        """Return a preconditioner, by stages alone. The coarser operator is offered that of the finer."""

    @abstractmethod
    def prepared(self, links: Links) -> Self:
        """Return the operator after any work that an iteration does once."""

    @abstractmethod
    def residual(self, links: Links, x: Complex[Array, "..."], incoming: SideWaves) -> tuple[Array, Response]:
        """Return the rows, shaped like the unknowns. `incoming` is what arrives from the ports and from other runs."""

    @abstractmethod
    def crossings(self, inside: PyTree) -> Complex[Array, "crossings parts 2 terms"]:
        """Return values and fluxes whose products sum to the run's share of the power through each crossing."""


class Section(ABC):
    """The sections of one run, in the solver's unit of length. It is a pytree."""

    run: Run

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the unknowns, which are scaled to about the size of the field."""

    @property
    @abstractmethod
    def vectors(self) -> int:
        """In the basis of GMRES."""

    @property
    def safety(self) -> float:
        """The error over the difference from the coarser solve, at most."""
        return 2.0

    @property
    def is_detuned(self) -> bool:
        """Whether the equations are singular though the answer is not, which is then the mean over a circle."""
        return False

    def detuned(self, turn: Complex[ArrayLike, ""]) -> Self:
        """Return the section at a point of that circle, whose size is about 1."""
        return self

    @abstractmethod
    def heights(self, cell: Cell) -> Heights: ...

    @abstractmethod
    def states(self, model: "Model") -> States: ...

    @abstractmethod
    def operator(self, is_coarse: bool) -> Operator:
        """Return the equations, or those that are a step coarser in every respect, by stages alone."""

    def streamed(
        self, links: Links, is_coarse: bool, excitations: tuple[Complex[Array, "ports parts modes"], ...]
    ) -> list[tuple[SideWaves, Traces]]:
        """Return what leaves the outer sides and crosses the last face, in little memory, if `Cost` offers that."""
        raise NotImplementedError

    @abstractmethod
    def outer_ring(self, cell: Cell) -> Bool[Array, " modes"]:
        """Return the modes that the coarser operator lacks."""

    @abstractmethod
    def unresolved(self) -> Float[Array, ""]:
        """Return the error that both operators share. It is large if the problem is not like those planned for."""

    @abstractmethod
    def roughness(self, inside: PyTree) -> Float[Array, ""]:
        """Return the share of a solution's energy that lies in its last terms, which is near its amplitudes' error."""

    def readings(self, inside: PyTree, fading: Float[Array, " modes"], is_coarse: bool) -> Complex[Array, "places ..."]:
        """Return samples of the field, in which poles are sought: analytic in the frequency, and alike in both solves.

        `fading` weighs the Rayleigh orders. With no samples, a mode that lies deep in a stack may be missed.
        """
        return jnp.zeros((0, 1), complex)

    def depths(self, cell: Cell, points: Float[Array, "points 3"]) -> Int[Array, " points"]:
        """Return how many of the run's sides lie above each point."""
        return is_under(points, points[:, 2:] - self.heights(cell).near).sum(axis=1)

    @abstractmethod
    def planes(self, model: "Model", inside: PyTree) -> Traces | None:
        """Return the traces on the sides, if they are planes. The flat layers then give the field that these send."""

    @abstractmethod
    def field(self, plan: Any, model: "Model", inside: PyTree, query: Query, quantity: Quantity) -> Share:
        """Return the run's share of a field, by stages alone."""

    @abstractmethod
    def field_error(self, plan: Any, probe: Probe) -> Shortfall:
        """Return how far a concrete solution's field may be off."""


class RunPlan(ABC):
    """A few numbers that describe a class of problems, and so fix a discretisation. It is hashable."""

    gain: ClassVar[float] = 1.0  # digits, in one refinement
    has_false_poles: ClassVar[bool] = True  # as Green's identity has. Equations in the volume have only the true ones.

    @property
    @abstractmethod
    def sections(self) -> Sections: ...

    @property
    @abstractmethod
    def orders(self) -> Modes:
        """The orders that the run exchanges with the rest of the stack."""

    @property
    @abstractmethod
    def residual(self) -> float:
        """At which GMRES may stop."""

    @property
    def lacks_polarization(self) -> str:
        """Why only the wave's own polarisation can be solved, if that is so."""
        return ""

    @property
    def out_of_reach(self) -> str:
        """Why the plan must not be run, however much memory there is, if that is so."""
        return ""

    @abstractmethod
    def cost(self, work: Work) -> Cost: ...

    @abstractmethod
    def refined(self) -> Self:
        """Return the next plan up."""

    @abstractmethod
    def refined_for_field(self, shortfall: Shortfall) -> Self: ...

    @abstractmethod
    def serves(self, other: Self) -> bool:
        """Return whether this plan is worth a try on the problems that another was made for."""

    def for_excitations(self, count: int) -> Self:
        """Return the same discretisation, with the preconditioner that suits so many waves."""
        return self

    def rules(self, stack: Stack, wave: PlaneWave) -> Iterator[Rule]:
        """Yield what the plan takes for granted of a problem's values."""
        yield from ()

    @abstractmethod
    def build(self, run: Run, model: "Model", stack: Stack) -> Section:
        """Return the sections. The model has none yet, and may be the stack's mirror image."""

    @abstractmethod
    def describe(self) -> str: ...
