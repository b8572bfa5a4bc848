"""Ridges on which the equations for Ey and Hy are singular, though the answer is not; and sizes out of reach."""

import jax
import numpy as np
import optax
import pytest
from problems import approx

import qpjax as qp

FLAT, S = qp.Surface.flat, qp.PlaneWave(polarization="s")


def along_the_grooves(polar_deg, depth=0.3):
    """At 30 degrees, ky is the wavenumber of the gap under the prism."""
    stack = qp.Stack.optical(0.8, 0.63, [2, 1, 1.5], [FLAT(0.5), qp.shapes.lamellar(depth, period=0.8)])
    return stack, qp.PlaneWave(polar_deg=polar_deg, azimuth_deg=90, polarization="p")


@pytest.fixture(scope="module")
def critical():
    return qp.solve(*along_the_grooves(30.0), tol=1e-4)


def test_nothing_happens_at_a_layers_critical_angle(critical):
    """The value is extrapolated from solves with ten digits at 0.01, 0.1 and 1 degree before it."""
    assert critical.reflectance == approx(0.249551, abs=1e-5) and critical.flux_error < 1e-5
    beside = [qp.solve(*along_the_grooves(30 + step), critical.resolution) for step in (-0.01, 0.01)]
    assert beside[0].reflectance == approx(0.2484734, abs=1e-5)
    assert critical.reflectance == approx((beside[0].reflectance + beside[1].reflectance) / 2, abs=1e-5)


@pytest.mark.long
def test_a_design_has_its_gradient_there(critical):
    options = {"optimizer": optax.sgd(1e-3), "steps": 0, "tol": 1e-4, "progress": False}
    result = qp.design.run(lambda depth: along_the_grooves(30.0, depth), lambda s, _: s.reflectance, 0.3, **options)
    ahead, behind = (qp.solve(*along_the_grooves(30.0, 0.3 + step), critical.resolution) for step in (1e-3, -1e-3))
    slope = (ahead.reflectance - behind.reflectance) / 2e-3
    assert result.history["gradient_norm"][0] == approx(abs(slope), rel=2e-3)


def silver(polarization="s"):
    stack = qp.Stack.optical(
        0.2, 0.4509, [1, 1.5, 0.04 + 2.657j], [FLAT(0.1), qp.shapes.lamellar(0.07, period=0.2, duty=0.4)]
    )
    return stack, qp.PlaneWave(polarization=polarization)


def test_a_corner_that_is_critical_for_p_is_solved_in_s():
    """The value is that of a Fourier modal method."""
    solution = qp.solve(*silver())
    assert solution.reflectance == approx(0.9436500, abs=2e-6)
    for needs_p in (
        lambda: solution.psi_deg,
        lambda: solution.for_polarization("p"),
        lambda: qp.solve(*silver("p")),
        lambda: qp.solve(*silver("p"), solution.resolution),
        lambda: qp.scattering_matrix(*silver()),
        lambda: qp.scattering_matrix(*silver(), solution.resolution),
    ):
        with pytest.raises(ValueError, match="critical range"):
            needs_p()
    with pytest.warns(RuntimeWarning, match="critical range"):
        data = qp.sweep(silver, {"polarization": ["s", "p"]}, progress=False)
    assert data.failed.values.tolist() == [False, True] and data.reflectance[0] == approx(0.9436500, abs=2e-6)


@pytest.mark.parametrize(
    "stack",
    [
        lambda: qp.Stack.optical(500.0, 0.633e-3, [1, 1.5], [qp.shapes.lamellar(200.0, period=500.0)]),
        lambda: qp.Stack.optical(500.0, 0.633, [1, 1.5], [qp.shapes.lamellar(200.0, period=500.0)]),
        lambda: qp.Stack.optical(0.5, 0.633, [1, 1.5], [qp.shapes.lamellar(2e5, period=0.5)]),
        lambda: qp.Stack.optical(
            1e5, 0.633, [1, 1.5], [FLAT(0)], inclusions=[qp.Inclusion(0, 2, circle=(0, 3e4, 2e4))]
        ),
        lambda: qp.Stack.optical(5e5, 0.633, [1, 1.5], [qp.shapes.egg_box(2e5)]),
    ],
)
def test_a_slip_of_units_is_refused_before_anything_large_is_built(stack):
    with pytest.raises(qp.AccuracyError, match="check the units of length"):
        qp.solve(stack(), S, memory_limit=4e9)


@pytest.mark.long
def test_the_gradient_is_that_of_what_is_computed_after_the_corners_have_moved_far():
    """The slope is by finite elements. The resolution is for ridges an eighth as deep, in periods."""
    ridges = lambda period: qp.Stack.optical(
        period, 0.63, [1, 1.5], [qp.shapes.lamellar(0.3, period=period, slant_deg=10)]
    )
    wave = qp.PlaneWave(polar_deg=20, azimuth_deg=30, polarization="p")
    resolution = qp.choose_resolution(ridges(0.8), wave, tol=1e-5)
    reflectance = lambda period: qp.solve(ridges(period), wave, resolution).reflectance
    slope = jax.jit(jax.grad(reflectance))(0.1)
    assert slope == approx((reflectance(0.1 + 1e-6) - reflectance(0.1 - 1e-6)) / 2e-6, abs=1e-3)
    assert np.abs(slope + 0.0061) < 0.1
