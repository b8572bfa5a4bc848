"""The pieces into which level planes cut what lies under a profile.

Which pieces there are is read from concrete values, and is then static. Their corners follow the profile and the
planes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics.trees import namespace

CONTACT = 1e-11  # periods; a corner that is this near to a plane lies on it
_OWN = -1


class Corner(NamedTuple):
    """One of the profile's own, or the place at which the edge that starts there crosses a plane."""

    start: int
    plane: int
    turns: int = 0  # periods by which it is shifted


class Cuts(NamedTuple):
    """Slab j lies above plane j. The planes are those that the profile reaches, from the top down."""

    sides: tuple[tuple[int, ...], ...]  # for each plane, whether each corner is above it (1), on it (0) or under it
    polygons: tuple[tuple[int, tuple[Corner, ...]], ...]  # each with its slab
    face: tuple[Corner, ...]  # the outline of the slab under the last plane; none if the profile lands on that


def sides_of(points: Float[Array, "corners 2"], planes: Float[Array, " planes"], period: Float[Array, ""]) -> Array:
    above = (points[:, 1] - planes[:, None]) / period
    return 1 * (above > CONTACT) - 1 * (above < -CONTACT)


def placed(
    corners: tuple[Corner, ...],
    points: Float[Array, "corners 2"],
    planes: Float[Array, " planes"],
    period: Float[Array, ""],
) -> Float[Array, "chosen 2"]:
    xp, (index, plane, turns), along = namespace(points, planes, period), np.array(corners).T, np.array([1, 0])
    points, is_cut = xp.asarray(points), plane != _OWN
    chords = xp.diff(points, axis=0, append=points[:1] + period * along)[index]
    (x, z), heights = points[index].T, xp.append(planes, 0)[plane]
    shares = is_cut * (heights - z) / xp.where(is_cut, chords[:, 1], 1)
    return xp.stack([x + shares * chords[:, 0] + turns * period, xp.where(is_cut, heights, z)], axis=1)


def cuts_of(points: Float[Array, "corners 2"], planes: Float[Array, " planes"], period: Float[Array, ""]) -> Cuts:
    """Return the cuts of a concrete profile."""
    sides = sides_of(points, planes, period)
    sides = sides[(sides <= 0).any(axis=1)]
    slabs, lands = (sides <= 0).sum(axis=0), len(sides) > 0 and (sides[-1] >= 0).all()
    # The walk along the profile: each corner, and the slab in which the way goes on from it.
    walk: list[tuple[Corner, int]] = []
    for j, (here, there) in enumerate(zip(slabs.tolist(), np.roll(slabs, -1).tolist())):
        walk += [(Corner(j, _OWN), here)] + [(Corner(j, plane), plane + 1) for plane in range(here, there)]
        walk += [(Corner(j, plane), plane) for plane in range(here - 1, there - 1, -1)]
    places = placed(tuple(corner for corner, _ in walk), points, planes, period) / period

    def after(step: int, slab: int) -> tuple[int, int]:
        """Return the next step round a slab's outline, and the periods that this adds."""
        corner, onward = walk[step]
        if onward == slab:
            return (step + 1) % len(walk), (step + 1) // len(walk)
        way = 1 if onward < slab else -1  # to the right along the top, and to the left along the bottom
        entries = [j for j, (other, into) in enumerate(walk) if other.plane == corner.plane and into == slab]
        ahead = way * (places[entries, 0] - places[step, 0])
        best = int(np.argmin((ahead - CONTACT) % 1))
        return entries[best], -way * int(np.floor(ahead[best] - CONTACT))

    polygons = []
    face: tuple[Corner, ...] = ()
    for slab in range(min(1, len(sides)), len(sides) + (not lands)):
        left = [step for step, (_, onward) in enumerate(walk) if onward == slab]
        while left:
            chain: list[tuple[int, int]] = []
            step, turns = left[0], 0
            while not chain or step != chain[0][0]:
                chain.append((step, turns))
                step, more = after(step, slab)
                turns += more
            left = [step for step in left if step not in dict(chain)]
            at = np.array([places[step] + np.array([shift, 0]) for step, shift in chain])
            is_new = abs(np.diff(at, axis=0, append=at[:1] + (turns, 0))).max(axis=1) > 10 * CONTACT
            corners = tuple(walk[step][0]._replace(turns=shift) for (step, shift), new in zip(chain, is_new) if new)
            if turns:
                face = corners
            elif np.ptp(at[:, 1]) > 10 * CONTACT:
                polygons.append((slab, corners))
    return Cuts(tuple(map(tuple, sides.tolist())), tuple(polygons), face)
