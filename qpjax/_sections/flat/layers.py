"""How flat layers carry a boundary condition from one face to the other, order by order.

A state is written as (U, W), with W = V / (i k) and k the top wavenumber. All that lies on one side of a plane is a
*condition* G U + H W = source on it, where W is counted away from that side. With G + H = 1, the reflection in the top
layer's impedance is H - G. But that is near 1 or -1 where impedances differ, and has then lost G or H. So the two are
kept apart, and no digit depends on the ratio of the impedances.

Where a stack has solids, every state has a second part, for the shear stress and the lateral displacement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._numerics import doubling
from qpjax._numerics.doubling import Admittances, Generator
from qpjax._numerics.linalg import inverse, matmul
from qpjax._numerics.trees import pick
from qpjax._orders.physics import Matrix
from qpjax._orders.rayleigh import Orders
from qpjax._sections.flat.coupled import crystal_generator, solid_generator
from qpjax._sections.model import Model

_ENDLESS = 1e8  # k times the depth of a half-space, beyond which rounding hides whether a wave grazes
_SPARE = 8  # `rounding` is about this many roundings of one number


class Condition(NamedTuple):
    g: Matrix
    h: Matrix
    source: Matrix  # for each part that the end of the span sends


class _Passage(NamedTuple):
    """The way through a crystal or a solid, for the states x at its near face and y at its far one.

    With f the wave that enters, x = entering f + across y, and transmission f = leaving y.
    """

    entering: Matrix
    across: Matrix
    transmission: Matrix
    leaving: Matrix


# Takes the conditions on a slab's top and on another's bottom, and the two slabs. Returns those on their other faces.
Crossing = Callable[[Condition, Int[Array, "2"]], Condition]


def rounded(matrix: Matrix, rounding: ArrayLike) -> Matrix:
    """Return matrices whose entries are off by `rounding`, in no particular pattern."""
    shape = (len(matrix), *[1] * (matrix.ndim - 3), *matrix.shape[-2:])
    return matrix * (1 + rounding * np.exp(1j * np.arange(1, np.prod(shape) + 1) ** 2).reshape(shape))


def either(is_first: Bool[Array, " ways"], first: Condition, second: Condition) -> Condition:
    return jax.tree.map(lambda one, other: jnp.where(is_first[:, None, None, None], one, other), first, second)


def _with_part(matrix: Matrix, corner: ArrayLike) -> Matrix:
    """Return matrices with one more row and column, which hold only this last entry."""
    padded = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 1)] * 2)
    return padded + jnp.asarray(corner)[..., None, None] * np.diag(np.arange(padded.shape[-1]) == matrix.shape[-1])


def with_shear(condition: Condition, g: Float[ArrayLike, " planes"]) -> Condition:
    """Return a fluid's conditions with one on the shear. `g` is 1 for no stress, 0 for no slip, and 1/2 if neither."""
    g = jnp.asarray(g)[:, None]
    source = jnp.pad(condition.source, [(0, 0), (0, 0), (0, 1), (0, 0)])
    return Condition(_with_part(condition.g, g), _with_part(condition.h, 1 - g), source)


def _without_shear(condition: Condition) -> Condition:
    """Return what a condition asks of a fluid, which bears no shear stress and slips freely."""
    weights = condition.h[..., None, ::-1, 1] * np.array([1, -1])
    return jax.tree.map(lambda part: matmul(weights, part[..., :1]), condition)


def _through_isotropic(
    behind: Condition, orders: Orders, a: Matrix, b: Matrix, thickness: Float[Array, "2 modes"], rounding: Array
) -> Condition:
    """A thin layer acts by its transfer matrix, and a thick one on its own two waves. `a` and `b` are for (U, W)."""
    (g, h, source), extent = behind, jnp.abs(stop_gradient(thickness))
    is_thin, (cos, sin) = orders.grazes(extent), orders.standing_waves(thickness, extent)
    # Either root will do. At a complex frequency one of them grows, and would overflow in a thick layer.
    beta = jnp.where(is_thin, 1, jnp.where(orders.beta.imag < 0, -orders.beta, orders.beta))
    scale = jnp.exp(1j * beta * jnp.where(is_thin, 0, thickness)) * (1 + rounding)
    is_thin, cos, sin, beta, scale = (part[..., None, None] for part in (is_thin, cos, 1j * sin, beta, scale))
    hb = matmul(h, b)
    onward, back = (g + hb / beta) / 2, scale**2 * (g - hb / beta) / 2
    return Condition(
        jnp.where(is_thin, cos * g - sin * hb, onward + back),
        jnp.where(is_thin, cos * h, 0) + matmul(jnp.where(is_thin, -sin * g, (onward - back) / beta), a),
        scale * source,
    )


def _rounded_tensors(tensors: Complex[Array, "crystals 3 3"], rounding: ArrayLike) -> Complex[Array, "crystals 3 3"]:
    """Unlike principal values cancel in a generator. Where that outgrows its rounding, the tensor is rounded too."""
    size, inverse_size = (abs(part).max(axis=(-2, -1), keepdims=True) for part in (tensors, inverse(tensors)))
    return jnp.where(size * inverse_size < _SPARE, tensors, rounded(tensors, rounding / _SPARE))


def generators_of(model: Model, rounding: ArrayLike = 0.0) -> Generator:
    """Return for each crystal or solid, and each order, the matrix that gives d/dz of (U, W)."""
    layout, plane = model.layout, model.plane
    if layout.crystals:
        generator = crystal_generator(plane, _rounded_tensors(model.tensors, rounding))
    else:
        solids = np.array(layout.solids)
        generator = solid_generator(plane, model.densities[solids], model.wavenumbers[solids], model.shear_wavenumbers)
    scales = jnp.where(np.arange(4) < 2, 1, 1j * plane.top)
    return rounded(generator * (scales / scales[:, None]), rounding)


def admittances_of(model: Model, generators: Generator) -> Admittances:
    """Return the admittances in which the waves of each crystal or solid are counted."""
    thickness = jnp.append(-jnp.diff(model.levels), _ENDLESS / model.plane.top)
    return doubling.admittances(generators, thickness[np.array(model.layout.coupled) - 1, None])


def _passages(model: Model, thickness: Float[Array, "coupled modes"], rounding: ArrayLike) -> _Passage:
    """Return both ways through each crystal or solid. A half-space has no thickness, but lets nothing pass."""
    generators = generators_of(model, rounding)
    y, thin = admittances_of(model, generators), doubling.sliced(generators, thickness)
    thin = thin._replace(transfer=rounded(thin.transfer, rounding))
    (r, t), is_thin = doubling.slab(thin, y), thin.doublings == 0
    if not model.layout.has_plain_bottom:
        endless = rounded(doubling.half_space(generators[-1], y[-1])[None], rounding)[0]
        r, t, is_thin = r.at[0, -1].set(endless), t.at[:, -1].set(0), is_thin.at[-1].set(False)
    one, rows, cols, is_thin = np.eye(2), y[..., :, None], y[..., None, :], is_thin[..., None, None]
    back = jnp.block([[t[::-1], -t[::-1] / cols], [-rows * t[::-1], rows * t[::-1] / cols]]) / 2
    return _Passage(
        entering=jnp.where(is_thin, np.vstack([one, one]), jnp.concatenate([one + r, rows * (one - r)], axis=-2)),
        across=jnp.where(is_thin, thin.transfer, back),
        transmission=jnp.where(is_thin, one, t),
        leaving=jnp.where(is_thin, 0, jnp.concatenate([one - r[::-1], (one + r[::-1]) / cols], axis=-1) / 2),
    )


def _through_coupled(behind: Condition, passage: _Passage) -> Condition:
    """Light has a third part, div H, which is zero. A crystal absorbs it."""
    rows = jnp.concatenate([behind.g[..., :2], behind.h[..., :2]], axis=-1)
    has_third = rows.shape[-2] == 3
    entering = jnp.concatenate([matmul(rows, passage.entering), (behind.g + behind.h)[..., 2:]], axis=-1)
    onward = matmul(passage.transmission, inverse(entering)[..., :2, :])
    g, h = jnp.split(passage.leaving + matmul(matmul(onward, rows), passage.across), 2, axis=-1)
    source = jnp.pad(matmul(onward, behind.source), [(0, 0), (0, 0), (0, has_third), (0, 0)])
    return Condition(_with_part(g, 0.5), _with_part(h, 0.5), source) if has_third else Condition(g, h, source)


def crossing_of(
    model: Model, orders: Orders, a: Matrix, b: Matrix, thickness: Float[Array, "slabs modes"], rounding: ArrayLike
) -> Crossing:
    """Return the step of a sweep down the slabs and of one up them. The arrays are for each slab."""
    layout, top, ways = model.layout, model.cell.top_wavenumber, np.arange(2)
    is_coupled = np.isin(layout.slabs, layout.coupled)
    passages = _passages(model, thickness[is_coupled], rounding) if layout.coupled else None
    meets_solid = np.isin(np.arange(len(is_coupled)) + np.array([[1], [-1]]), np.flatnonzero(is_coupled))

    def cross(behind: Condition, slabs: Int[Array, "2"]) -> Condition:
        own = jnp.exp(1j * slabs[0] ** 2) * rounding
        g, h = jnp.split(rounded(jnp.concatenate(behind[:2], axis=-1), own), 2, axis=-1)
        behind = Condition(g, h, behind.source)
        plain = _without_shear(behind) if layout.solids else behind
        ahead = _through_isotropic(plain, pick(orders, slabs), a[slabs] * top, b[slabs] / top, thickness[slabs], own)
        if layout.solids:
            ahead = with_shear(ahead, jnp.where(jnp.asarray(meets_solid)[ways, slabs], 1, 0.5))
        if passages:
            passage = pick(passages, (ways, jnp.asarray(np.maximum(is_coupled.cumsum() - 1, 0))[slabs]))
            ahead = either(jnp.asarray(is_coupled)[slabs], _through_coupled(behind, passage), ahead)
        unit = inverse(ahead.g + ahead.h)
        return jax.tree.map(lambda part: matmul(unit, part), ahead)

    return cross
