"""Derivatives by every input: against differences, against Hadamard's formula, and against each other."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import CROSSED, RIDGES, K, central_difference, glass, quick_and_long, wavy_resolution

import qpjax as qp

# Two cosines, two sines, z, index, loss, period, wavelength, polar and azimuth.
START = np.array([0.1, 0.1, 0, 0, 0, 1.5, 0, 1, 0.8, 0, 0])
NAMES = ["cos_s", "cos_t", "sin_s", "sin_t", "z", "index", "loss", "period", "wavelength", "polar", "azimuth"]
both = pytest.mark.parametrize("light", [False, True], ids=["scalar", "light"])


def point(**changes):
    return np.array([changes.get(name, value) for name, value in zip(NAMES, START)], float)


def build(light, x):
    face = qp.Surface(x[4], CROSSED, x[:2], x[2:4])
    return glass(light, [face], x[8], (1, x[5] + 1j * x[6]), x[7], polar_rad=x[9], azimuth_rad=x[10])


def objective(light, x, weights):
    reflected = (solution := qp.solve(*build(light, x), wavy_resolution(light))).reflected
    outputs = [solution.reflectance, reflected.efficiency((1, 0)), reflected.amplitude((0, 0)).real.sum()]
    return jnp.array([*outputs, solution.transmittance]) @ weights


@cache
def compiled_gradient(light):
    return jax.jit(jax.grad(lambda x, weights: objective(light, x, weights)))


def gradient(light, x, weights=(1, 0, 0, 0)):
    return dict(zip(NAMES, np.array(compiled_gradient(light)(x, np.array(weights, float)))))


@pytest.mark.parametrize(
    "light", quick_and_long([False, True], ["scalar"], lambda light: "light" if light else "scalar")
)
def test_every_input_against_differences(light):
    x, weights = point(sin_s=0.03, z=0.2, loss=0.1, polar=-0.3, azimuth=0.4), np.array([1, 2, 0.5, -1])
    got = gradient(light, x, weights)
    expected = [central_difference(lambda x: objective(light, x, weights), x, unit) for unit in np.eye(len(x))]
    np.testing.assert_allclose(list(got.values()), expected, atol=2e-6)
    lengths = ["cos_s", "cos_t", "sin_s", "sin_t", "z", "period", "wavelength"]
    assert sum(got[name] * x[NAMES.index(name)] for name in lengths) == pytest.approx(0, abs=2e-6)


@both
def test_symmetric_points_have_zero_derivatives_and_no_nan(light):
    assert gradient(light, START)["polar"] == pytest.approx(0, abs=1e-6)
    flat = gradient(light, point(cos_s=0, cos_t=0))
    np.testing.assert_allclose([flat[name] for name in NAMES[:6]], [0, 0, 0, 0, 0, 0.128], atol=1e-6)
    closed = gradient(light, point(cos_s=0.04, cos_t=0.04, period=0.4, wavelength=0.532), (0, 1, 0, 0))
    assert not any(closed.values())
    assert np.isfinite(list(gradient(light, point(z=-500)).values())).all()


@both
@pytest.mark.parametrize("wavelength", [1, 1.5])
def test_shape_derivatives_at_an_exact_anomaly(light, wavelength):
    x = point(wavelength=wavelength)
    got = gradient(light, x)
    assert np.isfinite(list(got.values())).all()
    expected = central_difference(lambda x: objective(light, x, np.eye(4)[0]), x, np.eye(len(x))[0])
    assert got["cos_s"] == pytest.approx(float(expected), abs=2e-6)


def test_shape_gradient_against_hadamards_formula():
    """Raising a face by dg changes r by i (k_below^2 - k_above^2) mean(u v dg) / (2 beta); v is u reversed."""
    x = point(sin_s=0.03, polar=0.3, azimuth=0.4)
    s, t = np.meshgrid(*2 * [np.arange(16) / 16], indexing="ij")
    points = np.stack([s, t, build(False, x)[0].interfaces[0].height(s, t)], axis=-1)
    reverse = point(sin_s=0.03, polar=-0.3, azimuth=0.4)
    u, v = (qp.solve(*build(False, at), wavy_resolution(False)).field(points) for at in (x, reverse))
    kernel = 1j * K**2 * (1.5**2 - 1) * u * v / (2 * K * np.cos(0.3))
    shapes = [wave(2 * np.pi * along) for wave in (np.cos, np.sin) for along in (s, t)]
    got = gradient(False, x, (0, 0, 1, 0))
    np.testing.assert_allclose(
        [got[name] for name in NAMES[:4]], [(kernel * dg).mean().real for dg in shapes], atol=1e-5
    )


def ridges(x):
    """Two ridges and a flat face. At x[1] = 0 an order grazes exactly in the layer between the ridges."""
    upper = qp.Surface(0.0, RIDGES, [x[0], 0.0], [0.0, 0.01])
    faces = [upper, qp.Surface(-0.6, RIDGES, [0.03, 0.0], [0.04, 0.0]), qp.Surface.flat(-1.0)]
    return qp.Stack(1.0, [4.0, 2 * np.pi + x[1], 5 + 0.2j, 3.0], faces, [1.0, 2.0 + x[1], 1.5, 1.0]), qp.PlaneWave()


@pytest.mark.long
def test_second_derivatives_through_an_inner_anomaly():
    x = np.array([0.05, 0.0])
    resolution = qp.choose_resolution(*ridges(x), tol=1e-5)

    def reflectance(x):
        return qp.solve(*ridges(x), resolution).reflectance

    def with_slope(x):
        return 2 * (jax.grad(reflectance)(x),)

    hessian, slope = jax.jit(jax.jacfwd(with_slope, has_aux=True))(x)
    units = np.eye(2)
    np.testing.assert_allclose(slope, [central_difference(reflectance, x, unit) for unit in units], atol=1e-6)
    second = [
        [central_difference(lambda y, b=b: central_difference(reflectance, y, b, 3e-4), x, a, 3e-4) for b in units]
        for a in units
    ]
    np.testing.assert_allclose(hessian, second, rtol=1e-3, atol=1e-4)


def test_a_batch_of_gradients_lowers_for_cuda_without_the_interior():
    resolution = qp.choose_resolution(*ridges([0.05, 0.0]), tol=1e-5)
    batch = jax.vmap(jax.value_and_grad(lambda x: qp.solve(*ridges(x), resolution, interior=False).reflectance))
    text = jax.jit(batch).trace(np.full((3, 2), 0.05)).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "lapack" not in text
    assert "callback" not in text
