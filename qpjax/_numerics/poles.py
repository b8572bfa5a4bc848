"""The poles of a vector of functions near a point, in pure JAX.

The functions share their poles. Two poles that are close have residues that point different ways, so a vector tells
them apart where one function would not.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from qpjax._numerics.derivatives import jvp_of_moving
from qpjax._numerics.trees import pick

CIRCLE = np.exp(2j * np.pi * (np.arange(6) / 6 + 0.03))

_MOST_STEPS = 30
_LONGEST_STEP = 0.05  # over the distance from zero
_MOST_POLES = 3  # that one circle tells apart
_GAIN = 3.0  # in the error, for which one more pole is fitted
_EXACT_DERIVATIVES = 3

Values = Complex[Array, "points entries"]
Result = TypeVar("Result")


def approach(
    function: Callable[[Array], tuple[Array, Array, Array]], start: Complex[Array, "3"], is_traced: bool
) -> tuple[Complex[Array, ""], Float[Array, ""]]:
    """Return a point near a pole, and the last step that was short enough to stop at. The point may be NaN.

    `function` gives the values, the size of each, and that step. Each point is the pole of the a + r / (z - pole) that
    best fits the last three. Nothing is evaluated at a point that is not finite.
    """
    xp = jnp if is_traced else np

    def step(state: tuple) -> tuple:
        count, points, values, upcoming, _ = state
        new, sizes, enough = function(upcoming)
        points, values = xp.append(points[1:], upcoming), xp.stack(xp.broadcast_arrays(*values[1:], new))
        slopes = xp.diff(values / sizes, axis=0) / xp.diff(points)[:, None]
        bend = (slopes[1] - slopes[0]) / (points[2] - points[0])
        change = xp.vdot(bend, slopes[0]) / xp.vdot(bend, bend)
        change *= xp.minimum(_LONGEST_STEP * abs(upcoming) / abs(change), 1)
        upcoming = xp.where(count < 2, xp.asarray(start)[xp.minimum(count + 1, 2)], upcoming + change)
        return count + 1, points, values, xp.where(xp.isfinite(new).all(), upcoming, np.nan), enough

    def goes_on(state: tuple) -> Array:
        count, points, _, upcoming, enough = state
        return xp.isfinite(upcoming) & ((count < 3) | ((count < _MOST_STEPS) & (abs(upcoming - points[2]) > enough)))

    state = xp.array(0), xp.asarray(start), np.zeros((3, 1), complex), start[0], xp.zeros(())
    if is_traced:
        values = jnp.zeros((3, *jax.eval_shape(function, start[0])[0].shape), complex)
        return jax.lax.while_loop(goes_on, step, (*state[:2], values, *state[3:]))[3:]
    with np.errstate(all="ignore"):
        while goes_on(state):
            state = step(state)
    return state[3:]


class Poles(NamedTuple):
    """Poles, in units in which the circle is `CIRCLE`. Places that are not used are NaN."""

    places: Complex[Array, " poles"]
    errors: Float[Array, " poles"]


def moments_of(values: Values) -> Values:
    """Return moment k of values on `CIRCLE`. Each pole p adds a multiple of p^k, and a constant only to the last."""
    return CIRCLE ** np.arange(1, len(CIRCLE) + 1)[:, None] @ values / len(CIRCLE)


def _at(polynomials: Complex[Array, "... terms"], z: Complex[Array, "..."]) -> tuple[Array, Array]:
    """Return the values and the slopes of polynomials whose constant term comes first."""
    value = slope = jnp.zeros((), complex)
    for j in reversed(range(polynomials.shape[-1])):
        value, slope = value * z + polynomials[..., j], slope * z + value
    return value, slope


def _roots(polynomials: Complex[Array, "degrees terms"]) -> Complex[Array, "degrees roots"]:
    """Return the roots of monic polynomials of degree 1, 2 and so on, by the iteration of Durand and Kerner."""
    is_used = np.tri(len(polynomials), dtype=bool)
    is_other = is_used[:, None] & ~np.eye(len(polynomials), dtype=bool)

    def step(_: Array, roots: Array) -> Array:
        product = jnp.where(is_other, roots[..., None] - roots[:, None], 1).prod(axis=-1)
        return roots - _at(polynomials[:, None], roots)[0] / jnp.where(product == 0, np.inf, product)

    start = np.broadcast_to((0.4 + 0.9j) ** np.arange(len(polynomials)), is_used.shape)
    return jnp.where(is_used, jax.lax.fori_loop(0, 100, step, jnp.asarray(start)), np.nan)


def poles_within(moments: Values, noise: Float[ArrayLike, ""], near: Complex[ArrayLike, ""]) -> Poles:
    """Return the poles in or beside the circle, by Prony's method. The first is the one nearest to `near`.

    They are the roots of the polynomial that annuls the moments, of the degree at which the first errs least.
    `noise` is relative to the moments. Only the first pole has derivatives.
    """
    columns = jnp.concatenate([moments[: _MOST_POLES + 1], moments[1 : _MOST_POLES + 2]], axis=1)
    rests, polynomials = stop_gradient(columns), jnp.eye(_MOST_POLES + 1, dtype=complex)
    for j in [*range(_MOST_POLES)] * 2:  # Gram and Schmidt, twice, so that rests = polynomials @ columns are orthogonal
        square = jnp.vdot(rests[j], rests[j]).real
        shares = (np.arange(len(rests)) > j) * (rests @ rests[j].conj()) / jnp.where(square > 0, square, 1)
        rests, polynomials = (rows - shares[:, None] * rows[j] for rows in (rests, polynomials))
    norms, roots = jnp.linalg.norm(rests, axis=1), _roots(polynomials[1:])
    is_lower = np.tri(_MOST_POLES, dtype=bool)
    weights = jnp.where(is_lower, 1 / norms[:-1] ** 2, 0)
    slopes = _at(polynomials[1:, None], roots)[1]
    gains = jnp.sqrt((abs(_at(polynomials[:-1], roots[..., None])[0]) ** 2 * weights[:, None]).sum(axis=-1))
    least = noise * norms[0] * jnp.linalg.norm(polynomials[1:], axis=1)
    errors = gains / abs(slopes) * jnp.maximum(norms[1:], least)[:, None]
    errors = jnp.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    # A root that only fits the noise has an error larger than its distance from the true one, and so comes after it.
    order = jnp.argsort(abs(roots - near) + errors, axis=1)
    roots, errors, slopes = (jnp.take_along_axis(part, order, axis=1) for part in (roots, errors, slopes))
    best = jnp.argmin(errors[:, 0] * _GAIN ** np.arange(_MOST_POLES))
    roots, errors, slopes, weights, polynomial = pick((roots, errors, slopes, weights, polynomials[1:]), best)

    # Each of Newton's steps, with the slope held fixed, makes one more derivative exact.
    inverse, first = rests[:-1].conj().T * weights @ polynomials[:-1], roots[0]
    for _ in range(_EXACT_DERIVATIVES):
        polynomial -= polynomial @ columns @ inverse
        first -= _at(polynomial, first)[0] / slopes[0]
    return Poles(roots.at[0].set(first), errors)


def distance_between(moments: Values, others: Values) -> Float[Array, ""]:
    """Return about how far the poles of another function are from those of one whose poles lie near the centre.

    The last two moments hold the background, and are left out. The rest fall as the cube of a far pole's distance.
    """
    ratio = jnp.linalg.norm((moments - others)[:-2]) / jnp.linalg.norm(others[:-2])
    return jnp.minimum(ratio, jnp.cbrt(ratio))


def residue_of(moments: Values) -> Complex[Array, " entries"]:
    """Return the residue of the one pole that best explains the moments, though it may lie far outside the circle."""
    place = jnp.vdot(moments[:3], moments[1:4]) / jnp.vdot(moments[:3], moments[:3])
    powers = jnp.vander(place[None], 4, increasing=True)[0]
    return powers.conj() @ moments[:4] / jnp.vdot(powers, powers) * (1 - place ** len(CIRCLE))


def with_moving_centre(function: Callable[..., Result], pole_of: Callable[[Result], Array]) -> Callable[..., Result]:
    """Return `function(centre, *arguments)`, which finds a pole on a circle, with sound derivatives of higher order.

    On a circle that stays put, each order of derivative would divide the rounding by the radius once more. So for all
    but the first, the centre moves with the pole.
    """

    def changes(primals: PyTree, tangents: PyTree) -> tuple[Array, PyTree]:
        centre = moving(*primals)
        return centre, jvp_of_moving(lambda *arguments: function(centre, *arguments), primals[1:], tangents[1:])

    def moving_rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        centre, (_, change) = changes(primals, tangents)
        return centre, pole_of(change)

    moving, wrapped = jax.custom_jvp(lambda centre, *_: centre), jax.custom_jvp(function)
    moving.defjvp(moving_rule, symbolic_zeros=True)
    wrapped.defjvp(lambda *pair: changes(*pair)[1], symbolic_zeros=True)
    return wrapped
