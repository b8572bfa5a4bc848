"""The numerical parts, each against an independent answer."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, zeta

import qpjax as qp
from qpjax._accuracy.lattice import coupled_basis
from qpjax._accuracy.policy import policy_for
from qpjax._bie.ewald import far_table
from qpjax._bie.lattice_sums import lattice_sum
from qpjax._bie.mesh import fft_orders, square_of
from qpjax._bie.quadrature import joined, polar_nodes, trapezoid_nodes, zeta_nodes
from qpjax._bie.settings import PolarRule, ZetaRule
from qpjax._numerics import block_lu, gmres
from qpjax._numerics.linalg import inverse, matmul
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cos_sin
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


def gaussian_over_power(nodes, step, power):
    """Return a rule's sum of exp(-r^2) / r^power over the plane, on a grid of this step."""
    r = step * np.linalg.norm(nodes.offsets, axis=1)
    return step**2 * (nodes.weights * (1 + nodes.is_odd))[r > 0] @ (np.exp(-(r[r > 0] ** 2)) / r[r > 0] ** power)


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("order", [5, 7, 9])
def test_the_zeta_correction_has_its_order(power, order):
    exact = np.pi * gamma(1 - power / 2)  # for power 3, Hadamard's finite part
    rule = joined(trapezoid_nodes(50), zeta_nodes(ZetaRule(order, 8, 100, 1.0)))
    coarse, fine = (abs(gaussian_over_power(rule, step, power) - exact) for step in (0.3, 0.15))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert fine < 1e-3 * abs(gaussian_over_power(trapezoid_nodes(50), 0.15, power) - exact)


@pytest.mark.parametrize("power", [1, 3])
def test_the_polar_rule_takes_the_finite_part(power):
    rule = polar_nodes(PolarRule(12, 2.2, 1.0, 44, 8), 30, is_singular=True)
    assert gaussian_over_power(rule, 0.3, power) == pytest.approx(np.pi * gamma(1 - power / 2), abs=1e-7)


def test_the_ewald_table_is_the_sum_over_all_nodes():
    """With this much loss the sum itself converges. The lattice is oblique."""
    face = qp.Surface(0.0, [(1, 0), (0, 1)], [0.05, 0.02])
    problem = qp.Stack([[1, 0], [0.3, 0.9]], [5, 6], [face]), qp.PlaneWave(polar_deg=30, azimuth_deg=20)
    settings = replace(policy_for(1e-3).first([problem])._settings, counts=(12, 10), modes=2.0, digits=12)
    k, heights, cut = 4 + 6j, np.array([0.01, 0.3]), 3

    def table():
        cell = model_of(*problem, settings).cell
        return cell, far_table(cell, jnp.array(k), jnp.array(heights), jnp.array(1.0), cut)

    cell, got = jax.jit(table)()
    nodes = square_of(80)
    offsets = nodes[abs(nodes).max(axis=1) > cut] @ np.array(cell.steps)
    r = np.sqrt((offsets**2).sum(axis=1) + heights[:, None] ** 2)
    kappa = np.array(cell.kappa(fft_orders(settings.counts)))[[0, 1, -2], [0, -1, 2]]
    expected = cell.weight * (np.exp(1j * k * r) / (4 * np.pi * r)) @ np.exp(1j * offsets @ kappa.T)
    np.testing.assert_allclose(got[:, [0, 1, -2], [0, -1, 2]], expected, atol=1e-12)


@pytest.mark.parametrize(("size", "rank"), [(4, 2), (12, 12), (12, 3)])
def test_the_sweep_matches_a_dense_solve(size, rank):
    rng, count = np.random.default_rng(size), 5
    shapes = [(size, size), (size, rank), (size, rank), (rank, size), (rank, size)]
    rows = block_lu.BlockRow(*(jnp.array(normal(rng, count, *shape)) for shape in shapes))
    matrix, sent = np.zeros((count, size, count, size), complex), normal(rng, rank, 2)
    for i in range(count):
        matrix[i, :, i] = rows.diagonal[i]
        if i + 1 < count:
            matrix[i, :, i + 1] = rows.from_below[i] @ rows.to_above[i + 1]
            matrix[i + 1, :, i] = rows.from_above[i + 1] @ rows.to_below[i]
    matrix, rhs = matrix.reshape(count * size, -1), normal(rng, count, size, 2)
    got = jax.jit(lambda: block_lu.substitute(block_lu.factorize(partial(pick, rows), count), rhs))()
    np.testing.assert_allclose(got.reshape(-1, 2), np.linalg.solve(matrix, rhs.reshape(-1, 2)), atol=1e-9)

    x = np.linalg.solve(matrix, np.pad(-rows.from_above[0] @ sent, [(0, size * (count - 1)), (0, 0)]))
    ends = jax.jit(lambda: block_lu.solve_ends(partial(pick, rows), count, sent))()
    for got, expected in zip(ends, (rows.to_above[0] @ x[:size], x[-size:], rows.to_below[-1] @ x[-size:])):
        np.testing.assert_allclose(got, expected, atol=1e-9)


def shifted_system(seed, size=40):
    """Return a residual whose matrix moves with a parameter, and the dense solution as a function of that."""
    rng = np.random.default_rng(seed)
    noise, b = normal(rng, size, size) / size**0.5, normal(rng, size)

    def residual(a, x, drive):
        return x + a * noise @ x - (0 if drive is None else drive) * b, a * x[0]

    return residual, lambda a: a * jnp.linalg.solve(np.eye(size) + a * noise, b)[0]


@pytest.mark.parametrize("vectors", [16, 48])
def test_gmres_meets_its_tolerance_with_and_without_restarts_and_gains_from_a_guess(vectors):
    residual, exact = shifted_system(0)
    solve = jax.jit(lambda a, guess: gmres.solve(residual, vectors, a, guess, 1e-10))
    cold = solve(0.3, np.zeros(40, complex))
    assert cold.residual == pytest.approx(np.linalg.norm(residual(0.3, cold.x, 1)[0]), rel=1e-3)
    assert cold.residual <= 1e-10 and cold.outputs == pytest.approx(complex(exact(0.3)), abs=1e-9)
    assert solve(0.3, cold.x).steps == 0 < solve(0.3 + 1e-7, cold.x).steps < cold.steps / 2


def test_gmres_has_exact_derivatives_and_none_where_it_fails():
    residual, exact = shifted_system(1)

    def derivatives(function, a):
        return jax.jit(lambda a: (jax.grad(function)(a), jax.hessian(function)(a)))(a)

    def output(vectors, a):
        return gmres.solve(residual, vectors, a, jnp.zeros(40, complex), 1e-12).outputs.real

    np.testing.assert_allclose(
        derivatives(partial(output, 48), 0.3), derivatives(lambda a: exact(a).real, 0.3), rtol=1e-9
    )
    assert np.isnan(jax.grad(partial(output, 8))(30.0))


def test_the_inverse_by_cofactors():
    matrices = normal(np.random.default_rng(2), 5, 3, 3)
    np.testing.assert_allclose(inverse(jnp.array(matrices)), np.linalg.inv(matrices), atol=1e-12)


def test_three_real_products_make_the_complex_one():
    rng = np.random.default_rng(1)
    a, b = normal(rng, 400, 400), normal(rng, 400, 300)
    np.testing.assert_allclose(matmul(jnp.array(a), jnp.array(b)), a @ b, atol=1e-12)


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
