"""Poles of the scattering matrix."""

import jax
import numpy as np
import pytest
from problems import K, approx, central_difference
from scipy.optimize import curve_fit

import qpjax as qp

FLAT = qp.Surface.flat


@pytest.mark.parametrize(
    ("index", "thickness", "band"), [(3.5, 0.5, (0.5, 2)), (1.5, 1, (0.3, 1.7)), (2, 12, (0.81, 1.49))]
)
@pytest.mark.parametrize("light", [False, True])
def test_a_slab_has_its_fabry_perot_poles_and_no_other(index, thickness, band, light):
    faces = [FLAT(0), FLAT(-thickness)]
    stack = qp.Stack.optical(1, 0.8, [1, index, 1], faces) if light else qp.Stack(1, K * np.array([1, index, 1]), faces)
    poles = (np.pi * np.arange(200) - 1j * np.log((index + 1) / (index - 1))) / (K * index * thickness)
    poles = poles[(band[0] < poles.real) & (poles.real < band[1]) & (poles.real >= -4 * poles.imag)]
    found = qp.resonances(stack, qp.PlaneWave(), band, tol=1e-9)
    np.testing.assert_allclose([pole.frequency_ratio for pole in found], poles, atol=1e-9)
    assert found[0].q == approx(poles[0].real / (-2 * poles[0].imag))


def guide(depth=0.02, polar_deg=5.0, ratio=1.0):
    """Return a grating on a guide, at a ratio of the frequency and the same Bloch vector."""
    stack = qp.Stack(0.5, ratio * K * np.array([1, 2, 1.45]), [qp.shapes.sinusoid(depth), FLAT(-0.15)])
    return stack, qp.PlaneWave(polar_rad=jax.numpy.arcsin(jax.numpy.sin(polar_deg * np.pi / 180) / ratio))


@pytest.fixture(scope="module")
def poles():
    return qp.resonances(*guide(), (0.8, 1.1), least_q=10)


def test_a_guided_modes_pole_is_that_of_its_fitted_line(poles):
    assert len(poles) == 2 and all(pole.error_estimate <= 1e-6 for pole in poles)
    pole, resolution = complex(poles[0].frequency_ratio), qp.choose_resolution(*guide())
    x = np.linspace(-3, 3, 15)
    line = [qp.solve(*guide(ratio=pole.real - pole.imag * one), resolution).reflectance for one in x]
    fano = lambda x, centre, width, *terms: np.polyval(terms, x) / ((x - centre) ** 2 + width**2)
    centre, width = curve_fit(fano, x, line, [0, 1, 0, 0, 0, 0, 1])[0][:2]
    assert abs(centre) < 1e-3 and abs(width) == approx(1, abs=1e-3)


def test_q_grows_as_the_inverse_square_of_the_angle_up_to_a_bound_state():
    (bright,) = qp.resonances(*guide(polar_deg=0), (0.9, 1.0), least_q=10)
    resolution = qp.choose_resolution(*guide())
    dark = max(qp.resonances(*guide(polar_deg=0.02), (0.9, 1.0), least_q=10), key=lambda pole: pole.q)
    q = [qp.follow_resonance(*guide(polar_deg=angle), dark.frequency_ratio, resolution).q for angle in (0.02, 0.01)]
    assert q[0] == approx(dark.q, rel=1e-2) and q[1] / q[0] == approx(4, rel=3e-2) and q[0] > 50 * bright.q


def test_a_followed_pole_has_the_derivatives_of_its_differences(poles):
    resolution, x = qp.choose_resolution(*guide()), np.array([0.02, 5.0])

    def parts(x):
        pole = qp.follow_resonance(*guide(*x), poles[0].frequency_ratio.real + 1e-3, resolution).frequency_ratio
        return pole.real + 10 * pole.imag

    expected = [central_difference(parts, x, *pair) for pair in zip(np.eye(2), (1e-4, 1e-2))]
    assert jax.jit(jax.grad(parts))(x) == approx(np.array(expected), rel=1e-4)


def test_where_there_is_no_pole_none_is_given():
    problem = qp.Stack(1, [K, 1.5 * K], [FLAT(0)]), qp.PlaneWave(polar_deg=30)
    assert qp.resonances(*problem, (0.2, 3)) == []
    assert not qp.follow_resonance(*problem, 1.0, qp.choose_resolution(*problem)).valid
    with pytest.raises(ValueError, match="two ratios"):
        qp.resonances(*problem, (2, 1))
