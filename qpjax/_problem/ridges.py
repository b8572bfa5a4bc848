"""What a stack with profiles or rods must be like, whatever its values."""

import reprlib
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Float

from qpjax._problem.arrays import as_list
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.media import Media, Optical
from qpjax._problem.outlines import Shapes
from qpjax._problem.profile import MOST_CORNERS


def as_inclusions(
    given: Iterable[Inclusion] | None, media: Media, incoherent: tuple[int, ...]
) -> tuple[Inclusion, ...]:
    rods, layers = [] if given is None else as_list(given, "inclusions", "Inclusions"), len(media.densities)
    for j, rod in enumerate(rods):
        if not isinstance(rod, Inclusion):
            raise ValueError(f"inclusions[{j}] is {reprlib.repr(rod)}, not an Inclusion.")
        if (rod.points is not None and rod.points.ndim > 2) or (rod.circle is not None and rod.circle.ndim > 1):
            raise ValueError(f"inclusions[{j}] is a batch. Build the stack inside jax.vmap or jax.lax.map.")
        place = f"Inclusion {j} is in layer {rod.layer}"
        if rod.layer >= layers:
            raise ValueError(f"{place}, but the layers are 0 to {layers - 1}, from the top.")
        if rod.layer in media.crystals + media.solids:
            raise ValueError(f"{place}, which is a crystal or a solid. Rods need an isotropic medium or a fluid.")
        if rod.layer in incoherent:
            raise ValueError(
                f"{place}, which is incoherent. Part a thin layer from it with a flat face, and put the rod there."
            )
        if isinstance(media, Optical) and rod.density is not None:
            raise ValueError(f"Inclusion {j} has a density, which means nothing to light. Leave it out.")
        if isinstance(rod.medium, Material) and not isinstance(media, Optical):
            raise ValueError(
                f"Inclusion {j} is of a Material, which is for light. Give an entry like those of `{media.listed}`."
            )
    return tuple(rods)


def require_ridges(shapes: Shapes, period: Float[Array, "..."]) -> None:
    """Raise unless the cell is a rectangle with a side along y, and the corners are within the limit."""
    if np.ndim(period) == 2:
        first = shapes.name((*shapes.faces.has_profile, True).index(True)).capitalize()
        raise ValueError(f"{first} runs straight along y, so `period` must be one number, or (dx, dy).")
    count = sum(len(corners) for corners in map(shapes.corners, range(shapes.outlines)) if corners is not None)
    if count > MOST_CORNERS:
        raise ValueError(f"The stack has {count:,} corners, and the limit is {MOST_CORNERS:,}. Keep fewer.")
