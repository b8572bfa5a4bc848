"""The numerical parts, each against an independent answer."""

import gc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

from qpjax._numerics import block_lu, fourier, gmres
from qpjax._numerics.linalg import inverse, matmul
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cos_sin


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("size", [1, 1e3, 1e7])
def test_polynomial_cosine_and_sine_are_good_to_rounding(size):
    angle = size * np.random.default_rng(0).uniform(-1, 1, 1000)
    np.testing.assert_allclose(jax.jit(cos_sin)(angle), [np.cos(angle), np.sin(angle)], atol=1e-15)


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


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("shapes", [((), ()), ((5, 1), (4,)), ((3,), (2, 3)), ((40_000,), (40_000,))])
def test_a_fourier_series_is_the_sum_of_its_terms(xp, shapes):
    rng = np.random.default_rng(0)
    orders, terms = np.array([(1, 0), (-2, 3), (1, 0), (0, 0)]), normal(rng, 2, 4)
    s, t = (rng.normal(size=shape) for shape in shapes)
    waves = np.exp(2j * np.pi * (s[..., None] * orders[:, 0] + t[..., None] * orders[:, 1]))
    np.testing.assert_allclose(fourier.sample(orders, xp.asarray(terms), s, t), np.inner(terms, waves).real, atol=1e-13)


def test_a_program_is_concrete_on_concrete_input_and_traces_once_for_each_static_value():
    traced = []

    @program(Effort.LOW)
    def power(x, n):
        traced.append(n)
        return x**n

    assert jax.jit(lambda x: float(power(3.0, 2)) * power(x, 2))(np.float64(2)) == 36
    assert (power(2.0, 3), power(4.0, 2), traced) == (8, 16, [2, 3])


def test_only_a_few_executables_of_a_program_stay_alive():
    power = program(Effort.LOW)(lambda x, n: x**n)

    def alive_after(exponents):
        assert [power(1.0, n) for n in exponents] == [1] * len(exponents)
        gc.collect()
        return len(get_backend().live_executables())

    assert alive_after(range(15)) == alive_after(range(15, 30))
