"""Crystals and elastic solids, against closed forms and a transfer matrix from eigenvectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import K, amplitudes, approx, central_difference
from scipy.optimize import brentq

import qpjax as qp

FLAT = qp.Surface.flat
OBLIQUE = qp.PlaneWave(polar_deg=40, azimuth_deg=25, polarization=(1, 0.5j))


def plate(medium, thickness=0.7, bottom=1.0):
    return qp.Stack.optical(1, 0.8, [1, medium, bottom], [FLAT(0), FLAT(-thickness)])


def transmission(medium, thickness=0.7):
    return np.array(qp.solve(plate(medium, thickness), qp.PlaneWave(polarization="s")).transmitted.jones((0, 0)))


@pytest.mark.parametrize("thickness", [0.7, 1000.3])
def test_a_wave_plate_and_faraday_rotation(thickness):
    ordinary, extraordinary = (transmission(n, thickness)[0, 0] for n in (1.5, 1.7))
    plate = transmission(qp.Anisotropic.uniaxial(1.5, 1.7, [1, 0, 0]), thickness)
    np.testing.assert_allclose(plate, np.diag([ordinary, extraordinary]), atol=1e-10)  # s is along y
    mean, half = (1.5**2 + 1.7**2) / 2, (1.7**2 - 1.5**2) / 2
    faraday = transmission(qp.Anisotropic([[mean, 1j * half, 0], [-1j * half, mean, 0], [0, 0, 2]]), thickness)
    for index, sign in ((ordinary, 1), (extraordinary, -1)):  # (x, y) = (1, i) sees the lesser index, and p is along -x
        circular = np.array([1j * sign, -1])
        np.testing.assert_allclose(faraday @ circular, index * circular, atol=1e-10)


def random_tensor(rng, loss):
    a, b = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
    return 2 * np.eye(3) + 0.3 * a @ a.conj().T + 1j * loss * b @ b.conj().T


@pytest.mark.parametrize("seed", range(4))
def test_fields_in_crystals_obey_maxwells_equations_and_join(seed):
    rng = np.random.default_rng(seed)
    tensors = random_tensor(rng, 0.02), random_tensor(rng, 0.02 * (seed % 2))
    solution = qp.solve(plate(qp.Anisotropic(tensors[0]), 0.7, qp.Anisotropic(tensors[1])), OBLIQUE)
    points = np.array([[0.1, 0.2, z] for z in (1e-12, -1e-12, -0.3, -0.7 + 1e-12, -0.7 - 1e-12, -2, -2.001)])
    e, h, slopes = (
        np.array(read(points)) for read in (solution.field, solution.magnetic_field, solution.field_gradient)
    )
    for j in (0, 3):
        np.testing.assert_allclose([*e[j, :2], *h[j]], [*e[j + 1, :2], *h[j + 1]], atol=1e-9)
    curl = slopes[:, [2, 0, 1], [1, 2, 0]] - slopes[:, [1, 2, 0], [2, 0, 1]]
    np.testing.assert_allclose(curl, 1j * K * h, atol=1e-10)
    for j, tensor in zip((2, 5), tensors):
        np.testing.assert_allclose(np.einsum("ij,ji", tensor, slopes[j]), 0, atol=1e-10)  # div D
    np.testing.assert_allclose((e[5] - e[6]) / 1e-3, (slopes[5] + slopes[6])[:, 2] / 2, atol=1e-3)
    flow = -np.cross(e, h.conj()).real[:, 2] / np.cos(np.radians(40))
    assert flow[4] == approx(solution.transmittance, abs=1e-10) and 0 < flow[5] <= flow[4] + 1e-10
    assert solution.flux_error < 1e-12 and solution.absorptance[1] > 0.01


@pytest.mark.parametrize("polar_deg", [0, 40, np.degrees(np.arcsin(1.5 / 2)), 70])
def test_an_isotropic_tensor_is_its_index_up_to_the_critical_angle(polar_deg):
    wave = qp.PlaneWave(polar_deg=polar_deg, polarization="unpolarized")
    solve = lambda medium: qp.solve(
        qp.Stack.optical(1, 0.8, [2, medium(3 + 0.1j), medium(1.5)], [FLAT(0), FLAT(-0.1)]), wave
    )
    crystal, plain = solve(lambda n: qp.Anisotropic(n**2 * np.eye(3))), solve(complex)
    tol = 1e-6 if 48 < polar_deg < 49 else 1e-12  # at the critical angle, one rounding of the input moves it by 1e-8
    np.testing.assert_allclose(crystal.reflected.jones((0, 0)), plain.reflected.jones((0, 0)), atol=tol)
    assert crystal.transmitted.efficiency((0, 0)) == approx(plain.transmittance, abs=tol)


def test_gradients_where_the_modes_are_degenerate():
    def reflectance(x):
        crystal = qp.Anisotropic.uniaxial(1.5, 1.5 + x[0], jnp.array([1, 0.3, x[1]]))
        wave = qp.PlaneWave(polar_rad=x[2], polarization=(1, 1))
        return qp.solve(
            plate(qp.Anisotropic(4 * np.eye(3) + x[0] * np.ones((3, 3))), x[3], crystal), wave, resolution
        ).reflectance

    resolution, x = qp.choose_resolution(plate(2), OBLIQUE), np.array([0, 0.5, 0, 0.33])
    expected = [central_difference(jax.jit(reflectance), x, direction) for direction in np.eye(4)]
    assert jax.jit(jax.grad(reflectance))(x) == approx(np.array(expected), abs=1e-7)


def steel(faces, shear=3200.0, frequency=1e6, under=(1480.0,)):
    count = len(faces) + 1
    media = [1480, 5900, *under][:count], [1000, 7850, 1000][:count]
    return qp.Stack.acoustic(1e-3, frequency, *media, map(FLAT, faces), shear_speeds=[None, shear, None][:count])


def test_water_on_steel():
    solution = qp.solve(steel([0]), qp.PlaneWave(polar_deg=20))
    assert [solution.reflectance, solution.transmittance] == approx([0.843329, 0.156671], abs=1e-6)
    assert solution.transmitted.orders == [(0, 0)]
    with pytest.raises(ValueError, match="two waves"):
        solution.transmitted.amplitude((0, 0))


@pytest.mark.parametrize("polar_deg", [0, 5, 20, 28, 50])
def test_a_plate_has_schochs_transmission_and_the_dips_of_its_lamb_modes(polar_deg):
    def impedances(polar_deg, omega=2e6 * np.pi, d=3e-3):
        kappa = omega / 1480 * np.sin(np.radians(polar_deg))
        water, p, s = np.sqrt((omega / np.array([1480, 5900, 3200])) ** 2 - kappa**2 + 0j)
        cos = (1 - 2 * (kappa * 3200 / omega) ** 2) ** 2
        weights = 7.85 * water * np.array([cos / p, (1 - cos) / s])
        return weights @ (1 / np.tan(np.array([p, s]) * d / 2)), weights @ np.tan(np.array([p, s]) * d / 2)

    symmetric, antisymmetric = impedances(polar_deg)
    expected = abs((symmetric + antisymmetric) / ((symmetric - 1j) * (antisymmetric + 1j))) ** 2
    assert qp.solve(steel([0, -3e-3]), qp.PlaneWave(polar_deg=polar_deg)).transmittance == approx(expected, abs=1e-11)
    lamb = brentq(lambda angle: np.prod(impedances(angle)).real - 1, 30, 36)
    assert qp.solve(steel([0, -3e-3]), qp.PlaneWave(polar_deg=lamb)).reflectance < 1e-15


def test_a_lossy_solid_cut_in_two_absorbs_the_same_and_its_stress_joins_the_pressure():
    def solve(faces, backing=None):
        count = len(faces) - 1
        media = [1480, *[2700 - 40j] * count], [1000, *[1200] * count]
        stack = qp.Stack.acoustic(1, 1e6, *media, map(FLAT, faces), backing, [None, *[1300 - 50j] * count])
        return qp.solve(stack, qp.PlaneWave(polar_deg=40))

    for backing in ("soft", "rigid"):
        whole, halves = solve([0, -2e-3], backing), solve([0, -5e-4, -2e-3], backing)
        assert (
            halves.absorptance.sum() == approx(whole.absorptance[1], abs=1e-12) and halves.absorptance[1:].min() > 0.01
        )
        points = np.array([[0, 0, z] for z in (1e-14, -1e-14, -1e-3, -2e-3 + 1e-14)])
        pressure = halves.field(points)
        np.testing.assert_allclose(pressure, whole.field(points), atol=1e-10)
        assert pressure[0] == approx(pressure[1], abs=1e-8) and (abs(pressure[3]) < 1e-8) == (backing == "soft")


def test_under_a_grating_the_isotropic_and_the_fluid_limits():
    faces = [qp.shapes.sinusoid(0.1), FLAT(-0.2), FLAT(-0.5)]
    light = lambda medium: qp.solve(qp.Stack.optical(1, 0.8, [1, 1.5, medium(2 + 0.1j), medium(1.3)], faces), OBLIQUE)
    crystal, plain = light(lambda n: qp.Anisotropic.uniaxial(n, n, [1, 2, 3])), light(complex)
    for order in plain.transmitted.orders:
        assert crystal.transmitted.efficiency(order) == approx(plain.transmitted.efficiency(order), abs=2e-6)
        np.testing.assert_allclose(crystal.reflected.jones(order), plain.reflected.jones(order), atol=2e-6)
    sound = lambda shear: qp.Stack.acoustic(
        1, 1.25, [1, 0.7, 1.3, 0.9], [1, 2, 3, 1], faces, None, [None, None, shear, None]
    )
    solid, fluid = (qp.solve(sound(shear), qp.PlaneWave(polar_deg=10)) for shear in (1e-4 - 1e-5j, None))
    np.testing.assert_allclose(amplitudes(solid), amplitudes(fluid), atol=2e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qp.Anisotropic(np.eye(2)), "3 x 3"),
        (lambda: qp.Anisotropic([[2, 0.1j, 0], [0.1j, 2, 0], [0, 0, 2]]), "has gain"),
        (lambda: qp.Anisotropic.uniaxial(1.5, 1.6, [0, 0, 0]), "not zero"),
        (lambda: qp.Anisotropic.uniaxial(1.5, 1.6 - 0.1j, [0, 0, 1]), "k >= 0"),
        (lambda: qp.Stack.optical(1, 1, [1, qp.Anisotropic(np.eye(3))], [qp.shapes.sinusoid(0.1)]), "must be flat"),
        (lambda: qp.Stack.acoustic(1, 1, [1, 2], [1, 1], [qp.shapes.sinusoid(0.1)], None, [None, 1]), "must be flat"),
        (lambda: qp.solve(steel([0]), qp.PlaneWave(side="below")), "must come from an isotropic medium or a fluid"),
        (lambda: steel([0], shear=0), "For a fluid, give None"),
        (lambda: steel([0], shear=6000), "Swap"),
        (lambda: steel([0], shear=3200 + 1j), "gain"),
    ],
)
def test_what_cannot_be_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
