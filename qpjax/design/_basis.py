"""Surfaces from well-scaled variables, with a symmetry."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from qpjax._numerics.trees import is_traced
from qpjax._orders.modes import Order
from qpjax._problem.arrays import Numbers, as_count, as_positive, as_real
from qpjax._problem.fourier import as_max_order, half_plane
from qpjax._problem.surface import Surface

# How each operation moves an order (m, n). The last two are for lattice vectors of one length, 60 degrees apart.
_MIRROR_X, _MIRROR_Y, _DIAGONAL = ((-1, 0), (0, 1)), ((1, 0), (0, -1)), ((0, 1), (1, 0))
_HALF_TURN, _QUARTER_TURN = ((-1, 0), (0, -1)), ((0, -1), (1, 0))
_THIRD_TURN, _SIXTH_TURN = ((0, -1), (1, -1)), ((1, -1), (1, 0))
_GENERATORS = {
    None: (),
    "mirror_x": (_MIRROR_X,),
    "mirror_y": (_MIRROR_Y,),
    "mirror_xy": (_MIRROR_X, _MIRROR_Y),
    "diagonal": (_DIAGONAL,),
    "twofold": (_HALF_TURN,),
    "fourfold": (_QUARTER_TURN,),
    "square": (_QUARTER_TURN, _MIRROR_X),
    "threefold": (_THIRD_TURN,),
    "sixfold": (_SIXTH_TURN,),
    "hexagonal": (_SIXTH_TURN, _DIAGONAL),
}


def _orbit(order: Order, symmetry: str | None) -> set[Order]:
    """Return the orders whose coefficients the symmetry makes equal to this one's."""
    orbit = {order}
    while True:
        moved = {(a * m + b * n, c * m + d * n) for (a, b), (c, d) in _GENERATORS[symmetry] for m, n in orbit}
        if moved <= orbit:
            return orbit
        orbit |= moved


def _families(orders: tuple[Order, ...], symmetry: str | None) -> Iterator[tuple[dict[Order, int], bool]]:
    """Yield each family that lies wholly among the orders, with the signs of its sines, and whether it has any."""
    left = set(orders)
    for m, n in orders:
        if (m, n) in left:
            orbit = _orbit((m, n), symmetry)
            signs = {max((i, j), (-i, -j)): 1 if (i, j) > (0, 0) else -1 for i, j in sorted(orbit)}
            if signs.keys() <= left:
                yield signs, (-m, -n) not in orbit
            left -= signs.keys()


class SurfaceBasis:
    """The surfaces with orders up to `max_order` and a given symmetry, as one vector of variables.

    A variable of 1 gives a relief whose root mean square is `scale`, which is a length, and different variables give
    orthogonal reliefs. A good scale changes the wave's phase by a few tenths of a radian. With `decay`, the variable of
    order (m, n) is weakened by hypot(m, n)^-decay: at 1, a step changes every order's slope alike.

    `max_order` is a number or a pair, so (M, 0) gives ridges. The `symmetry` is about the origin. On a rectangular
    lattice it may be "mirror_x" (even in x), "mirror_y", "mirror_xy" or "twofold". On a square one it may also be
    "diagonal", "fourfold" or "square", which has them all. With lattice vectors of one length that are 60 degrees apart
    it may be "threefold", "sixfold" or "hexagonal".

    Attributes:
        orders: those of each surface.
        size: the number of variables.
    """

    def __init__(
        self, max_order: int | tuple[int, int], scale: float, *, symmetry: str | None = None, decay: float = 0.0
    ) -> None:
        if not (isinstance(symmetry, str | None) and symmetry in _GENERATORS):
            raise ValueError(f"`symmetry` is {symmetry!r}. Use one of {list(_GENERATORS)}.")
        scale, power = as_positive(scale, "scale"), float(as_real(decay, "decay", 0))
        if not 0 <= power < np.inf:
            raise ValueError(f"`decay` is {power:g}. It must be finite and not negative.")
        families = list(_families(half_plane(*as_max_order(max_order)), symmetry))
        if not families:
            raise ValueError(f"No surface up to max_order={max_order!r} has the symmetry {symmetry!r}. Raise it.")
        self.orders, self.size = tuple(order for signs, _ in families for order in signs), 0
        variables, weights = [], []  # for each order: those of its cosine and its sine
        for signs, has_sines in families:
            weight = scale * (2 / len(signs)) ** 0.5 * min(np.hypot(*order) for order in signs) ** -power
            variables += [(self.size, self.size + has_sines)] * len(signs)
            weights += [(weight, weight * sign * has_sines) for sign in signs.values()]
            self.size += 1 + has_sines
        self._variables, self._weights = np.transpose(variables), np.transpose(weights)

    def surface(self, variables: Numbers, z: ArrayLike = 0.0) -> Surface:
        """Return the surface, at the mean height `z`. It is differentiable."""
        values = as_real(variables, "variables", 1)
        if len(values) != self.size:
            raise ValueError(f"There are {len(values)} variables, but this basis has {self.size}. Give one for each.")
        return Surface(z, self.orders, *values[self._variables] * self._weights)

    def variables(self, surface: Surface) -> Float[np.ndarray, " size"]:
        """Return the variables of the relief that is nearest to a concrete surface's, in the mean square."""
        if not isinstance(surface, Surface) or np.ndim(surface.z) or is_traced(surface):
            raise ValueError(f"One concrete Surface is needed, but got {surface!r}.")
        places, terms = {order: j for j, order in enumerate(self.orders)}, np.zeros(self._weights.shape)
        for (m, n), cos, sin in zip(surface.orders, np.asarray(surface.cos), np.asarray(surface.sin)):
            if (order := max((m, n), (-m, -n))) in places:
                terms[:, places[order]] += cos, sin if order == (m, n) else -sin
        summed = lambda values: np.bincount(self._variables.ravel(), (self._weights * values).ravel())
        return summed(terms) / summed(self._weights)

    def random(self, seed: int, rms: float) -> Float[np.ndarray, " size"]:
        """Return normally distributed variables, for a surface whose height has the root mean square `rms`."""
        values = np.random.default_rng(as_count(seed, "seed")).standard_normal(self.size)
        return values * as_positive(rms, "rms") / np.sqrt(((values[self._variables] * self._weights) ** 2).sum() / 2)

    def __repr__(self) -> str:
        return f"SurfaceBasis(size={self.size})"
