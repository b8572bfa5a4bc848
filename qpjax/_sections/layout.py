"""What kind of thing each face and each layer of a stack is. It is static."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from qpjax._bie.potentials import Neighbours, neighbours_of
from qpjax._bie.settings import Settings
from qpjax._problem.stack import Stack
from qpjax._solver.physics import Physics, physics_of

_FLAT, _SECTION, _CUT = range(3)


@dataclass(frozen=True)
class Layout:
    """Layer j lies above face j.

    A curved *section* is one smooth face, or some faces and rods that are solved on panels. Outside the sections lie
    *slabs*, with a *joint* under each: a flat face, a section, or the cut through an incoherent layer.

    The slabs between two joints that are not flat form a *span*, which has two *ends*. Waves enter and leave the
    coherent part of the stack at *ports*: the top, the bottom, and the two sides of each cut. So an end is a side of a
    section or a port. Counted from the top, ends 2 j and 2 j + 1 bound span j.
    """

    faces: int
    sections: tuple[tuple[int, int], ...]  # the layers above and below each
    physics: Physics
    incoherent: tuple[int, ...] = ()
    crystals: tuple[int, ...] = ()
    solids: tuple[int, ...] = ()
    rods: tuple[int, ...] = ()  # the layer of each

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
    def is_curved(self) -> Bool[np.ndarray, " faces"]:
        """Whether each face is in a section."""
        return np.isin(np.arange(self.faces), [face for section in self.sections for face in range(*section)])

    @cached_property
    def curved(self) -> Int[np.ndarray, " curved"]:
        return np.flatnonzero(self.is_curved)

    @cached_property
    def flat(self) -> Int[np.ndarray, " flat"]:
        return np.flatnonzero(~self.is_curved)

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
    def crossings(self) -> Int[np.ndarray, " crossings"]:
        """The faces whose power is kept. Rods in a half-space add one, which takes that face together with the rods."""
        return np.array([0] * (0 in self.rods) + [*range(self.faces)] + [self.faces - 1] * (self.faces in self.rods))

    @cached_property
    def side_layers(self) -> Int[np.ndarray, " sides"]:
        """The layer of each side: above the first section, below it, and so on."""
        return np.minimum(np.array(self.sections, int).ravel(), self.layers - 1)

    @cached_property
    def _joints(self) -> Int[np.ndarray, "3 joints"]:
        """The layer above each joint, that below it, and its kind."""
        joints = [(face, face + 1, _FLAT) for face in self.flat] + [(*section, _SECTION) for section in self.sections]
        return np.array(sorted(joints + [(layer, layer, _CUT) for layer in self.incoherent])).T

    @cached_property
    def flat_joints(self) -> Int[np.ndarray, " flat"]:
        return np.flatnonzero(self._joints[2] == _FLAT)

    @cached_property
    def section_joints(self) -> Int[np.ndarray, " sections"]:
        return np.flatnonzero(self._joints[2] == _SECTION)

    @cached_property
    def cuts(self) -> Int[np.ndarray, " cuts"]:
        return np.flatnonzero(self._joints[2] == _CUT)

    @cached_property
    def slabs(self) -> Int[np.ndarray, " slabs"]:
        """The layer of each slab."""
        return np.append(self._joints[0], np.arange(self.faces, self.layers))

    @cached_property
    def breaks(self) -> Int[np.ndarray, " breaks"]:
        """The slabs under which a span ends."""
        return np.flatnonzero(self._joints[2] != _FLAT)

    @cached_property
    def end_slabs(self) -> Int[np.ndarray, " ends"]:
        last = len(self.slabs) - 1
        return np.array([0, *np.minimum(self.breaks[:, None] + [0, 1], last).ravel(), last])

    @cached_property
    def side_ends(self) -> Int[np.ndarray, " sides"]:
        return 1 + np.flatnonzero(np.isin(self.breaks, self.section_joints).repeat(2))

    @cached_property
    def port_ends(self) -> Int[np.ndarray, " ports"]:
        return np.setdiff1d(np.arange(len(self.end_slabs)), self.side_ends)

    @cached_property
    def port_layers(self) -> Int[np.ndarray, " ports"]:
        return self.slabs[self.end_slabs[self.port_ends]]

    def neighbours(self, settings: Settings) -> Neighbours:
        return neighbours_of(settings, self.side_layers.tolist())

    def turned_over(self) -> "Layout":
        kinds = (tuple(self.faces - j for j in kind[::-1]) for kind in (self.incoherent, self.crystals, self.solids))
        sections = tuple((self.faces - bottom, self.faces - top) for top, bottom in self.sections[::-1])
        return Layout(self.faces, sections, self.physics, *kinds, rods=tuple(self.faces - j for j in self.rods))  # type: ignore[misc]


def layout_of(stack: Stack, settings: Settings | None = None) -> Layout:
    """Return the layout. Each curved face is a section, unless the settings have panels."""
    physics, media, is_curved = physics_of(stack.is_optical, stack.backing), stack._media, stack._faces.is_curved
    sections = tuple((face, face + 1) for face in np.flatnonzero(is_curved).tolist())
    sections = settings.panels.sections if settings and settings.panels else sections
    rods = tuple(rod.layer for rod in stack.inclusions)
    return Layout(len(is_curved), sections, physics, stack.incoherent, media.crystals, media.solids, rods)
