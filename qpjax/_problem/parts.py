"""A stack's *parts* from the top down: the inclusions of layer 0, face 0, the inclusions of layer 1, and so on."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics import fourier
from qpjax._numerics.trees import namespace
from qpjax._problem.faces import Faces
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.pillar import Patterning
from qpjax._problem.rules import Rule

_SAMPLES_PER_WAVE = 64
_MOST_SAMPLES = 512  # along each lattice vector of a doubly periodic face


def face_extents(faces: Faces) -> Float[Array, "2 faces"]:
    """Return the highest and the lowest point of each face. It takes NumPy or JAX arrays."""
    (orders, mean, coefficients), xp = faces.harmonics, namespace(faces)
    counts = np.maximum(_SAMPLES_PER_WAVE * abs(orders).max(axis=0, initial=0), 1)
    counts = np.minimum(counts, _MOST_SAMPLES) if counts.min() > 1 else counts
    reliefs = fourier.sample(orders, coefficients, *fourier.grid(counts))
    high, low = mean + reliefs.max(axis=(1, 2)), mean + reliefs.min(axis=(1, 2))
    for face in np.flatnonzero(faces.has_profile).tolist():
        if profile := faces.profile(face):
            high = xp.where(np.arange(len(mean)) == face, profile.points[:, 1].max(), high)
    return xp.stack([high, low])


def part_extents(faces: Faces, inclusions: Sequence[Inclusion | Patterning]) -> Float[Array, "2 parts"]:
    """Return the highest and the lowest point of each part. A layer with no inclusion has -inf and inf."""
    xp, parts = namespace(faces, inclusions), np.arange(2 * len(faces.orders) + 1)
    high, low = xp.where(parts % 2, face_extents(faces)[:, (parts - 1) // 2], np.array([[-np.inf], [np.inf]]))
    for inclusion in inclusions:
        top, bottom = (
            inclusion._extent if isinstance(inclusion, Inclusion) else high[2 * inclusion.layer + np.array([-1, 1])]
        )
        high = xp.where(parts == 2 * inclusion.layer, xp.maximum(high, top), high)
        low = xp.where(parts == 2 * inclusion.layer, xp.minimum(low, bottom), low)
    return xp.stack([high, low])


def part_gaps(faces: Faces, inclusions: Sequence[Inclusion | Patterning]) -> Float[Array, "parts parts"]:
    """Return the clear height between each part and each other. It is negative where no plane lies between them."""
    high, low = part_extents(faces, inclusions)
    parts, down = np.arange(len(high)), low[:, None] - high
    return namespace(down).where(parts[:, None] < parts, down, down.T)


def rods_are_clear(faces: Faces, inclusions: Sequence[Inclusion | Patterning]) -> Rule:
    """Return the rule that no rod rests on a patterned layer."""
    rods, others = (
        [2 * part.layer for part in inclusions if isinstance(part, Inclusion) == kind] for kind in (True, False)
    )

    def explain(_: object, entry: int) -> str:
        rod, other = divmod(entry, len(others))
        return (
            f"A rod in layer {rods[rod] // 2} touches the patterned layer {others[other] // 2}. Part them by a flat "
            "layer, or state the rod as a Pillar with a rectangle as long as the cell."
        )

    return Rule((faces, inclusions), lambda pair: part_gaps(*pair)[np.ix_(rods, others)] > 0, explain)
