"""The numerical resolution of a solve."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import jax

from qpjax._accuracy.plan import Plan, settings_of
from qpjax._bie.mesh import mesh_of
from qpjax._bie.settings import Settings
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Resolution:
    """A static, hashable choice of every numerical setting. Get one from `choose_resolution`.

    It serves every problem with the same number of layers and the same `orders` on each interface,
    and each resolution compiles once. Where a problem has drifted too far from those it was chosen
    for, the solution's `error_estimate` shows it.
    """

    _orders: tuple[tuple[tuple[int, int], ...], ...]
    _plan: Plan
    # The problems that it was chosen for, from which a traced scattering matrix takes its channels.
    _problems: tuple[tuple[Stack, PlaneWave], ...] = field(default=(), compare=False)

    @cached_property
    def _settings(self) -> Settings:
        return settings_of(self._plan)

    @property
    def modes(self) -> int:
        """The number of Fourier modes that carry the field on each interface."""
        return len(mesh_of(self._settings).modes)

    def refined(self) -> "Resolution":
        """Return the next resolution up: about one more digit. A stack of flat interfaces has only one."""
        return replace(self, _plan=self._plan.refined())

    def __repr__(self) -> str:
        if not self._plan.basis:
            return "Resolution(modes=1)"
        return f"Resolution(modes={self.modes}, grid={mesh_of(self._settings).counts}, digits={self._plan.digits})"


def structure_of(stack: Stack) -> tuple[tuple, int]:
    """Return what problems must share to share a resolution: their faces' orders and their number of layers."""
    return stack._faces.orders, len(stack._faces.orders) + (stack.backing is None)


def require_fit(resolution: Resolution, stack: Stack) -> None:
    """Raise unless the resolution serves stacks like this one."""
    if not isinstance(resolution, Resolution):
        raise ValueError(
            f"`resolution` must come from choose_resolution, but is {resolution!r}. For a tolerance, write tol=..."
        )
    (orders, layers), chosen = structure_of(stack), len(resolution._plan.couplings)
    if (len(orders), layers) != (len(resolution._orders), chosen):
        raise ValueError(
            f"The resolution was chosen for {len(resolution._orders)} interface(s) and {chosen} layers, but the "
            f"stack has {len(orders)} and {layers}. Call choose_resolution on this stack."
        )
    if stack.incoherent and resolution._plan.basis and resolution._plan.workload.excitations == 1:
        raise ValueError(
            "The resolution was chosen for a stack with no incoherent layer. Call choose_resolution on this one."
        )
    for face, (has, had) in enumerate(zip(orders, resolution._orders)):
        if set(has) != set(had):
            raise ValueError(
                f"The resolution was chosen for other `orders` on interface {face}: they differ in "
                f"{sorted(set(has) ^ set(had))[:4]}. Call choose_resolution on this stack."
            )
