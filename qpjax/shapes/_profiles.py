"""Ready profiles, with exact corners."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.profile import Profile
from qpjax._problem.rules import checked, each
from qpjax.shapes._numbers import length, number, within


def lamellar(
    depth: ArrayLike,
    *,
    period: ArrayLike,
    duty: ArrayLike = 0.5,
    wall_deg: ArrayLike = 90.0,
    slant_deg: ArrayLike = 0.0,
    z: ArrayLike = 0.0,
) -> Profile:
    """Return binary, trapezoidal or slanted ridges, whose floor is at the height `z`.

    At half height a ridge is centred on x = period / 2, and `duty` is its width there, as a share of the period.
    `wall_deg` is the angle between an upright ridge's walls and the floor: below 90 it narrows toward its top.
    `slant_deg` then shears the ridge, so that its axis leans by that angle toward +x.
    """
    depth, period, z = length(depth, "depth"), length(period, "period"), number(z, "z")
    duty = within(duty, lambda x: (x > 0) & (x < 1), "duty", "It is a share of the period, strictly between 0 and 1.")
    slant = within(slant_deg, lambda x: abs(x) < 90, "slant_deg", "It must lie between -90 and 90.")
    taper, xp = depth / 2 * _cotangent(wall_deg, "wall_deg"), namespace(depth, period, z, duty, wall_deg, slant)
    message = "The walls are so far from upright that a ridge's top or a groove's floor has the width {value}. "
    cure = "Bring `wall_deg` nearer to 90, or `duty` nearer to 0.5, or lessen `depth`."
    taper = checked(taper, each(period * xp.minimum(duty, 1 - duty) - 2 * abs(taper), lambda w: w > 0, message + cure))
    side, up = np.array([-1, -1, 1, 1]), np.array([-1, 1, 1, -1])
    x = period / 2 + side * (duty * period / 2 - up * taper) + up * depth / 2 * xp.tan(xp.radians(slant))
    return Profile(xp.stack([x, z + depth * (up > 0)], axis=1))._drawn_for(period)


def sawtooth(
    blaze_deg: ArrayLike, antiblaze_deg: ArrayLike = 90.0, *, period: ArrayLike, z: ArrayLike = 0.0
) -> Profile:
    """Return a blazed grating. From (0, z) it climbs at the angle `blaze_deg`, and then falls at `antiblaze_deg`.

    Both angles are taken from the plane of the grating, inside the tooth. One above 90 gives an overhang.
    """
    period, z = length(period, "period"), number(z, "z")
    climb, fall = _cotangent(blaze_deg, "blaze_deg"), _cotangent(antiblaze_deg, "antiblaze_deg")
    message = "The two facets do not meet. `blaze_deg` and `antiblaze_deg` must sum to less than 180."
    climb = checked(climb, each(climb + fall, lambda total: total > 1e-12, message))
    depth, xp = period / (climb + fall), namespace(period, z, climb, fall)
    return Profile(xp.array([[0.0, z], [depth * climb, z + depth]]))._drawn_for(period)


def _cotangent(degrees: ArrayLike, name: str) -> Float[Array, ""]:
    angle = within(degrees, lambda x: (x > 0) & (x < 180), name, "It must lie between 0 and 180.")
    return namespace(angle).tan(namespace(angle).radians(90 - angle))
