"""The one function that samples a real Fourier series in two variables."""

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qpjax._numerics.trees import namespace

_BLOCK = 2**15  # scattered points that NumPy takes at once, so that memory does not grow with the orders


def sample(
    orders: Int[np.ndarray, "terms 2"], terms: Complex[Array | np.ndarray, "*batch terms"], s: ArrayLike, t: ArrayLike
) -> Float[Array, "..."]:
    """Return Re sum_j terms_j exp(2 pi i (m_j s + n_j t)), with the batch axes first and then those of the points.

    `s` and `t` broadcast. The sum runs over m and then over n, so a column of s with a row of t is far cheaper than
    the same points one by one. It is in NumPy unless an argument is a JAX array.
    """
    xp, batch, points = namespace(terms, s, t), terms.shape[:-1], np.broadcast_shapes(np.shape(s), np.shape(t))
    if not len(orders):
        return xp.zeros(batch + points)
    if xp is np and np.shape(s) == np.shape(t) and np.size(s) > _BLOCK:
        blocks = zip(*(np.array_split(np.ravel(axis), np.size(s) // _BLOCK + 1) for axis in (s, t)))
        return xp.concatenate([sample(orders, terms, *block) for block in blocks], axis=-1).reshape(batch + points)
    (ms, rows), (ns, columns) = (np.unique(axis, return_inverse=True) for axis in orders.T)
    table = xp.zeros((*batch, len(ms), len(ns)), complex)
    if xp is np:
        np.add.at(table.T, (columns, rows), terms.T)
    else:
        table = table.at[..., rows, columns].add(terms)
    along_s, along_t = (
        namespace(x).exp(2j * np.pi * namespace(x).asarray(x)[..., None] * m) for x, m in ((s, ms), (t, ns))
    )
    summed = along_s.reshape(-1, len(ms)) @ table
    summed = summed.reshape(*batch, *[1] * (len(points) - np.ndim(s)), *np.shape(s), len(ns))
    return xp.einsum("...n,...n->...", summed, along_t).real


def grid(counts: tuple[int, ...] | np.ndarray) -> tuple[Float[np.ndarray, "rows 1"], Float[np.ndarray, " columns"]]:
    """Return s and t of an even grid over one period, for `sample`."""
    return np.arange(counts[0])[:, None] / counts[0], np.arange(counts[1]) / counts[1]


def with_slopes(
    terms: Complex[Array | np.ndarray, "... terms"], waves: Float[Array | np.ndarray, "terms 2"]
) -> Complex[Array, "3 ... terms"]:
    """Return the terms of a series and of its derivatives by x and y, given each term's wave vector."""
    return namespace(terms, waves).stack([terms, 1j * waves[:, 0] * terms, 1j * waves[:, 1] * terms])
