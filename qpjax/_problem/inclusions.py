"""What a stack with profiles, rods, pillars or patterns must be like, whatever its values."""

import reprlib
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Float

from qpjax._problem.arrays import as_list
from qpjax._problem.faces import Faces
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.media import Media, Optical
from qpjax._problem.outlines import Shapes
from qpjax._problem.pillar import Pattern, Patterning, Pillar
from qpjax._problem.profile import MOST_CORNERS


def as_inclusions(
    given: Iterable[Inclusion | Patterning] | None, media: Media, faces: Faces, incoherent: tuple[int, ...]
) -> tuple[Inclusion | Patterning, ...]:
    parts, layers = [] if given is None else as_list(given, "inclusions", "Inclusions"), len(media.densities)
    for j, part in enumerate(parts):
        if not isinstance(part, Inclusion | Pillar | Pattern):
            raise ValueError(f"inclusions[{j}] is {reprlib.repr(part)}, not an Inclusion, a Pillar or a Pattern.")
        if _is_batch(part):
            raise ValueError(f"inclusions[{j}] is a batch. Build the stack inside jax.vmap or jax.lax.map.")
        place, name = (
            f"Inclusion {j} is in layer {part.layer}",
            "rod" if isinstance(part, Inclusion) else type(part).__name__.lower(),
        )
        if part.layer >= layers:
            raise ValueError(f"{place}, but the layers are 0 to {layers - 1}, from the top.")
        if part.layer in media.crystals + media.solids:
            raise ValueError(f"{place}, which is a crystal or a solid. A {name} needs an isotropic medium or a fluid.")
        if part.layer in incoherent:
            raise ValueError(
                f"{place}, which is incoherent. Part a thin layer from it with a flat face, and put the {name} there."
            )
        if isinstance(part, Inclusion):
            _require_rod_medium(j, part, media)
        else:
            _require_patterned_layer(f"Inclusion {j} is a {name}", part.layer, media, faces)
    for layer in {part.layer for part in parts}:
        _require_one_kind(layer, [part for part in parts if part.layer == layer])
    return tuple(parts)


def _is_batch(part: Inclusion | Patterning) -> bool:
    if isinstance(part, Inclusion):
        return (part.points is not None and part.points.ndim > 2) or (part.circle is not None and part.circle.ndim > 1)
    return np.ndim(part.angle_deg) > 0 if isinstance(part, Pillar) else part.fill.ndim > 2


def _require_rod_medium(index: int, rod: Inclusion, media: Media) -> None:
    if rod._wall and (rod._wall == "pec") != isinstance(media, Optical):
        raise ValueError(f'Inclusion {index} is "{rod._wall}". Use "pec" for light, and "rigid" or "soft" for sound.')
    if isinstance(media, Optical) and rod.density is not None:
        raise ValueError(f"Inclusion {index} has a density, which means nothing to light. Leave it out.")
    if isinstance(rod.medium, Material) and not isinstance(media, Optical):
        raise ValueError(
            f"Inclusion {index} is of a Material, which is for light. Give an entry like those of `{media.listed}`."
        )


def _require_patterned_layer(what: str, layer: int, media: Media, faces: Faces) -> None:
    if not isinstance(media, Optical):
        raise ValueError(f"{what}, which is for light. Use Stack.optical; or for sound, rods or a Surface.")
    if layer in (0, len(faces.orders)):
        raise ValueError(
            f"{what} in layer {layer}, which is a half-space. It must span a layer between two flat faces: add a "
            "Surface.flat, and repeat the half-space's index for the new layer."
        )
    for face in (layer - 1, layer):
        if faces.is_curved[face]:
            raise ValueError(
                f"{what} in layer {layer}, whose interface {face} is not flat. Use Surface.flat there, or put another "
                "layer between the two."
            )


def _require_one_kind(layer: int, parts: list[Inclusion | Patterning]) -> None:
    if len(kinds := sorted({type(part).__name__ for part in parts})) > 1:
        raise ValueError(f"Layer {layer} holds both {kinds[0]}s and {kinds[1]}s. Give each kind a layer of its own.")
    if len({part.fill.shape for part in parts if isinstance(part, Pattern)}) > 1:
        raise ValueError(f"The patterns of layer {layer} differ in shape. Give them the same pixels.")


def require_ridges(shapes: Shapes, period: Float[Array, "..."]) -> None:
    """Raise unless the cell is a rectangle with a side along y, and the corners are within the limit."""
    if np.ndim(period) == 2:
        first = shapes.name((*shapes.faces.has_profile, True).index(True)).capitalize()
        raise ValueError(f"{first} runs straight along y, so `period` must be one number, or (dx, dy).")
    count = sum(len(corners) for corners in map(shapes.corners, range(shapes.outlines)) if corners is not None)
    if count > MOST_CORNERS:
        raise ValueError(f"The stack has {count:,} corners, and the limit is {MOST_CORNERS:,}. Keep fewer.")
