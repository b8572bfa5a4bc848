"""The smallest cell that the faces share."""

import numpy as np
from jaxtyping import Float, Int

from qpjax._orders.modes import Order


def _generators(orders: Int[np.ndarray, "orders 2"]) -> list[np.ndarray]:
    """Return a basis of the whole-number combinations of `orders`, by Euclid's algorithm on each column."""
    rows, basis = list(orders), []
    for column in (0, 1):
        pivot, rest = np.zeros(2, int), []
        for row in rows:
            while row[column]:
                pivot, row = row, pivot - pivot[column] // row[column] * row
            rest.append(row)
        rows = rest
        if pivot.any():
            basis.append(pivot * np.sign(pivot[column]))
    return basis


def coupled_basis(orders: Int[np.ndarray, "orders 2"], reciprocal: Float[np.ndarray, "2 2"]) -> tuple[Order, ...]:
    """Return the shortest orders that generate all those that the faces couple to (0, 0), the shorter first."""
    basis = _generators(orders)
    while len(basis) == 2:  # Lagrange's reduction. Its margins keep near ties from going either way.
        first, second = np.array(basis) @ reciprocal
        ratio = first @ second / (first @ first)
        if abs(ratio) > 0.55:
            basis[1] = basis[1] - round(ratio) * basis[0]
        elif second @ second < 0.9 * first @ first:
            basis.reverse()
        else:
            break
    return tuple((int(m), int(n)) for m, n in basis)


def shape_of(lattice: Float[np.ndarray, "2 2"]) -> tuple[float, float]:
    """Return the second lattice vector if the first is (1, 0), rounded so that similar cells agree."""
    first, second = lattice / np.linalg.norm(lattice[0])
    length = np.linalg.norm(second)
    rounded = 2 ** (round(4 * np.log2(length)) / 4)
    cos = round(6 * (first @ second) / length) / 6
    return float(rounded * cos), float(rounded * np.sqrt(1 - min(cos * cos, 0.99)))
