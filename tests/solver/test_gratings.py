"""One doubly periodic interface, for sound and light alike: identities, anomalies and the error estimate."""

import jax
import numpy as np
import pytest
from problems import K, amplitudes, glass, solve_wavy, wavy, wavy_resolution

import qpjax as qp

FIRST_ORDERS = [(1, 0), (-1, 0), (0, 1), (0, -1)]
TOL = 1e-5  # of the shared resolutions
both = pytest.mark.parametrize("light", [False, True], ids=["scalar", "light"])


@both
@pytest.mark.parametrize("wavelength", [1, 1.5])
def test_an_exact_anomaly_is_the_limit_from_both_sides(light, wavelength):
    exact = solve_wavy(light, wavelength=wavelength)
    assert exact.error_estimate < TOL
    assert exact.reflectance + exact.transmittance == pytest.approx(1, abs=TOL)
    grazing = exact.reflected if wavelength == 1 else exact.transmitted
    assert set(FIRST_ORDERS) <= set(grazing.orders)
    assert grazing.efficiency((1, 0)) == 0
    for offset in (-1e-12, 1e-12):  # amplitudes move like the root of the offset
        near = solve_wavy(light, wavelength=wavelength * (1 + offset))
        np.testing.assert_allclose(near.reflected.amplitude((1, 0)), exact.reflected.amplitude((1, 0)), atol=2e-5)


def test_normal_incidence_gives_four_equal_orders():
    values = [solve_wavy(False).transmitted.amplitude(order) for order in FIRST_ORDERS]
    assert abs(values[0]) > 0.05
    np.testing.assert_allclose(values, values[0], atol=1e-7)


@both
@pytest.mark.parametrize("wavelength", [0.8, 1])
def test_an_interface_that_is_not_there(light, wavelength):
    solution = solve_wavy(light, indices=(1, 1), wavelength=wavelength)
    assert solution.reflectance < 1e-12
    assert solution.transmittance == pytest.approx(1, abs=1e-7)
    assert np.abs(solution.reflected.amplitude((1, 0))).max() <= solution.error_estimate


@both
def test_moving_the_surface_turns_each_phase(light):
    still, moved = (solve_wavy(light, wavy(shift=shift), polar_deg=20) for shift in (0, 0.37))
    for m, n in still.transmitted.orders:
        expected = still.transmitted.amplitude((m, n)) * np.exp(-2j * np.pi * m * 0.37)
        np.testing.assert_allclose(moved.transmitted.amplitude((m, n)), expected, atol=TOL)


@both
def test_far_from_the_origin_only_the_phase_changes(light):
    near, far = (solve_wavy(light, wavy(z=z)) for z in (0, 800.0))
    np.testing.assert_allclose(far.reflected.amplitude((0, 0)), near.reflected.amplitude((0, 0)), atol=1e-9)
    assert far.transmitted.efficiency((1, 1)) == pytest.approx(float(near.transmitted.efficiency((1, 1))), abs=1e-9)


@both
def test_reciprocity(light):
    """Sending order (-1, 0) back where it came from gives the first wave, reversed, with the same efficiency."""
    face, changes = wavy(shift=0.2), {"indices": (1, 1.4 + 0.2j), "polarization": "unpolarized"}
    forward = solve_wavy(light, face, polar_deg=15, azimuth_deg=25, **changes)
    x, y = -(K * np.sin(np.radians(15)) * np.array([np.cos(np.radians(25)), np.sin(np.radians(25))]) - [2 * np.pi, 0])
    back = solve_wavy(light, face, polar_rad=np.arcsin(np.hypot(x, y) / K), azimuth_rad=np.arctan2(y, x), **changes)
    assert forward.reflected.efficiency((-1, 0)) > 1e-3
    assert back.reflected.efficiency((-1, 0)) == pytest.approx(float(forward.reflected.efficiency((-1, 0))), abs=TOL)
    assert forward.flux_error < TOL
    assert np.isnan(forward.transmitted.efficiency((0, 0)))


def test_a_tiny_cell_keeps_its_accuracy_for_light():
    """At 1/100 of a wavelength the relief is a small correction, of first order in its depth."""
    solutions = [solve_wavy(True, wavelength=wavelength, polar_deg=40, polarization="p") for wavelength in (50, 100)]
    flat = qp.solve(*glass(True, [qp.Surface.flat(0.0)], polar_deg=40, polarization="p"))
    far, near = (np.linalg.norm(s.reflected.amplitude((0, 0)) - flat.reflected.amplitude((0, 0))) for s in solutions)
    assert far / near == pytest.approx(2, abs=0.02)
    assert solutions[1].error_estimate < TOL
    assert solutions[1].flux_error < 1e-7


@both
def test_a_closed_order_has_no_power(light):
    solution = solve_wavy(light, wavy(0.04), period=0.4, wavelength=0.532)
    assert solution.reflected.orders == [(0, 0)]
    assert solution.reflected.efficiency((1, 0)) == 0
    assert np.abs(solution.reflected.amplitude((1, 0))).max() > 1e-3


def test_the_jones_matrix_carries_the_power():
    solution = solve_wavy(True, polar_deg=20, azimuth_deg=30, polarization=(1, 2j))
    for order in solution.transmitted.orders:
        own = solution.transmitted.jones(order) @ np.array([1, 2j]) / np.sqrt(5)
        assert np.linalg.norm(own) == pytest.approx(np.linalg.norm(solution.transmitted.amplitude(order)), abs=1e-9)
    with pytest.raises(ValueError, match="for_polarization"):
        solution.for_polarization("unpolarized").reflected.amplitude((0, 0))


def test_a_resolution_used_beyond_its_range_says_so():
    with pytest.raises(qp.AccuracyError, match="no digit can be trusted"):
        solve_wavy(False, wavy(0.4))
    with pytest.raises(qp.AccuracyError, match="no digit can be trusted"):
        solve_wavy(False, wavelength=0.1)


@pytest.mark.long
def test_a_strong_harmonic_beside_a_zero_one_is_within_its_estimate():
    """Only every third mode is then in use, so a narrow ring of modes can be empty."""
    height, wavelength, index = 0.022, 2.21, 0.03 + 0.99j
    listed, alone = qp.Surface(0, [(1, 0), (3, 0)], [0, height]), qp.Surface(0, [(3, 0)], [height])
    problems = [glass(True, [face], wavelength, (1, index), polarization="p") for face in (listed, alone)]
    got, want = qp.solve(*problems[0], qp.choose_resolution(*problems[0], tol=1e-4)), qp.solve(*problems[1], tol=1e-7)
    assert abs(got.reflected.amplitude((0, 0)) - want.reflected.amplitude((0, 0))).max() <= got.error_estimate <= 1e-4


def test_new_values_and_number_types_never_recompile(caplog):
    first = solve_wavy(False)
    stack = qp.Stack(1, np.array([K, 1.5 * K]), [wavy(z=np.float32(0))])
    with jax.log_compiles():
        second = qp.solve(stack, qp.PlaneWave(polar_deg=0), wavy_resolution(False))
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(amplitudes(first), amplitudes(second))
