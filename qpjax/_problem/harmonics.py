"""The faces of a stack as complex Fourier coefficients on one shared list of orders."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qpjax._problem.arrays import namespace
from qpjax._problem.faces import Faces, HasFaces
from qpjax._problem.fourier import Orders


class Harmonics(NamedTuple):
    """height = mean + Re sum_h coefficients[:, h] exp(2 pi i (m_h s + n_h t)).

    `orders` is the sorted union over the faces, with m > 0 or m = 0 < n. `mean` is `z` plus any
    cosine term of order (0, 0).
    """

    orders: Int[np.ndarray, "harmonics 2"]
    mean: Float[Array, " faces"]
    z: Float[Array, " faces"]
    coefficients: Complex[Array, "faces harmonics"]


def face_orders(stack: HasFaces) -> tuple[Orders, ...]:
    """Return each face's orders as they were given. They are static."""
    return stack._faces.orders


def harmonics(stack: HasFaces) -> Harmonics:
    """Return the faces' coefficients: in NumPy if the stack's leaves are, and else in JAX."""
    return harmonics_of(stack._faces)


def harmonics_of(faces: Faces) -> Harmonics:
    """Return `harmonics` from the packed faces alone."""
    orders, place, sign = _layout(faces.orders)
    terms = faces.cos - 1j * sign * faces.sin
    xp = namespace(terms)
    table = xp.zeros((len(faces.orders), 1 + len(orders)), complex)
    if xp is np:
        np.add.at(table, place, terms)
    else:
        table = table.at[place].add(terms)
    return Harmonics(orders, faces.z + table[:, 0].real, faces.z, table[:, 1:])


@functools.lru_cache(maxsize=64)
def _layout(
    orders: tuple[Orders, ...],
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the union, each term's (face, column), and -1 for terms whose order was reversed.

    Column 0 is order (0, 0), which sorts first.
    """
    pairs = np.array([(0, 0), *(order for face in orders for order in face)])
    sign = np.sign(np.where(pairs[:, 0] != 0, pairs[:, 0], pairs[:, 1]))
    union, column = np.unique(pairs * sign[:, None], axis=0, return_inverse=True)
    union.flags.writeable = False
    face = np.repeat(np.arange(len(orders)), [len(face) for face in orders])
    return union[1:], (face, column.ravel()[1:]), sign[1:]
