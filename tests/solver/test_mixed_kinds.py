"""Sections of different kinds in one stack."""

import jax
import numpy as np
import pytest
from problems import amplitudes, approx, central_difference

import qpjax as qp
from qpjax._sections.ridges import grouping

FLAT = qp.Surface.flat
POINTS = np.random.default_rng(0).uniform((-1, -1, -1.4), (1, 1, 0.4), (24, 3))


def over_a_rod(amplitude=0.1, side="above"):
    rod = qp.Inclusion(1, 2 + 0.1j, circle=(0.4, -0.7, 0.15))
    stack = qp.Stack.optical(1.0, 0.8, [1, 1.5, 1.2], [qp.shapes.sinusoid(amplitude), FLAT(-1.2)], inclusions=[rod])
    return stack, qp.PlaneWave(polar_deg=20, azimuth_deg=30, polarization="p", side=side)


@pytest.mark.long
def test_smooth_ridges_above_a_rod_agree_with_the_same_on_panels_alone(monkeypatch):
    apart = qp.solve(*over_a_rod(), qp.choose_resolution(*over_a_rod(), tol=1e-5))
    monkeypatch.setattr(grouping, "_NEAREST_SMOOTH", np.inf)
    together = qp.solve(*over_a_rod(), qp.choose_resolution(*over_a_rod(), tol=1e-5))
    assert "grid" in repr(apart.resolution) and "grid" not in repr(together.resolution)
    allowed = float(apart.error_estimate + together.error_estimate)
    assert amplitudes(apart) == approx(amplitudes(together), abs=allowed)
    assert apart.absorptance == approx(together.absorptance, abs=allowed) and apart.absorptance[1] > 0.1
    assert apart.magnetic_field(POINTS) == approx(together.magnetic_field(POINTS), abs=1e-3)


def under_an_egg_box(depth=0.08, contrast=1.0, **wave):
    """Sound, with a lossy rod and ridges under a doubly periodic face. With no contrast they are not there."""
    ridges = qp.shapes.lamellar(0.2, period=1.0, z=-0.9)
    rod = qp.Inclusion(2, 7 + contrast * (1 + 0.5j), circle=(0.3, -1.15, 0.1))
    faces = [qp.Surface(0.0, [(1, 1), (0, 1)], [depth, 0.03]), ridges]
    stack = qp.Stack((1.0, 0.8), [5.5, 7.0, 7.0], faces, [1, 1.5, 1.5 + contrast], inclusions=[rod])
    return stack, qp.PlaneWave(**{"polar_deg": 25, "azimuth_deg": 40} | wave)


@pytest.fixture(scope="module")
def resolution():
    return qp.choose_resolution(*under_an_egg_box(), tol=1e-4)


def test_ridges_of_no_contrast_under_a_doubly_periodic_face_change_nothing(resolution):
    stack, wave = under_an_egg_box(contrast=0.0)
    both = qp.solve(stack, wave, resolution)
    alone = qp.solve(
        qp.Stack((1.0, 0.8), [5.5, 7, 7], [stack.interfaces[0], FLAT(-0.9)], [1, 1.5, 1.5]), wave, tol=1e-5
    )
    assert (0, -1) in both.transmitted.orders and both.transmitted.efficiency((0, -1)) > 1e-4
    assert amplitudes(both) == approx(amplitudes(alone), abs=1e-4)


def test_ridges_under_a_doubly_periodic_face_are_reciprocal_and_keep_the_power(resolution):
    """Order (0, -1) is made by the face and reflected by the ridges, in a slice of their own."""
    forth = qp.solve(*under_an_egg_box(), resolution)
    assert forth.flux_error < 1e-4 and forth.absorptance[2] > 0.01
    x, y = 5.5 * np.sin(np.radians(25)) * np.array([np.cos(np.radians(40)), np.sin(np.radians(40))]) - (2 * np.pi, 0)
    polar, azimuth = np.degrees([np.arcsin(np.hypot(x, y) / 5.5), np.arctan2(-y, -x)])
    back = qp.solve(*under_an_egg_box(polar_deg=polar, azimuth_deg=azimuth), resolution)
    assert back.reflected.efficiency((-1, 0)) == approx(forth.reflected.efficiency((-1, 0)), abs=2e-5)
    assert forth.reflected.efficiency((-1, 0)) > 1e-3


@pytest.mark.long
def test_the_gradient_passes_between_the_kinds(resolution):
    reflectance = lambda x: qp.solve(*under_an_egg_box(x[0], x[1]), resolution).reflectance
    start, direction = np.array([0.08, 1.0]), np.array([0.3, 1.0])
    slope = jax.jit(jax.grad(reflectance))(start) @ direction
    assert slope == approx(central_difference(reflectance, start, direction, 1e-3), rel=1e-3)


def test_a_plane_must_part_ridges_from_a_doubly_periodic_face():
    faces = [qp.shapes.egg_box(0.2), qp.shapes.lamellar(0.2, period=1.0, z=-0.3)]
    with pytest.raises(ValueError, match="a plane must lie between it and interface 1"):
        qp.Stack(1.0, [5, 6, 7], faces)
