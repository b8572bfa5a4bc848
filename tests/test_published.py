"""The paper's scheme as printed, against the main solver and Fresnel's formulas. All cases share one set of sizes."""

import jax
import numpy as np
import pytest

import qpjax as qp

SIZES = {"N": 16**2, "P": 300, "Mw": 10**2, "K": 4}
WAVE = qp.PlaneWave(polar_deg=25, azimuth_deg=40)
RIDGE = qp.Surface(0.1, [(1, 1)], [0.08], [0.05])  # along the diagonal: cheap for the main solver, general here
FLAT = qp.Surface.flat(0.0)


def error(result, solution):
    sides = list(
        zip((result.reflected, result.transmitted), jax.device_get((solution.reflected, solution.transmitted)))
    )
    assert all(sorted(found) == waves.orders for found, waves in sides)
    return max(abs(value - waves.amplitude(order)) for found, waves in sides for order, value in found.items())


@pytest.fixture(scope="module")
def layered():
    stack = qp.Stack((2.0, 1.8), [2.5, 3.5 + 0.1j, 2.0, 3.0], [RIDGE, RIDGE.shifted(-1.0), RIDGE.shifted(-2.2)])
    return stack, qp.solve(stack, WAVE, tol=1e-7)


def test_it_agrees_with_the_main_solver(layered):
    stack, solution = layered
    result = qp.published.solve(stack, WAVE, **SIZES)
    assert error(result, solution) < 2e-5  # the quadrature's error on this grid
    assert result.reflectance == pytest.approx(float(solution.reflectance), abs=2e-5)
    assert result.transmittance == pytest.approx(float(solution.transmittance), abs=2e-5)
    assert np.isnan(result.flux_error)


def test_a_lower_order_does_worse(layered):
    stack, solution = layered
    assert 2e-4 < error(qp.published.solve(stack, WAVE, **SIZES, order=3), solution) < 2e-2


def test_a_flat_interface_at_a_wood_anomaly_gives_fresnel_values():
    k = np.array([2 * np.pi, 4.0])  # at normal incidence, four reflected orders graze
    level = qp.Surface(0.0, [(1, 1)], [0.0], [0.0])
    result = qp.published.solve(qp.Stack(1.0, k, [level]), qp.PlaneWave(), **SIZES)
    assert result.reflected.pop((0, 0)) == pytest.approx((k[0] - k[1]) / k.sum(), abs=2e-5)
    assert list(result.reflected.values()) == pytest.approx([0] * 4, abs=2e-5)
    assert result.transmitted == pytest.approx({(0, 0): 2 * k[0] / k.sum()}, abs=2e-5)
    assert result.flux_error < 2e-5


@pytest.mark.parametrize(
    ("stack", "sizes", "message"),
    [
        (lambda: qp.Stack(1.0, [5, 7], [FLAT], densities=[1, 2]), {}, "equal densities"),
        (lambda: qp.Stack(1.0, [5], [FLAT], backing="rigid"), {}, "no backing"),
        (lambda: qp.Stack([[1, 0], [0.5, 0.9]], [5, 7], [FLAT]), {}, "rectangular"),
        (lambda: qp.Stack((1.0, 0.3), [5, 7], [FLAT]), {}, "as long as wide"),
        (lambda: qp.Stack(1.0, [5, 7, 5], [FLAT, FLAT.shifted(-3)]), {}, "spans 3 periods"),
        (lambda: qp.Stack(1.0, [5, 7, 5], [FLAT, FLAT.shifted(-0.05)]), {}, "Use N=1600"),
        (lambda: qp.Stack(1.0, [5, 40], [FLAT]), {}, "K=4 cannot hold"),
        (lambda: qp.Stack(1.0, [5, 7], [FLAT]), {"N": 60}, "square grid"),
        (lambda: qp.Stack(1.0, [5, 7], [FLAT]), {"order": 6}, "must be odd"),
        (lambda: qp.Stack(1.0, [5, 7], [FLAT]), {"P": 0}, "`P`"),
    ],
)
def test_what_the_scheme_cannot_do_is_refused(stack, sizes, message):
    with pytest.raises(ValueError, match=message):
        qp.published.solve(stack(), WAVE, **SIZES | sizes)


def test_light_traced_input_and_huge_sizes_are_refused():
    with pytest.raises(ValueError, match="optical"):
        qp.published.solve(qp.Stack.optical(1.0, 0.8, [1, 1.5], [FLAT]), qp.PlaneWave(polarization="s"))
    with pytest.raises(ValueError, match="forward only"):
        jax.grad(lambda k: qp.published.solve(qp.Stack(1.0, [5, k], [FLAT]), WAVE).reflectance)(7.0)
    with pytest.raises(qp.AccuracyError, match="GB"):
        qp.published.solve(qp.Stack(1.0, [5, 7], [FLAT]), WAVE, N=2000**2)
