"""What kind of thing each face and each layer of a stack is. It is static."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from qpjax._bie.potentials import Neighbours, neighbours_of
from qpjax._bie.settings import Settings
from qpjax._problem.stack import Stack
from qpjax._solver.physics import Physics, physics_of


@dataclass(frozen=True)
class Layout:
    """Layer j lies above face j.

    The flat layers between two curved faces form a *span*, which has two *ends*. Waves enter and leave the coherent
    part of the stack at *ports*: the top, the bottom, and two in each incoherent layer, which is cut into two *slabs*.
    So an end is a side of a curved face or a port. Counted from the top, ends 2 j and 2 j + 1 bound span j.
    """

    is_curved: tuple[bool, ...]
    physics: Physics
    incoherent: tuple[int, ...] = ()
    crystals: tuple[int, ...] = ()
    solids: tuple[int, ...] = ()

    @property
    def faces(self) -> int:
        return len(self.is_curved)

    @property
    def layers(self) -> int:
        return self.faces + (self.physics.backing is None)

    @property
    def coupled(self) -> tuple[int, ...]:
        """The layers that couple two kinds of wave."""
        return self.crystals + self.solids

    @property
    def has_plain_bottom(self) -> bool:
        """Whether each order that leaves at the bottom is one plane wave."""
        return self.faces not in self.coupled

    @cached_property
    def curved(self) -> Int[np.ndarray, " curved"]:
        return np.flatnonzero(self.is_curved)

    @cached_property
    def flat(self) -> Int[np.ndarray, " flat"]:
        return np.flatnonzero(~np.array(self.is_curved))

    @cached_property
    def beside(self) -> Int[np.ndarray, "faces 2"]:
        """The layers above and below each face. A wall has the same on both sides."""
        return np.minimum(np.arange(self.faces)[:, None] + [0, 1], self.layers - 1)

    @cached_property
    def is_wall(self) -> Bool[np.ndarray, " faces"]:
        return np.arange(self.faces) + 1 == self.layers

    @cached_property
    def is_half_space(self) -> Bool[np.ndarray, " layers"]:
        return np.isin(np.arange(self.layers), [0, self.faces])

    @cached_property
    def side_layers(self) -> Int[np.ndarray, " sides"]:
        """The layer of each side: above the first curved face, below it, and so on."""
        return self.beside[self.curved].ravel()

    @cached_property
    def slabs(self) -> Int[np.ndarray, " slabs"]:
        """The layer of each slab. A layer that is not cut is one slab."""
        return np.sort(np.array([*range(self.layers), *self.incoherent]))

    def slab_above(self, faces: Int[np.ndarray, " faces"]) -> Int[np.ndarray, " faces"]:
        return np.searchsorted(self.slabs, faces, side="right") - 1

    @cached_property
    def breaks(self) -> Int[np.ndarray, " breaks"]:
        """The slabs under which a span ends."""
        return np.sort(np.append(self.slab_above(self.curved), np.flatnonzero(np.diff(self.slabs) == 0)))

    @cached_property
    def end_slabs(self) -> Int[np.ndarray, " ends"]:
        last = len(self.slabs) - 1
        return np.array([0, *np.minimum(self.breaks[:, None] + [0, 1], last).ravel(), last])

    @cached_property
    def side_ends(self) -> Int[np.ndarray, " sides"]:
        return 1 + np.flatnonzero(np.isin(self.breaks, self.slab_above(self.curved)).repeat(2))

    @cached_property
    def port_ends(self) -> Int[np.ndarray, " ports"]:
        return np.setdiff1d(np.arange(len(self.end_slabs)), self.side_ends)

    @cached_property
    def port_layers(self) -> Int[np.ndarray, " ports"]:
        return self.slabs[self.end_slabs[self.port_ends]]

    def neighbours(self, settings: Settings) -> Neighbours:
        return neighbours_of(settings, self.side_layers.tolist())

    def turned_over(self) -> "Layout":
        layers = (tuple(self.faces - j for j in kind[::-1]) for kind in (self.incoherent, self.crystals, self.solids))
        return Layout(self.is_curved[::-1], self.physics, *layers)


def layout_of(stack: Stack) -> Layout:
    physics, media = physics_of(stack.is_optical, stack.backing), stack._media
    return Layout(stack._faces.is_curved, physics, stack.incoherent, media.crystals, media.solids)
