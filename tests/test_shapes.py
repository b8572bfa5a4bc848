"""Ready shapes against their definitions, with their smoothing errors and derivatives."""

import jax
import numpy as np
import pytest

import qpjax as qp
from qpjax import shapes

HEXAGONAL = np.array([[1, 0], [0.5, 0.75**0.5]])
S, T = np.mgrid[0:96, 0:96] / 96
LINE = np.arange(4000) / 4000


def test_exact_shapes():
    ridges, eggs = shapes.sinusoid(0.1, order=(0, 2), z=1), shapes.egg_box(0.2, z=-1)
    np.testing.assert_allclose(ridges.height(S, T), 1 + 0.1 * np.cos(4 * np.pi * T), atol=1e-15)
    np.testing.assert_allclose(eggs.height(S, T), 0.2 * np.sin(2 * np.pi * S) * np.cos(2 * np.pi * T) - 1, atol=1e-15)
    assert ridges.smoothing_error == eggs.smoothing_error == 0


@pytest.mark.parametrize("lattice", [np.eye(2), np.diag([2, 0.8]), HEXAGONAL])
@pytest.mark.parametrize("width", [0.1, 0.4, 1.5])
def test_bumps_are_round_gaussians_to_within_their_stated_error(lattice, width):
    centres = np.mgrid[-7:8, -7:8].reshape(2, -1).T
    offsets = (np.stack([S, T], -1)[::2, ::2, None] - centres) @ lattice
    exact = -0.2 * (0.5 ** ((offsets**2).sum(-1) / (width / 2) ** 2)).sum(-1)
    surface = shapes.bumps(-0.2, width, period=lattice)
    error = abs(surface.height(S[::2, ::2], T[::2, ::2]) - (exact - exact.mean())).max()
    assert surface.smoothing_error == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "options", "corners", "levels"),
    [
        (shapes.trapezoid, {"duty": 0.4, "ramp": 0.1}, [0.15, 0.25, 0.75, 0.85], [1, 0, 0, 1]),
        (shapes.trapezoid, {"duty": 0.8, "ramp": 0.2}, [0.3, 0.5, 0.7], [1, 0, 1]),
        (shapes.blaze, {"apex": 0.8}, [0, 0.8], [0, 1]),
    ],
)
def test_profiles_state_their_distance_from_the_sharp_shape(shape, options, corners, levels):
    sharp = 0.3 * np.interp(LINE, corners, levels, period=1)
    modest, fine = shape(0.3, z=2, **options), shape(0.3, z=2, rounding=0, max_order=200, **options)
    for surface in (modest, fine):
        error = abs(surface.height(LINE, 0.3) - 2 - (sharp - sharp.mean())).max()
        assert surface.smoothing_error == pytest.approx(error, rel=1e-3)  # two different grids
    assert fine.smoothing_error < 1e-3 < modest.smoothing_error


def test_roughness_has_its_rms_its_correlation_and_its_seed():
    surface = shapes.rough(0.02, 0.25, seed=1, period=2, max_order=12)
    heights = surface.height(S, T)
    assert heights.std() == pytest.approx(0.02, rel=1e-12)
    offset = np.pi * 0.25**2 / 4  # the share of the spectrum in order (0, 0), which a surface about its mean lacks
    correlation = (heights * np.roll(heights, 12, axis=1)).mean() / 0.02**2
    assert correlation == pytest.approx((np.exp(-1) - offset) / (1 - offset), abs=1e-6)
    coarse = shapes.rough(0.02, 0.25, seed=1, period=2, max_order=3)
    assert coarse.smoothing_error == pytest.approx(abs(coarse.height(S, T) - heights).max(), rel=1e-10)
    assert not np.allclose(shapes.rough(0.02, 0.25, seed=2, period=2, max_order=3).cos, coarse.cos)
    assert shapes.rough(0.02, 100, seed=0, max_order=(2, 0)).height(LINE, 0).std() == pytest.approx(0.02)


@pytest.mark.parametrize(
    "shape",
    [
        lambda p: shapes.sinusoid(p[0], z=p[1]),
        lambda p: shapes.egg_box(p[0], z=p[1]),
        lambda p: shapes.bumps(p[0], p[1], period=(1, 3 * p[2])),
        lambda p: shapes.trapezoid(p[0], duty=p[1], ramp=p[2], rounding=p[3]),
        lambda p: shapes.blaze(p[0], apex=p[1], rounding=p[3]),
        lambda p: shapes.rough(p[0], p[2], seed=0, period=3 * p[1], max_order=2),
    ],
)
def test_derivatives_match_differences(shape):
    start, height = np.array([0.2, 0.5, 0.25, 0.04]), lambda p: shape(p).height(0.21, 0.1)
    differences = [(height(start + step) - height(start - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(height))(start), differences, atol=1e-8)  # rounding / step


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shapes.sinusoid(np.nan), "`amplitude` must be finite"),
        (lambda: shapes.bumps(1, 0), "`width` must be positive"),
        (lambda: shapes.bumps(1, 1, period=-1), "`period` must be positive"),
        (lambda: shapes.trapezoid(1, ramp=0), "vertical wall"),
        (lambda: shapes.trapezoid(1, duty=0.1), "flanks overlap"),
        (lambda: shapes.blaze(1, apex=1), "vertical wall"),
        (lambda: shapes.blaze(1, rounding=-1), "not be negative"),
        (lambda: shapes.blaze(1, max_order=1000), "limit"),
        (lambda: shapes.rough(1, 1, seed=0.5), "whole number"),
        (lambda: shapes.rough(1, 1, seed=0, max_order=0), "at least 1"),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ready_profiles_have_their_angles_and_widths():
    ridge = shapes.lamellar(0.4, period=2.0, duty=0.3, wall_deg=80, z=1.0).points
    (run, rise), middle = ridge[1] - ridge[0], (ridge[2:].sum(axis=0) - ridge[:2].sum(axis=0))[0] / 2
    np.testing.assert_allclose([np.degrees(np.arctan2(rise, run)), rise, middle, ridge[0, 1]], [80, 0.4, 0.6, 1])
    slanted = shapes.lamellar(0.4, period=2.0, slant_deg=45).points
    np.testing.assert_allclose(slanted, [[0.3, 0], [0.7, 0.4], [1.7, 0.4], [1.3, 0]])
    np.testing.assert_allclose(shapes.sawtooth(30, 60, period=4.0).points, [[0, 0], [3, 3**0.5]])
    assert jax.grad(lambda angle: shapes.sawtooth(angle, period=1.0).points[1, 1])(45.0) == pytest.approx(np.pi / 90)


def test_a_coating_lies_at_its_thickness_from_each_edge():
    profile = shapes.sawtooth(30, 100, period=1.0)
    moved = (shapes.coating(profile, 0.05, period=1.0, wall_thickness=0.02).points - profile.points) @ [1, 1j]
    for angle in np.radians([30, -100]):
        np.testing.assert_allclose(
            (moved * np.exp(-1j * angle)).imag, np.hypot(0.05 * np.cos(angle), 0.02 * np.sin(angle))
        )


def test_impossible_profiles_are_named():
    for make, message in [
        (lambda: shapes.lamellar(1.0, period=1.0, wall_deg=45), "has the width -0.5"),
        (lambda: shapes.lamellar(1.0, period=1.0, duty=1), "`duty`"),
        (lambda: shapes.sawtooth(100, period=1.0), "do not meet"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


def test_a_ready_profile_is_refused_in_a_stack_of_another_period():
    ridges = shapes.lamellar(0.3, period=0.5)
    for profile in (
        ridges,
        ridges.shifted(0.1),
        shapes.sawtooth(30, period=0.5),
        shapes.coating(ridges, 0.01, period=0.5),
    ):
        with pytest.raises(ValueError, match=r"drawn for the period 0\.5, but is given 1\."):
            qp.Stack(1.0, [1, 2], iter([profile]))
    np.testing.assert_array_equal(
        qp.Stack(1.0, [1, 2], [qp.Profile(ridges.points)]).interfaces[0].points, ridges.points
    )
