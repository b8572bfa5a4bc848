"""A problem as the solver sees it: on the working cell, in the solver's unit of length.

For a wave from below it is the mirror image in z = 0, so the wave always comes from the top.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from qpjax._orders.cell import Cell
from qpjax._orders.physics import Plane
from qpjax._sections.interface import Heights, Section
from qpjax._sections.layout import Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    layout: Layout = field(metadata={"static": True})
    mirror: int = field(metadata={"static": True})  # -1 for the mirror image, and else 1
    cell: Cell
    levels: Float[Array, " faces"]  # the mean height of each
    wavenumbers: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]  # relative to the top layer's; permittivities, for light
    inclusion_wavenumbers: Complex[Array, " inclusions"]
    inclusion_densities: Complex[Array, " inclusions"]
    tensors: Complex[Array, "crystals 3 3"]  # their permittivities, relative in the same way
    shear_wavenumbers: Complex[Array, " solids"]
    incident: Complex[Array, "parts polarizations"]  # at z = 0
    along: Float[Array, "2"]  # the direction of order zero
    last_z: Float[Array, ""]  # from which transmitted amplitudes are measured
    lowest_z: Float[Array, ""]  # that of the stack's own last interface, which is the first of its mirror image
    unit: Float[Array, ""]  # the solver's unit of length, in the user's
    sections: tuple[Section, ...] = ()  # one for each run
    sides: Heights | None = None  # of all sections, from the top

    @property
    def plane(self) -> Plane:
        return self.cell.plane

    @property
    def is_lossy(self) -> Bool[Array, " layers"]:
        is_lossy = _is_lossy(self.wavenumbers, self.densities)
        return is_lossy.at[np.array(self.layout.solids, int)].max(self.shear_wavenumbers.imag != 0)

    @property
    def absorbs(self) -> Bool[Array, " layers"]:
        """Whether each layer has an absorptance. That of a half-space is its inclusions'."""
        inner, layers = self.is_lossy & ~self.layout.is_half_space, np.array(self.layout.inclusions, int)
        return inner.at[layers].max(_is_lossy(self.inclusion_wavenumbers, self.inclusion_densities))

    @property
    def is_detuned(self) -> bool:
        return any(section.is_detuned for section in self.sections)

    def detuned(self, turn: Complex[ArrayLike, ""]) -> "Model":
        return replace(self, sections=tuple(section.detuned(turn) for section in self.sections))

    def by_side(self, parts: Sequence[PyTree], axis: int = 0) -> PyTree:
        """Return like trees from each run as one, with the sides in their order from the top."""
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis).take(self.layout.side_order, axis), *parts)

    def joint_heights(self, of_sides: Float[Array, "sides ..."] | None) -> Float[Array, "joints 2 ..."]:
        """Return the heights above and below each joint, given those of the sides."""
        layout, cuts, rest = self.layout, self.layout.cuts, () if of_sides is None else of_sides.shape[1:]
        planes = jnp.zeros((layout.joints, 2, *rest))
        planes = planes.at[layout.flat_joints].set(self.levels[layout.flat].reshape(-1, 1, *[1] * len(rest)))
        if of_sides is not None:
            planes = planes.at[layout.section_joints].set(of_sides.reshape(-1, 2, *rest))
        if not len(cuts):
            return planes
        return planes.at[cuts].set(jnp.stack([planes[cuts - 1, 1], planes[cuts + 1, 0]], axis=1))


def _is_lossy(wavenumbers: Complex[Array, " media"], densities: Complex[Array, " media"]) -> Bool[Array, " media"]:
    return (wavenumbers.real * wavenumbers.imag != 0) | (densities.imag != 0)
