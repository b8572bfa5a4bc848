"""Shapes as a process makes them: films by their thickness, coatings and rounded corners."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._numerics.trees import constant, namespace
from qpjax._problem.arrays import Numbers, as_count, as_real
from qpjax._problem.drawn import drawn_rules
from qpjax._problem.outlines import cross
from qpjax._problem.profile import Profile
from qpjax._problem.rules import checked, each, positive
from qpjax._problem.surface import Surface
from qpjax.shapes._numbers import length, number

_NOTHING = 1e-9  # of a length in thicknesses, or of an angle


def planes(thicknesses: Numbers, top: ArrayLike = 0.0) -> list[Surface]:
    """Return the flat interfaces round layers of these thicknesses, from the height `top` down."""
    given, top = as_real(thicknesses, "thicknesses", 1), number(top, "top")
    xp = namespace(given, top)
    return [Surface.flat(z) for z in top - xp.pad(xp.cumsum(checked(given, positive(given, "thicknesses"))), (1, 0))]


def _period_for(profile: Profile, period: ArrayLike, cure: str) -> Float[Array, ""]:
    if not isinstance(profile, Profile):
        raise ValueError(f"`profile` must be a Profile. {cure}")
    given = length(period, "period")
    return checked(given, *drawn_rules(profile, "The profile", given * np.eye(2)))


def _neighbours(is_left: Bool[Array, " edges"]) -> tuple[Int[Array, " edges"], Int[Array, " edges"]]:
    """Return the last edge that is left before each, and the first from each on. They may lie in another period."""
    xp, count = namespace(is_left), len(is_left)
    places, there = np.arange(-count, 2 * count), xp.tile(is_left, 3)
    before = xp.maximum.accumulate(xp.where(there, places, -count))
    onward = xp.minimum.accumulate(xp.where(there, places, 2 * count - 1)[::-1])[::-1]
    return before[count - 1 : 2 * count - 1], onward[count : 2 * count]


def _edges_left(lengths: Float[Array, " edges"], headings: Float[Array, " edges"]) -> Bool[Array, " edges"]:
    """Return which edges outlast a coating of unit thickness. It grows until an edge is gone, and then goes on."""
    xp, count = namespace(lengths), len(lengths)

    def grown(state: tuple) -> tuple:
        lengths, is_left, rest = state
        before, onward = _neighbours(is_left)
        bends = headings[onward % count] - headings[before % count]
        halves, rest = xp.tan(xp.minimum(bends, np.pi) / 2), rest * (bends < np.pi + _NOTHING).all()  # or it has closed
        rates = is_left * (halves + xp.roll(halves, -1))
        times = xp.where(rates > 0, xp.maximum(lengths, 0) / xp.where(rates > 0, rates, 1), np.inf)
        step = xp.minimum(times.min(), rest)
        lengths = lengths - step * rates
        return lengths, is_left & ~((rates > 0) & (lengths < _NOTHING)), rest - step

    state, goes_on = (lengths, xp.ones(count, bool), xp.asarray(1 + _NOTHING)), lambda state: state[2] > 0
    if xp is not np:
        return jax.lax.while_loop(goes_on, grown, state)[1]
    while goes_on(state):
        state = grown(state)
    return state[1]


def coating(
    profile: Profile, thickness: ArrayLike, *, period: ArrayLike, wall_thickness: ArrayLike | None = None
) -> Profile:
    """Return the upper face of a coating on a profile. Each edge moves out along its normal; corners stay sharp.

    The coating has `thickness` on level edges and `wall_thickness`, by default the same, on upright ones. On an edge
    at the angle a it has the root of (thickness cos a)^2 + (wall_thickness sin a)^2. It may fill a groove. The corners
    that this swallows are spread along the next edge, so their number stays the same.
    """
    period = _period_for(profile, period, "To coat a Surface, use surface.shifted(thickness).")
    level, (x, z) = length(thickness, "thickness"), profile.points.T
    upright = level if wall_thickness is None else length(wall_thickness, "wall_thickness")
    xp, count, width = namespace(profile, period, level, upright), len(x), period / upright
    corners = x / upright + 1j * (z / level)  # here the coating is 1 thick everywhere
    chords: Complex[Array, " corners"] = xp.diff(corners, append=corners[:1] + width)
    along = chords / abs(chords)
    lengths, turns = constant((abs(chords), xp.angle(along * xp.roll(along, 1).conj())))
    headings = xp.cumsum(turns)
    is_left = _edges_left(lengths, headings)

    before, onward = _neighbours(is_left)
    at = lambda points, index: xp.asarray(points)[index % count] + index // count * width
    ahead, behind, bend = (
        along[onward % count],
        along[before % count],
        headings[onward % count] - headings[before % count],
    )
    gap = xp.where(onward - before > 1, at(corners, onward) - at(corners, before + 1), 0)
    is_straight = abs(bend) < _NOTHING
    back = xp.where(
        is_straight, (gap * ahead.conj()).real / 2, cross(behind, gap) / xp.where(is_straight, 1, cross(behind, ahead))
    )
    starts = at(corners, onward) - back * ahead + 1j * (ahead + behind) / (1 + (ahead * behind.conj()).real)
    edges = at(starts, onward + 1) - starts
    coated = starts + edges * (np.arange(count) - before - 1) / (onward - before)
    message = (
        "The coating closes over a hollow, under an overhang. Make it thinner, or give the hollow as an Inclusion."
    )
    coated = checked(
        coated, each(xp.minimum((edges * ahead.conj()).real, np.pi - bend), lambda room: room > 0, message)
    )
    return Profile(xp.stack([coated.real * upright, coated.imag * level], axis=1))._drawn_for(period)


def rounded(profile: Profile, radius: Numbers, *, period: ArrayLike, corners: int = 6) -> Profile:
    """Return a profile with its corners rounded to a `radius`, which may be a list with one for each.

    Each arc is drawn as a polygon of so many `corners`, whose edges touch it. Where a right angle is rounded with six,
    they stand 0.9 % of the radius off the arc, and that falls as the square of their number.
    """
    period, radius = _period_for(profile, period, "A Surface has no corners."), as_real(radius, "radius")
    if radius.shape not in ((), (len(profile.points),)):
        raise ValueError(
            f"`radius` has shape {radius.shape}. Give one, or one for each of {len(profile.points)} corners."
        )
    radius, count = checked(radius, positive(radius, "radius")), as_count(corners, "corners", 2)
    xp, points = namespace(profile, period, radius), profile.points @ np.array([1, 1j])
    chords = xp.diff(points, append=points[:1] + period)
    behind, lengths = xp.roll(chords / abs(chords), 1), abs(chords)
    turns = xp.angle(chords * behind.conj())
    is_bent, least = abs(turns) > 1e-6, xp.minimum(lengths, xp.roll(lengths, 1)) / 100  # for a corner that is none
    tangents = xp.where(is_bent, radius * xp.tan(abs(turns) / 2), least)
    message = "The arcs at the two ends of an edge need {value} times its length. Lessen `radius`."
    fits = each((tangents + xp.roll(tangents, -1)) / lengths, lambda share: share <= 1 + _NOTHING, message)
    facets = xp.where(is_bent, 2 * radius * xp.tan(abs(turns) / (2 * count)), 2 * least / count)
    steps = xp.exp(1j * turns[:, None] * np.arange(count) / count) * np.where(np.arange(count), 1, 0.5)
    arcs = points[:, None] + behind[:, None] * (facets[:, None] * xp.cumsum(steps, axis=1) - tangents[:, None])
    arcs = checked(arcs.ravel(), fits)
    return Profile(xp.stack([arcs.real, arcs.imag], axis=1))._drawn_for(period)
