"""The interfaces of a stack, packed so that the number of leaves does not grow with them."""

import functools
import itertools
import reprlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.trees import is_traced, namespace, to_numpy
from qpjax._problem.arrays import as_real
from qpjax._problem.fourier import Orders
from qpjax._problem.profile import Profile
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.surface import Surface

Interface = Surface | Profile


class Harmonics(NamedTuple):
    """height = mean + Re sum_h coefficients[:, h] exp(2 pi i (m_h s + n_h t)).

    `orders` is the sorted union over the faces, with m > 0 or m = 0 < n. `mean` is `z` plus any
    cosine term of order (0, 0).
    """

    orders: Int[np.ndarray, "harmonics 2"]
    mean: Float[Array, " faces"]
    coefficients: Complex[Array, "faces harmonics"]


class Faces(Frozen):
    """All heights in `z`, and the terms of one face after another in `cos` and `sin`. A profile has zero and none."""

    z: Float[Array, " faces"]
    cos: Float[Array, " terms"]
    sin: Float[Array, " terms"]
    profiles: tuple[Profile, ...]
    orders: Static[tuple[Orders, ...]]
    has_profile: Static[tuple[bool, ...]]
    smoothing_errors: tuple[float, ...] = ()  # zero where one is not known

    def __init__(self, interfaces: list[Interface]) -> None:
        listed = _as_interfaces(interfaces)
        given = [face if isinstance(face, Surface) else Surface.flat() for face in listed]
        surfaces, errors = to_numpy(given), (surface.smoothing_error for surface in given)
        self._set(
            z=as_real([surface.z for surface in surfaces], "z"),
            cos=_joined([surface.cos for surface in surfaces], "cos"),
            sin=_joined([surface.sin for surface in surfaces], "sin"),
            profiles=tuple(Profile(face.points) for face in listed if isinstance(face, Profile)),
            orders=tuple(surface.orders for surface in surfaces),
            has_profile=tuple(isinstance(face, Profile) for face in listed),
            smoothing_errors=tuple(0.0 if error is None or is_traced(error) else float(error) for error in errors),
        )

    def unpacked(self) -> tuple[Interface, ...]:
        """Return the interfaces again, with any batch axes first in their leaves."""
        spans = itertools.pairwise(itertools.accumulate(map(len, self.orders), initial=0))
        return tuple(
            self.profile(i)
            or Surface._unchecked(z=self.z[..., i], orders=orders, cos=self.cos[..., a:b], sin=self.sin[..., a:b])
            for i, (orders, (a, b)) in enumerate(zip(self.orders, spans, strict=True))
        )

    def profile(self, face: int) -> Profile | None:
        return self.profiles[sum(self.has_profile[:face])] if self.has_profile[face] else None

    @property
    def is_curved(self) -> tuple[bool, ...]:
        return tuple(has or any(map(any, orders)) for has, orders in zip(self.has_profile, self.orders))

    @property
    def varies_along_y(self) -> Bool[np.ndarray, " faces"]:
        return np.array([any(n for _, n in orders) for orders in self.orders])

    @property
    def levels(self) -> Float[Array, " faces"]:
        """The `z` of each interface."""
        places = np.arange(len(self.orders)) == np.flatnonzero(self.has_profile)[:, None]
        return self.z + sum(place * profile.z[..., None] for place, profile in zip(places, self.profiles))

    @property
    def harmonics(self) -> Harmonics:
        """The faces on one list of orders: in NumPy if the leaves are, and else in JAX."""
        orders, place, sign = _union(self.orders)
        terms = self.cos - 1j * sign * self.sin
        table = namespace(terms).zeros((len(self.orders), 1 + len(orders)), complex)
        if namespace(terms) is np:
            np.add.at(table, place, terms)
        else:
            table = table.at[place].add(terms)
        return Harmonics(orders, self.levels + table[:, 0].real, table[:, 1:])


@functools.lru_cache(maxsize=64)
def _union(orders: tuple[Orders, ...]) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the union, each term's (face, column), and -1 for terms whose order was reversed.

    Column 0 is order (0, 0), which sorts first.
    """
    pairs = np.array([(0, 0), *(order for face in orders for order in face)])
    sign = np.sign(np.where(pairs[:, 0] != 0, pairs[:, 0], pairs[:, 1]))
    union, column = np.unique(pairs * sign[:, None], axis=0, return_inverse=True)
    union.flags.writeable = False
    face = np.repeat(np.arange(len(orders)), [len(face) for face in orders])
    return union[1:], (face, column.ravel()[1:]), sign[1:]


def _as_interfaces(faces: list[Interface]) -> list[Interface]:
    """Return the interfaces. A profile of one point is a plane."""
    if not faces:
        raise ValueError("`interfaces` is empty. Give at least one, such as Surface.flat(0.0).")
    for i, face in enumerate(faces):
        if not isinstance(face, Interface):
            raise ValueError(
                f"interfaces[{i}] is {reprlib.repr(face)}, not a Surface or a Profile. "
                "For a plane at height z, write Surface.flat(z)."
            )
        if batch := np.shape(face.z) if isinstance(face, Surface) else np.shape(face.points)[:-2]:
            raise ValueError(
                f"interfaces[{i}] is a batch of shape {batch}. Build the stack inside jax.vmap or jax.lax.map."
            )
    return [Surface.flat(face.z) if isinstance(face, Profile) and len(face.points) == 1 else face for face in faces]


def _joined(parts: list[Array], name: str) -> Float[Array, " terms"]:
    return as_real(namespace(parts).concatenate([np.zeros(0), *(part for part in parts if part.size)]), name)
