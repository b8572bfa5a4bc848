"""What kind of thing each face and each layer of a stack is. It is static."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from qpjax._orders.physics import Physics, physics_of
from qpjax._problem.stack import Stack

_FLAT, _SECTION, _CUT = range(3)

Sections = tuple[tuple[int, int], ...]  # the layers above and below each


@dataclass(frozen=True)
class Layout:
    """Layer j lies above face j.

    A *section* is a part of the stack that couples the orders, between a top and a bottom *side*. Outside them lie
    *slabs*, with a *joint* under each: a flat face, a section, or the cut through an incoherent layer.

    The slabs between two joints that are not flat form a *span*, which has two *ends*. Waves enter and leave the
    coherent part of the stack at *ports*: the top, the bottom, and the two sides of each cut. So an end is a side of a
    section or a port. Counted from the top, ends 2 j and 2 j + 1 bound span j.
    """

    faces: int
    runs: tuple[Sections, ...]  # the sections of each kind
    physics: Physics
    incoherent: tuple[int, ...] = ()
    crystals: tuple[int, ...] = ()
    solids: tuple[int, ...] = ()
    inclusions: tuple[int, ...] = ()  # the layer of each
    channels: int = 1  # orders that may be open in an incoherent layer

    @cached_property
    def sections(self) -> Sections:
        return tuple(sorted(section for run in self.runs for section in run))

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
        return np.array(
            [0] * (0 in self.inclusions) + [*range(self.faces)] + [self.faces - 1] * (self.faces in self.inclusions)
        )

    @cached_property
    def side_layers(self) -> Int[np.ndarray, " sides"]:
        """The layer of each side: above the first section, below it, and so on."""
        return np.minimum(np.array(self.sections, int).ravel(), self.layers - 1)

    @cached_property
    def _joints(self) -> Int[np.ndarray, "3 joints"]:
        """The layer above each joint, that below it, and its kind."""
        joints = [(face, face + 1, _FLAT) for face in self.flat] + [(*section, _SECTION) for section in self.sections]
        return np.array(sorted(joints + [(layer, layer, _CUT) for layer in self.incoherent])).T

    @property
    def joints(self) -> int:
        return self._joints.shape[1]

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

    @cached_property
    def side_order(self) -> Int[np.ndarray, " sides"]:
        """What puts the sides of one run after another into their order from the top."""
        return np.argsort(np.concatenate([np.zeros(0, int), *(Run(self, j).sides for j in range(len(self.runs)))]))

    def turned_over(self) -> "Layout":
        flipped = lambda layers: tuple(self.faces - j for j in layers)
        return replace(
            self,
            runs=tuple(turned_sections(run, self.faces) for run in self.runs),
            incoherent=flipped(self.incoherent[::-1]),
            crystals=flipped(self.crystals[::-1]),
            solids=flipped(self.solids[::-1]),
            inclusions=flipped(self.inclusions),
        )


def turned_sections(sections: Sections, faces: int) -> Sections:
    return tuple((faces - bottom, faces - top) for top, bottom in sections[::-1])


@dataclass(frozen=True)
class Run:
    """The sections of one kind, which are solved together, and their places in a layout."""

    layout: Layout
    index: int

    @property
    def sections(self) -> Sections:
        return self.layout.runs[self.index]

    @cached_property
    def sides(self) -> Int[np.ndarray, " sides"]:
        """Its sides, among those of all sections."""
        return np.flatnonzero(np.repeat([section in self.sections for section in self.layout.sections], 2))

    @property
    def ends(self) -> Int[np.ndarray, " sides"]:
        return self.layout.side_ends[self.sides]

    @property
    def layers(self) -> Int[np.ndarray, " sides"]:
        return self.layout.side_layers[self.sides]

    @property
    def slabs(self) -> Int[np.ndarray, " sides"]:
        """The slab that each side faces. Under a wall it is one past the last."""
        return self.joints.repeat(2) + np.arange(len(self.sides)) % 2

    @property
    def joints(self) -> Int[np.ndarray, " sections"]:
        return self.layout.section_joints[self.sides[::2] // 2]

    @property
    def sees_own(self) -> Bool[np.ndarray, " sides"]:
        """Whether the other end of each side's span is of this run too."""
        return np.isin(self.ends ^ 1, self.ends)


def layout_of(stack: Stack, runs: tuple[Sections, ...] = (), channels: int = 1) -> Layout:
    return Layout(
        faces=len(stack._faces.orders),
        runs=runs,
        physics=physics_of(stack.is_optical, stack.backing),
        incoherent=stack.incoherent,
        crystals=stack._media.crystals,
        solids=stack._media.solids,
        inclusions=tuple(inclusion.layer for inclusion in stack._filled),
        channels=channels,
    )
