"""Upright ellipses and rectangles, on polynomials."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from problems import amplitudes, approx, central_difference
from scipy.optimize import brentq

import qpjax as qp

FLAT = qp.Surface.flat
NORMAL = qp.PlaneWave(polarization="p")
OBLIQUE = qp.PlaneWave(polar_deg=25, azimuth_deg=30, polarization="p")


def disc(radius=0.25, index=3.48, height=0.5, wavelength=1.55, period=(0.8, 0.8), indices=(1, 1, 1.45)):
    pillar = qp.Pillar(1, index, circle=(0, 0, radius))
    return qp.Stack.optical(period, wavelength, indices, [FLAT(height), FLAT(0)], inclusions=[pillar])


GOLD = {
    "radius": 0.07,
    "index": 0.16 + 5.1j,
    "height": 0.04,
    "wavelength": 0.8,
    "period": (0.3, 0.3),
    "indices": (1, 1, 1.5),
}
HOLES = {"radius": 0.2, "index": 1, "wavelength": 2.1, "period": (1, 1), "indices": (1, 12**0.5, 1)}


@pytest.fixture(scope="module")
def resolution():
    """One for every lone disc."""
    return qp.choose_resolution(
        [disc(), disc(**GOLD), disc(**HOLES), disc(wavelength=0.8, index=1.6)], OBLIQUE, tol=1e-3
    )


@pytest.mark.parametrize(
    ("case", "reflectance", "transmittance"),
    [({}, 0.990835, 0.009165), (GOLD, 0.103592, 0.875989), (HOLES, 0.690881, 0.309119)],
)
def test_against_finite_elements(resolution, case, reflectance, transmittance):
    solution = qp.solve(disc(**case), NORMAL, resolution)
    assert [solution.reflectance, solution.transmittance] == approx([reflectance, transmittance], abs=2e-4)
    assert solution.error_estimate < 1e-3 and solution.flux_error < 1e-5


def test_a_pillar_of_the_layers_own_medium_changes_nothing(resolution):
    film = qp.Stack.optical((0.8, 0.8), 1.55, [1, 2, 1.45], [FLAT(0.5), FLAT(0)])
    found = qp.solve(disc(index=2, indices=(1, 2, 1.45)), OBLIQUE, resolution)
    assert found.reflected.jones((0, 0)) == approx(qp.solve(film, OBLIQUE).reflected.jones((0, 0)), abs=1e-6)


def test_a_free_standing_array_passes_through_its_wood_anomaly(resolution):
    """Each efficiency has a kink there, and changes as the root of the step."""
    at, near, far = (
        qp.solve(disc(wavelength=0.8 + step, index=1.6, indices=(1, 1, 1)), NORMAL, resolution)
        for step in (0, 1e-8, 4e-8)
    )
    assert at.error_estimate < 1e-3 and at.flux_error < 1e-5
    assert 2 * near.reflectance - far.reflectance == approx(at.reflectance, abs=1e-5)


def test_nothing_happens_at_a_guided_mode_of_the_unpatterned_slab(resolution):
    def even_mode(k):
        inside = np.sqrt(12 * k**2 - (2 * np.pi) ** 2)
        return inside * np.tan(inside / 4) - np.sqrt((2 * np.pi) ** 2 - k**2)

    guided = 2 * np.pi / brentq(even_mode, 1.9, 2.4, xtol=1e-15)
    found = [qp.solve(disc(**HOLES | {"wavelength": guided + step}), NORMAL, resolution) for step in (-1e-4, 0, 1e-4)]
    assert found[1].error_estimate < 1e-3
    assert found[1].reflectance == approx((found[0].reflectance + found[2].reflectance) / 2, abs=1e-5)


def test_the_lossy_layers_round_a_pillar_take_what_its_near_field_loses(resolution):
    """What enters the substrate is mostly in closed orders, so energy balances only if those are counted."""
    solution = qp.solve(disc(**GOLD | {"index": 3.0, "indices": (1, 1, 1.5 + 1j)}), OBLIQUE, resolution)
    assert solution.flux_error < 1e-5


def test_every_derivative_at_normal_incidence_on_a_circle():
    def reflectance(x, resolution):
        pillar = qp.Pillar(1, x[0] + 0.1j, ellipse=x[1:5], angle_deg=100 * x[5])
        stack = qp.Stack.optical(
            x[6:10].reshape(2, 2), x[10], [1, x[11], 1.5], [FLAT(x[12]), FLAT(0)], inclusions=[pillar]
        )
        solution = qp.solve(
            stack, qp.PlaneWave(polar_rad=x[13], azimuth_deg=20, polarization="p"), resolution, tol=1e-2
        )
        return solution.reflected.amplitude((0, 0))[2].real + solution.absorptance[1] if resolution else solution

    start = np.array([2.2, 0.1, 0.2, 0.15, 0.15, 0.0, 0.5, 0, 0.1, 0.55, 0.9, 1.1, 0.2, 0.0])
    resolution = reflectance(start, None).resolution
    gradient = jax.jit(jax.grad(reflectance), static_argnums=1)(start, resolution)
    for direction in np.random.default_rng(0).normal(size=(3, len(start))):
        assert gradient @ direction == approx(
            central_difference(lambda x: reflectance(x, resolution), start, direction, 1e-5), abs=2e-3
        )


@pytest.mark.long
def test_a_hexagonal_lattice_equals_its_double_cell():
    def holes(period, centres):
        pillars = [qp.Pillar(1, 1.0, circle=(*centre, 0.15)) for centre in centres]
        return qp.solve(qp.Stack.optical(period, 0.62, [1, 2, 1.5], [FLAT(0.15), FLAT(0)], inclusions=pillars), OBLIQUE)

    rise = 0.25 * 3**0.5
    single, double = holes([[0.5, 0], [0.25, rise]], [(0, 0)]), holes((0.5, 2 * rise), [(0, 0), (0.25, rise)])
    assert len(single.transmitted.orders) > 2
    for m, n in single.transmitted.orders:
        assert single.transmitted.amplitude((m, n)) == approx(double.transmitted.amplitude((m, 2 * n - m)), abs=1e-4)


def on_a_mirror(layers, faces):
    pillars = [qp.Pillar(layer, 2.2 + 0.1j, rectangle=(0.1, 0, 0.3, 0.15), angle_deg=20) for layer in layers]
    indices = [1, *[1.2 + 0.05j] * len(layers), 1.5 + 0.2j]
    return qp.solve(qp.Stack.optical(0.5, 1.0, indices, list(map(FLAT, faces)), "pec", inclusions=pillars), OBLIQUE)


@pytest.mark.long
def test_a_layer_cut_in_two_changes_nothing():
    whole, cut = on_a_mirror([1], [0.2, 0, -0.1]), on_a_mirror([1, 2], [0.2, 0.07, 0, -0.1])
    assert amplitudes(whole) == approx(amplitudes(cut), abs=2e-4)
    assert [cut.absorptance[1:3].sum(), cut.absorptance[3]] == approx(whole.absorptance[1:], abs=2e-4)
    assert cut.flux_error < 1e-5


def test_a_lossless_cell_is_unitary_and_reciprocal():
    pillars = [
        qp.Pillar(1, 2.0, circle=(0, 0.1, 0.12)),
        qp.Pillar(2, 1.0, rectangle=(0.25, 0, 0.15, 0.3), angle_deg=30),
    ]
    stack = qp.Stack.optical((0.6, 0.5), 0.8, [1, 1, 1.8, 1.4], [FLAT(0.15), FLAT(0), FLAT(-0.1)], inclusions=pillars)
    found = qp.scattering_matrix(stack, NORMAL, tol=1e-2)
    matrix, ports = np.asarray(found.matrix), found.channels
    assert matrix.conj().T @ matrix == approx(np.eye(len(matrix)), abs=2e-3)
    back = [ports.index((side, (-m, -n), kind)) for side, (m, n), kind in ports]
    assert abs(matrix[np.ix_(back, back)].T) == approx(abs(matrix), abs=2e-3)


@pytest.mark.long
def test_a_nearly_bound_state_has_its_q_though_its_place_is_less_sure_than_its_width():
    slab = disc(**HOLES | {"wavelength": 1 / 0.35})
    waves = [qp.PlaneWave(polar_deg=angle, polarization="p") for angle in (0.5, 0.25)]
    resolution = qp.choose_resolution(slab, waves, tol=1e-3)
    poles = [qp.follow_resonance(slab, wave, 1.0, replace(resolution, _poles=[])) for wave in waves]
    assert poles[1].q / poles[0].q == approx(4, rel=0.02)
    assert poles[1]._width_error < -0.05 * poles[1].frequency_ratio.imag < poles[1].error_estimate


@pytest.mark.long
def test_a_pole_that_is_narrower_than_a_loose_tolerance_is_not_taken_for_a_false_one():
    pair = [qp.Pillar(1, 3.48, ellipse=(0.24 * s, 0, 0.13, 0.28), angle_deg=8 * s) for s in (-1, 1)]
    stack = qp.Stack.optical((0.96, 0.66), 1.6, [1, 1, 1.45], qp.shapes.planes([0.22]), inclusions=pair)
    wave = qp.PlaneWave(polarization="p")
    coarse = qp.choose_resolution(stack, wave, tol=1e-2)
    rough, fine = (qp.follow_resonance(stack, wave, 1.01, one) for one in (coarse, coarse.refined()))
    assert rough.frequency_ratio == approx(fine.frequency_ratio, abs=float(rough.error_estimate))


def curl(gradient):
    return np.stack([gradient[..., b, a] - gradient[..., a, b] for a, b in ((1, 2), (2, 0), (0, 1))], axis=-1)


def test_the_fields_obey_maxwells_equations_and_join(resolution):
    solution, k = qp.solve(disc(), OBLIQUE, resolution), 2 * np.pi / 1.55
    points = np.array([[0.05, 0.1, 0.2], [0.4, -0.3, 0.3], [0.1, 0.2, 0.62], [0.9, 0.1, -0.1]])
    steps = points[:, None] + 1e-4 * np.concatenate([np.eye(3), -np.eye(3)])
    electric, magnetic = np.asarray(solution.field(steps)), np.asarray(solution.magnetic_field(steps))
    curls = [curl((part[:, :3] - part[:, 3:]).swapaxes(1, 2) / 2e-4) for part in (electric, magnetic)]
    assert curls[1] == approx(
        -1j * k * np.array([3.48, 1, 1, 1.45])[:, None] ** 2 * electric.mean(axis=1), abs=0.05 * k
    )
    assert curls[0] == approx(1j * k * magnetic.mean(axis=1), abs=0.1 * k)
    pairs = np.array([[[0.25 + d, 0, 0.25], [0.1, 0, 0.5 + d], [0.4, 0.4, d]] for d in (-1e-9, 1e-9)])
    electric, magnetic = np.array(solution.field(pairs)), np.asarray(solution.magnetic_field(pairs))
    electric[0, 0, 0] *= 3.48**2
    electric[0, 1:, 2] *= np.array([3.48, 1.45]) ** 2
    assert magnetic[0] == approx(magnetic[1], abs=0.01) and electric[0] == approx(
        electric[1], abs=0.1 * abs(electric).max()
    )
