"""The smallest cell that the faces share."""

import numpy as np
import pytest

from qpjax._orders.lattice import coupled_basis


@pytest.mark.parametrize("seed", range(20))
def test_the_working_basis_generates_exactly_the_coupled_orders(seed):
    rng = np.random.default_rng(seed)
    generators = rng.integers(-4, 5, (2, 2)) + np.array([[9, 0], [0, 9]])
    orders = np.vstack([[[3, 1], [5, 2]], rng.integers(-3, 4, (3, 2))]) @ generators  # the first two have determinant 1
    basis = np.array(coupled_basis(orders, rng.normal(size=(2, 2))))
    change = generators @ np.linalg.inv(basis)
    np.testing.assert_allclose(change, change.round(), atol=1e-9)
    assert abs(np.linalg.det(change)) == pytest.approx(1)
    assert coupled_basis(np.outer([4, 6], generators[0]), np.eye(2)) == (tuple(2 * generators[0]),)
