"""The numerical resolution of a solve."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
from jaxtyping import ArrayLike

from qpjax._numerics.trees import to_numpy
from qpjax._orders.modes import Order
from qpjax._problem.cuts import Cuts
from qpjax._problem.etch import Etch
from qpjax._problem.fourier import Orders
from qpjax._problem.rules import enforce
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solver.plan import Plan

Channels = frozenset[tuple[str, Order]]  # the side and the order of each that is open
Forms = tuple[tuple[int, Hashable], ...]  # the layer of each inclusion, and its form


class Structure(NamedTuple):
    """What problems must share to share a resolution."""

    orders: tuple[Orders, ...]
    layers: int
    corners: tuple[int, ...]  # of each face; none on a surface
    inclusions: Forms


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Resolution:
    """A static, hashable choice of every numerical setting. Get one from `choose_resolution`.

    It serves every problem with the same number of layers, the same `orders` on each surface, the same number of
    corners on each profile and the same forms of inclusion, and each resolution compiles once. Where a problem has
    drifted too far from those it was chosen for, the solution's `error_estimate` shows it.
    """

    _orders: tuple[Orders, ...]
    _plan: Plan
    _corners: tuple[int, ...] = ()
    _rods: Forms = ()
    # All that is kept of those it was chosen for, for a traced scattering matrix and a traced etch.
    _problems: Channels | None = field(default=None, compare=False)
    _cuts: Cuts | None = field(default=None, compare=False)
    # Where a design listens, each pole that is followed adds its error estimate, and the most that this may be.
    _poles: list[tuple[ArrayLike, ArrayLike]] | None = field(default=None, compare=False)

    @property
    def _structure(self) -> Structure:
        return Structure(self._orders, self._plan.layers, self._corners, self._rods)

    @property
    def modes(self) -> int:
        """The number of Rayleigh orders that a solution holds."""
        return len(self._plan.modes)

    @property
    def unknowns(self) -> int:
        """About how many complex numbers a solve finds."""
        return self._plan.cost().unknowns

    def refined(self) -> "Resolution":
        """Return the next resolution up: about one more digit, but a sixth of one for a pattern.

        A stack of flat interfaces has only one.
        """
        return replace(self, _plan=self._plan.refined())

    def _note(self, estimate: ArrayLike, most: ArrayLike = float("inf")) -> None:
        if self._poles is not None:
            self._poles.append((estimate, most))

    def __repr__(self) -> str:
        runs = self._plan.runs
        parts = [
            f"modes={self.modes}",
            *(run.describe() for run in runs),
            *[f"digits={self._plan.digits:.2g}"] * bool(runs),
        ]
        return f"Resolution({', '.join(parts)})"


def structure_of(stack: Stack) -> Structure:
    faces = stack._faces
    profiles = map(faces.profile, range(len(faces.orders)))
    corners = tuple(0 if profile is None else profile.points.shape[-2] for profile in profiles)
    inclusions = tuple((inclusion.layer, inclusion._form) for inclusion in stack.inclusions)
    return Structure(faces.orders, len(faces.orders) + (stack.backing is None), corners, inclusions)


def resolution_for(stack: Stack, plan: Plan) -> Resolution:
    orders, _, corners, inclusions = structure_of(stack)
    return Resolution(orders, plan, corners, inclusions)


def cut_for(stack: Stack | Etch, resolution: Resolution | None) -> Stack:
    """Return the stack. One that was etched under `jit` is cut as that of the resolution was."""
    return stack.cut(getattr(resolution, "_cuts", None)) if isinstance(stack, Etch) else stack


def require_fit(resolution: Resolution, stack: Stack, wave: PlaneWave) -> None:
    """Raise unless the resolution serves problems like this one."""
    if not isinstance(resolution, Resolution):
        raise ValueError(
            f"`resolution` must come from choose_resolution, but is {resolution!r}. For a tolerance, write tol=..."
        )
    given, chosen, plan = structure_of(stack), resolution._structure, resolution._plan
    if (len(given.orders), given.layers) != (len(chosen.orders), chosen.layers):
        raise ValueError(
            f"The resolution was chosen for {len(chosen.orders)} interface(s) and {chosen.layers} layers, but the "
            f"stack has {len(given.orders)} and {given.layers}. Call choose_resolution on this stack."
        )
    for what, has, had in (
        ("the interfaces' corners number", given.corners, chosen.corners),
        ("the inclusions' (layer, form) are", given.inclusions, chosen.inclusions),
    ):
        if has != had:
            raise ValueError(
                f"The resolution was chosen where {what} {list(had)}, but this stack has {list(has)}. Call "
                "choose_resolution on this stack."
            )
    if stack.incoherent and plan.runs and plan.work.excitations == 1:
        raise ValueError(
            "The resolution was chosen for a stack with no incoherent layer. Call choose_resolution on this one."
        )
    for face, (has, had) in enumerate(zip(given.orders, chosen.orders)):
        if set(has) != set(had):
            raise ValueError(
                f"The resolution was chosen for other `orders` on interface {face}: they differ in "
                f"{sorted(set(has) ^ set(had))[:4]}. Call choose_resolution on this stack."
            )
    if plan.lacks_polarization and not stack.is_optical:
        raise ValueError(
            "The resolution was chosen for light in one polarisation. Call choose_resolution on this stack."
        )
    enforce(plan.rules(to_numpy(stack), wave))
