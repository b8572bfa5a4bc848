"""Waves from below, and the scattering matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import RIDGES, K, approx, central_difference

import qpjax as qp

FLAT = qp.Surface.flat
TOL = 1e-6
MIRROR = np.array([1, 1, -1])


def grating(light, media=(1.0, 1.8 + 0.1j, 1.5), depth=0.08, is_turned=False):
    sign = -1 if is_turned else 1
    faces = [qp.Surface(sign * 0.1, RIDGES, sign * jnp.array([depth, 0]), [0, sign * 0.03]), FLAT(sign * -0.3)][::sign]
    if light:
        return qp.Stack.optical(1.0, 0.8, media[::sign], faces)
    return qp.Stack(1.0, K * np.array(media[::sign]), faces, densities=[1, 2, 1.3][::sign])


def wave(light, pair=(1, 0.5j), polar_deg=20, **options):
    return qp.PlaneWave(polar_deg=polar_deg, azimuth_deg=30, polarization=pair if light else None, **options)


@pytest.mark.parametrize("light", [False, True])
def test_from_below_equals_the_stack_turned_over(light):
    media = 1 + 0.2j, 1.8 + 0.1j, 1.5
    below = qp.solve(grating(light, media), wave(light, side="below"))
    above = qp.solve(grating(light, media, is_turned=True), wave(light, (1, -0.5j)))  # a mirror reverses p
    np.testing.assert_allclose(below.absorptance, above.absorptance[::-1], atol=TOL)
    assert below.transmittance == approx(above.transmittance, abs=TOL) and below.flux_error < TOL
    mirror = MIRROR if light else 1
    for first, second in ((below.reflected, above.reflected), (below.transmitted, above.transmitted)):
        assert first.orders == second.orders
        for order in first.orders:
            np.testing.assert_allclose(first.amplitude(order), mirror * second.amplitude(order), atol=TOL)


def test_a_wave_from_below_is_the_plane_wave_that_it_says():
    stack, polar, azimuth = qp.Stack.optical(1, 0.8, [1.5] * 3, [FLAT(0.2), FLAT(-0.1)]), np.radians(20), np.radians(30)
    ray = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    s, points = np.array([-np.sin(azimuth), np.cos(azimuth), 0]), np.array([[0.3, 0.1, z] for z in (-1, 0, 1)])
    field = np.exp(1.5j * K * points @ ray)[:, None] * (0.6 * s + 0.8j * np.cross(s, ray))
    solution = qp.solve(stack, wave(True, (0.6, 0.8j), side="below"))
    np.testing.assert_allclose(solution.field(points), field, atol=1e-12)
    np.testing.assert_allclose(solution.magnetic_field(points), np.cross(ray, field), atol=1e-12)
    np.testing.assert_allclose(solution.field_gradient(points), 1.5j * K * field[..., None] * ray, atol=1e-11)
    np.testing.assert_allclose(solution.transmitted.jones((0, 0)), np.exp(0.3j * K * ray[2]) * np.eye(2), atol=1e-12)


@pytest.mark.parametrize(
    ("stack", "side", "message"),
    [
        (lambda: qp.Stack(1, [1, 2 + 1j], [FLAT(0)]), "below", "bottom layer is lossy"),
        (lambda: qp.Stack(1, [1 + 1j, 2], [FLAT(0)]), "above", "top layer is lossy"),
        (lambda: qp.Stack(1, [1], [FLAT(0)], backing="rigid"), "below", "below a rigid backing"),
        (lambda: qp.Stack(1, [1, 2], [FLAT(0)]), "under", '"above" or "below"'),
    ],
)
def test_a_side_that_can_send_no_wave_is_refused(stack, side, message):
    with pytest.raises(ValueError, match=message):
        qp.solve(stack(), qp.PlaneWave(side=side))


@pytest.mark.parametrize("light", [False, True])
def test_the_matrix_is_unitary_and_reciprocal_and_holds_each_solve(light):
    stack = grating(light, (1.0, 1.8, 1.5))
    found, back = (qp.scattering_matrix(stack, wave(light, polar_deg=polar)) for polar in (20, -20))
    matrix, channels, solution = np.array(found.matrix), found.channels, qp.solve(stack, wave(light, "s"))
    sides = {"above": solution.reflected, "below": solution.transmitted}
    assert {(side, order) for side, order, _ in channels} == {(s, order) for s in sides for order in sides[s].orders}
    assert found.error_estimate <= TOL and any(order[1] for _, order, _ in channels)  # which ridges do not couple to
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), atol=10 * TOL)
    reverse = [back.channels.index((side, (-m, -n), kind)) for side, (m, n), kind in channels]
    np.testing.assert_allclose(abs(matrix.T), abs(np.array(back.matrix))[np.ix_(reverse, reverse)], atol=10 * TOL)
    column = matrix[:, channels.index(("above", (0, 0), "s" if light else None))]
    for entry, (side, order, kind) in zip(column, channels):
        waves = sides[side]
        amplitude = waves.jones(order)["sp".index(kind), 0] if light else waves.amplitude(order)
        size = np.linalg.norm(waves.amplitude(order))
        assert entry * size == approx(amplitude * waves.efficiency(order) ** 0.5, abs=10 * TOL)

    polar = np.degrees(np.arcsin(np.sin(np.radians(20)) / 1.5))
    from_below = qp.scattering_matrix(stack, wave(light, polar_deg=polar, side="below"))
    assert from_below.channels == channels
    np.testing.assert_allclose(from_below.matrix, matrix, atol=10 * TOL)


@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize(("polar", "azimuth"), [(20, 210), (-20, 30)])
def test_reciprocity_changes_the_signs_that_the_manual_names(light, polar, azimuth):
    stack, pair = grating(light, (1.0, 1.8, 1.5)), "s" if light else None
    found = qp.scattering_matrix(stack, wave(light))
    back = qp.scattering_matrix(stack, qp.PlaneWave(polar_deg=polar, azimuth_deg=azimuth, polarization=pair))
    reverse = [back.channels.index((side, (-m, -n), kind)) for side, (m, n), kind in found.channels]
    is_flipped = [light and (kind == "p") != (polar < 0 and order == (0, 0)) for _, order, kind in found.channels]
    signs = np.where(is_flipped, -1, 1)
    expected = np.outer(signs, signs) * np.array(found.matrix).T
    np.testing.assert_allclose(np.array(back.matrix)[np.ix_(reverse, reverse)], expected, atol=10 * TOL)


@pytest.mark.long
def test_a_traced_matrix_has_its_derivative_and_notices_a_new_channel():
    resolution = qp.choose_resolution(grating(False), wave(False))

    @jax.jit
    def entry(x):
        found = qp.scattering_matrix(grating(False, depth=x[0]), wave(False, polar_deg=x[1]), resolution)
        return found.matrix[1, 3].real, found.error_estimate

    x = np.array([0.08, 20])
    slopes, estimate = jax.jit(jax.grad(entry, has_aux=True))(x)
    assert slopes == approx([central_difference(lambda x: entry(x)[0], x, d) for d in np.eye(2)], abs=1e-4)
    assert estimate < 1e-3 and entry(np.array([0.08, 60]))[1] == np.inf


def test_grazing_lossy_and_walled_sides():
    at_anomaly = qp.scattering_matrix(qp.Stack(0.8, [K, 1.5 * K], [FLAT(0)]), qp.PlaneWave())
    assert ("above", (1, 0), None) in at_anomaly.channels
    np.testing.assert_allclose(at_anomaly.matrix.conj().T @ at_anomaly.matrix, np.eye(14), atol=1e-7)
    for stack in (qp.Stack(0.1, [K, K + 1j], [FLAT(0)]), qp.Stack(0.1, [K], [FLAT(0)], backing="soft")):
        found = qp.scattering_matrix(stack, qp.PlaneWave())
        assert found.to_sax() == {
            ("above_0_0",) * 2: approx(qp.solve(stack, qp.PlaneWave()).reflected.amplitude((0, 0)))
        }
    with pytest.raises(qp.AccuracyError, match="channels, and the limit"):
        qp.scattering_matrix(qp.Stack(1e4, [K, K], [FLAT(0)]), qp.PlaneWave())


def test_two_matrices_join_in_a_sax_circuit():
    sax = pytest.importorskip("sax")
    gyrotropic = qp.Anisotropic([[4, 0.5j, 0], [-0.5j, 4, 0], [0, 0, 4]])  # so that S is not its own transpose
    matrix = lambda media, z: qp.scattering_matrix(qp.Stack.optical(0.1, 0.8, media, map(FLAT, z)), wave(True)).to_sax()
    first, second = matrix([1, gyrotropic, 1], [0, -0.3]), matrix([1, 1, 1.5], [0, -0.2])
    netlist = {
        "instances": {"a": "first", "b": "second"},
        "connections": {f"a,below_0_0_{kind}": f"b,above_0_0_{kind}" for kind in "sp"},
        "ports": {
            f"{side}_0_0_{k}": f"{name},{side}_0_0_{k}" for side, name in (("above", "a"), ("below", "b")) for k in "sp"
        },
    }
    joined = sax.circuit(netlist, {"first": lambda: first, "second": lambda: second})[0]()
    for ports, entry in matrix([1, gyrotropic, 1, 1.5], [0, -0.3, -0.5]).items():
        assert complex(joined[ports]) == approx(entry, abs=1e-10)
