"""The numerical parts, each against an independent answer."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qpjax._core import block_lu
from qpjax._core.cell import relief, relief_terms
from qpjax._core.kernels import cos_sin
from qpjax._core.linalg import least_squares, matmul
from qpjax._planning.choose import first_plan
from qpjax._planning.plan import settings_of
from qpjax._quadrature.pairs import Targets, offsets_at, pair_kernels
from qpjax._quadrature.zeta import zeta_symbols
from scipy.special import zeta

import qpjax as qp
from qpjax._accuracy.lattice import coupled_basis
from qpjax._bie.lattice_sums import lattice_sum
from qpjax._solver.model import model_of


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("size", [1, 1e3, 1e7])
def test_polynomial_cosine_and_sine_are_good_to_rounding(size):
    angle = size * np.random.default_rng(0).uniform(-1, 1, 1000)
    np.testing.assert_allclose(jax.jit(cos_sin)(angle), [np.cos(angle), np.sin(angle)], atol=1e-15)


def test_lattice_sums_match_their_closed_forms():
    # Z(s, 0) = 4 zeta(-s / 2) beta(-s / 2), with Dirichlet's beta function.
    beta = (zeta(1.5, 0.25) - zeta(1.5, 0.75)) / 4**1.5
    assert lattice_sum(-3, 0) == pytest.approx(4 * zeta(1.5) * beta, rel=1e-14)
    assert lattice_sum(-1, 0) == pytest.approx(-3.900264920001956, rel=1e-14)
    points = np.add.outer(np.arange(-60, 61), 1j * np.arange(-60, 61)).ravel()
    points = points[points != 0]
    assert lattice_sum(-11, 8) == pytest.approx((abs(points) ** -19 * points**8).real.sum(), rel=1e-13)


def test_the_zeta_correction_has_its_order():
    """Integrate each kernel against a mode at one target. A lossy kernel dies within the cell, so no copies count."""
    k = 3 + 50j
    stack = qp.Stack(1.0, [1, 1], [qp.Surface(0.0, [(1, 0), (0, 1)], [0.05, 0.02], [0.03, 0.06])])
    wave = qp.PlaneWave(polar_deg=30, azimuth_deg=20)
    base = replace(settings_of(first_plan([(stack, wave)], 1e-3)), modes=1.0, channels=1.0, rays=24, taper=np.inf)

    def integrals(grid, orders):
        def compute():
            model = model_of(stack, wave, replace(base, grid=grid))
            cell, face = model.cell, model.face(0)
            height, *slope = relief(cell, face)[:, :1]
            terms = relief_terms(cell, face, cell.mesh.targets[:1])
            offsets = offsets_at(cell, jnp.asarray(cell.mesh.offsets))
            parts = jnp.array(pair_kernels(jnp.array(k), Targets(height, jnp.array(slope), terms), offsets, True, None))
            plain = (
                (parts[::2] + 1j * parts[1::2]) @ np.exp(2j * np.pi * cell.mesh.offsets @ cell.mesh.modes.T) / grid**2
            )
            cells = {order: replace(cell, settings=replace(cell.settings, order=order)) for order in orders}
            return {1: plain} | {order: plain + zeta_symbols(c, jnp.array(k), terms) for order, c in cells.items()}

        return jax.jit(compute)()

    exact = integrals(160, [11])[11]
    coarse, fine = (integrals(grid, [3, 5, 7]) for grid in (48, 96))
    for order in coarse:  # order 1 is the sum with no correction
        errors = [abs(values[order] - exact).max(axis=(1, 2)) for values in (coarse, fine)]
        np.testing.assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.3)


@pytest.mark.parametrize(("size", "rank"), [(4, None), (12, None), (12, 3)])
def test_the_sweep_matches_a_dense_solve(size, rank):
    rng, count = np.random.default_rng(size), 5

    def product():
        return block_lu.Product(normal(rng, count, size, rank or size), rank and normal(rng, count, rank, size))

    rows, rhs = block_lu.BlockRow(normal(rng, count, size, size), product(), product()), normal(rng, count, size, 2)
    matrix = np.zeros((count, size, count, size), complex)
    up, down = (left if right is None else left @ right for left, right in rows[1:])
    for i in range(count):
        matrix[i, :, i] = rows.diagonal[i]
        if i + 1 < count:
            matrix[i, :, i + 1], matrix[i + 1, :, i] = up[i], down[i]

    @jax.jit
    def sweep(rows, rhs):
        def step(below, row):
            return 2 * (block_lu.eliminate(row[0], below, row[1]),)

        start = block_lu.placeholder(jax.tree.map(lambda leaf: leaf[0], rows))
        factors = jax.lax.scan(step, start, (rows, np.arange(count) == count - 1), reverse=True)[1]
        return block_lu.substitute(lambda i: jax.tree.map(lambda leaf: leaf[i], factors), rhs)

    expected = np.linalg.solve(matrix.reshape(count * size, -1), rhs.reshape(-1, 2))
    np.testing.assert_allclose(sweep(rows, rhs).reshape(-1, 2), expected, atol=1e-9)


def test_three_real_products_make_the_complex_one():
    rng = np.random.default_rng(1)
    a, b = normal(rng, 400, 400), normal(rng, 400, 300)
    np.testing.assert_allclose(matmul(jnp.array(a), jnp.array(b)), a @ b, atol=1e-12)


def test_an_ill_conditioned_fit_has_right_first_and_second_derivatives():
    nodes, poles = np.linspace(-1, 1, 80), 3 * np.exp(2j * np.pi * np.arange(50) / 50)

    def fitted(a):  # exp(a x) at x = 0.3, from a sum of poles that move with a
        return ((1 / (0.3 - a * poles)) @ least_squares(1 / (nodes[:, None] - a * poles), jnp.exp(a * nodes + 0j))).real

    got = jax.jit(lambda a: (fitted(a), jax.grad(fitted)(a), jax.hessian(fitted)(a)))(1.1)
    np.testing.assert_allclose(got, np.exp(0.33) * 0.3 ** np.arange(3), atol=1e-9)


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
