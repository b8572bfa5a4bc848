"""The numerical resolution of a solve."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax

from qpjax._accuracy.plan import Plan, settings_of
from qpjax._bie.mesh import mesh_of
from qpjax._bie.settings import Settings
from qpjax._problem.corners import require_graph
from qpjax._problem.fourier import Orders
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave


class Structure(NamedTuple):
    """What problems must share to share a resolution."""

    orders: tuple[Orders, ...]
    layers: int
    corners: tuple[int, ...]  # of each face; none on a surface
    rods: tuple[tuple[int, int], ...]  # the layer of each, and its corners


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Resolution:
    """A static, hashable choice of every numerical setting. Get one from `choose_resolution`.

    It serves every problem with the same number of layers, the same `orders` on each surface and the same number of
    corners on each profile and rod, and each resolution compiles once. Where a problem has drifted too far from those
    it was chosen for, the solution's `error_estimate` shows it.
    """

    _orders: tuple[Orders, ...]
    _plan: Plan
    _corners: tuple[int, ...] = ()
    _rods: tuple[tuple[int, int], ...] = ()
    # The problems that it was chosen for, from which a traced scattering matrix takes its channels.
    _problems: tuple[tuple[Stack, PlaneWave], ...] = field(default=(), compare=False)

    @cached_property
    def _settings(self) -> Settings:
        return settings_of(self._plan)

    @property
    def modes(self) -> int:
        """The number of Fourier modes that carry the field on each interface; or, with corners, of nodes in all."""
        if panels := self._plan.panels:
            return len(panels.panels) * panels.nodes
        return len(mesh_of(self._settings).modes)

    def refined(self) -> "Resolution":
        """Return the next resolution up: about one more digit. A stack of flat interfaces has only one."""
        return replace(self, _plan=self._plan.refined())

    def __repr__(self) -> str:
        if not self._plan.basis:
            return "Resolution(modes=1)"
        if panels := self._plan.panels:
            return f"Resolution(panels={len(panels.panels)}, nodes={self.modes}, digits={self._plan.digits})"
        return f"Resolution(modes={self.modes}, grid={mesh_of(self._settings).counts}, digits={self._plan.digits})"


def structure_of(stack: Stack) -> Structure:
    faces = stack._faces
    count = lambda shape: 0 if shape is None or shape.points is None else shape.points.shape[-2]
    corners = tuple(count(faces.profile(face)) for face in range(len(faces.orders)))
    rods = tuple((rod.layer, count(rod)) for rod in stack.inclusions)
    return Structure(faces.orders, len(faces.orders) + (stack.backing is None), corners, rods)


def resolution_for(stack: Stack, plan: Plan) -> Resolution:
    structure = structure_of(stack)
    return Resolution(structure.orders, plan, structure.corners, structure.rods)


def require_fit(resolution: Resolution, stack: Stack) -> None:
    """Raise unless the resolution serves stacks like this one."""
    if not isinstance(resolution, Resolution):
        raise ValueError(
            f"`resolution` must come from choose_resolution, but is {resolution!r}. For a tolerance, write tol=..."
        )
    given = structure_of(stack)
    chosen = Structure(resolution._orders, len(resolution._plan.opaque), resolution._corners, resolution._rods)
    if (len(given.orders), given.layers) != (len(chosen.orders), chosen.layers):
        raise ValueError(
            f"The resolution was chosen for {len(chosen.orders)} interface(s) and {chosen.layers} layers, but the "
            f"stack has {len(given.orders)} and {given.layers}. Call choose_resolution on this stack."
        )
    for what, has, had in (
        ("the interfaces' corners", given[2], chosen[2]),
        ("the rods' (layer, corners)", given[3], chosen[3]),
    ):
        if has != had:
            raise ValueError(
                f"The resolution was chosen where {what} number {list(had)}, but this stack has {list(has)}. Call "
                "choose_resolution on this stack."
            )
    if stack.incoherent and resolution._plan.basis and resolution._plan.workload.excitations == 1:
        raise ValueError(
            "The resolution was chosen for a stack with no incoherent layer. Call choose_resolution on this one."
        )
    for face, (has, had) in enumerate(zip(given.orders, chosen.orders)):
        if set(has) != set(had):
            raise ValueError(
                f"The resolution was chosen for other `orders` on interface {face}: they differ in "
                f"{sorted(set(has) ^ set(had))[:4]}. Call choose_resolution on this stack."
            )
    if resolution._plan.panels:
        require_graph(stack, resolution._plan.panels.graph)
