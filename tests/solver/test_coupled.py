"""Crystals and elastic solids, against closed forms and plane waves in extended precision."""

import exact_flats
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_flats
from problems import K, amplitudes, approx, central_difference
from random_flats import AIR, Sound, faces_of
from scipy.linalg import expm
from scipy.optimize import brentq

import qpjax as qp
from qpjax._problem.checks import is_valid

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


@pytest.mark.parametrize(
    ("family", "count"),
    [
        ("plate", 30),
        ("coincidence", 10),
        ("ringing", 10),
        ("glazing", 8),
        ("ground", 8),
        ("extreme", 20),
        ("hyperbolic", 8),
    ],
)
def test_random_stacks_are_within_their_estimates(family, count):
    error, estimate, rounding = np.transpose(list(random_flats.trials(getattr(random_flats, family), count)))
    assert (error <= estimate + rounding).all() and estimate.max() < 1e-7


def in_air(frequency, polar_deg, speed, shear, density, thickness, loss_factor):
    loss = np.sqrt(1 - 1j * loss_factor)
    return Sound(
        frequency, np.radians(polar_deg), [AIR, (density, speed * loss, shear * loss), AIR], faces_of(thickness)
    )


STEEL_SHEET = in_air(3150.0, 75, 5900, 3200, 7850.0, 0.01, 0.001)
PANE = in_air(4000.0, 45, 5800, 3400, 2500.0, 0.006, 0.01)
FOIL = in_air(50.0, 60, 6320, 3130, 2700.0, 1e-5, 0.001)


def test_plates_in_air_have_the_powers_of_the_closed_form():
    """The values are from the symmetric and antisymmetric impedances, in 40 digits."""
    assert qp.solve(*STEEL_SHEET.problem()).reflectance == approx(0.9999986882, abs=1e-10)
    assert qp.solve(*PANE.problem()).transmittance == approx(0.0437892849, abs=1e-10)


@pytest.mark.parametrize("density", [1e-30, 1e-9, 1e9, 1e30])
@pytest.mark.parametrize("frequency", [50.0, 1e6])
def test_a_small_transmission_keeps_its_digits_at_any_ratio_of_impedances(density, frequency):
    case = in_air(frequency, 3, 5900, 3200, density, 0.01, 0.001)
    found, expected = case.results(qp.solve(*case.problem(), tol=1e-11)), case.expected()
    assert abs(found - expected).max() < 1e-13 and abs(found[-1] / expected[-1] - 1) < 1e-11


@pytest.mark.parametrize("case", [STEEL_SHEET, PANE, FOIL, PANE._replace(frequency=2e6, polar=0.05)])
def test_the_stress_in_a_plate_in_air(case):
    heights = case.faces[1] * np.array([-1, 0.01, 0.3, 0.9, 2])
    expected = exact_flats.sound(*case[:5], heights).states[:, 0]
    found = qp.solve(*case.problem()).field(heights[:, None] * [0, 0, 1])
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_gradients_of_a_plate_in_air():
    def changed(case, x):
        density, speed, shear = case.media[1]
        media = [AIR, (density * x[0], speed * x[1], shear * x[2]), AIR]
        return Sound(case.frequency * x[3], case.polar * x[4], media, case.faces * x[5])

    resolution = qp.choose_resolution(*PANE.problem())
    transmittance = lambda x, values: qp.solve(*changed(Sound(*values), x).problem(), resolution).transmittance
    gradient = jax.jit(jax.grad(transmittance))
    for case, step in ((PANE, 1e-7), (FOIL, 1e-4), (PANE._replace(frequency=2e6, polar=0.05), 1e-7)):
        at = lambda x, case=case: exact_flats.sound(*changed(case, x)[:5]).transmitted[0]
        expected = np.array([abs(at(1 + one)) ** 2 - abs(at(1 - one)) ** 2 for one in step * np.eye(6)]) / (2 * step)
        assert gradient(np.ones(6), case[:4]) == approx(expected, abs=1e-6 * abs(expected).max())


def test_the_pole_of_a_steel_plate_that_rings_in_air():
    ratio, case = 1.2 * 343 / (7850 * 5900), in_air(295e3, 0, 5900, 3200, 7850.0, 0.01, 0)
    [pole] = qp.resonances(*case.problem(), (0.95, 1.05), progress=False)
    assert pole.frequency_ratio == approx(1 - 2j * np.arctanh(ratio) / np.pi, abs=1e-10)


def cholesteric(turns):
    media = [qp.Anisotropic.uniaxial(1.5, 1.7, [np.cos(turn), np.sin(turn), 0]) for turn in turns]
    return qp.Stack.optical(0.1, 0.53, [1, *media, 1], [FLAT(-0.34 / 24 * j) for j in range(len(turns) + 1)])


def test_a_cholesteric_film_of_many_slices():
    """Along the normal, the state (E, dE/dz / k) of the lateral field goes through each slice by one exponential."""
    turns, transfer, one = np.pi * np.arange(240) / 12, np.eye(4), np.eye(2)
    for axis in np.column_stack([np.cos(turns), np.sin(turns)]):
        permittivity = 1.5**2 * one + (1.7**2 - 1.5**2) * np.outer(axis, axis)
        transfer = transfer @ expm(np.block([[0 * one, one], [-permittivity, 0 * one]]) * 2 * np.pi / 0.53 * 0.34 / 24)
    e, slope = np.split(transfer @ np.vstack([one, -1j * one]), 2)
    reflected = (e - 1j * slope) @ np.linalg.inv(e + 1j * slope)
    solution = qp.solve(cholesteric(turns), qp.PlaneWave(polarization="s"))
    assert solution.reflectance == approx((abs(reflected[:, 1]) ** 2).sum(), abs=1e-11)


def test_the_traced_arithmetic_does_not_grow_with_the_crystals():
    def products(count):
        stack = cholesteric(np.arange(count))
        return str(jax.make_jaxpr(lambda stack: is_valid(stack, OBLIQUE))(stack)).count(" mul ")

    assert products(3) == products(30) > 0


def test_crystals_and_materials_of_several_kinds_keep_their_places(tmp_path):
    def material(index):
        (tmp_path / "n.csv").write_text(f"wavelength (nm),n\n400,{index}\n900,{index}\n")
        return qp.Material.from_file(tmp_path / "n.csv")

    def stack(filling):
        uniaxial = lambda a, b: qp.Anisotropic.uniaxial(a, b, [1, 2, 3])
        twice, tensor = uniaxial(filling(1.3), 1.4), qp.Anisotropic(np.diag([2, 3, 4]))
        media = [
            1,
            twice,
            filling(1.5),
            tensor,
            uniaxial(1.6, 1.7),
            1.8,
            uniaxial(filling(1.9), 2),
            twice,
            filling(2.1),
        ]
        return qp.Stack.optical(1, 0.8, media, map(FLAT, -np.arange(8)))

    read = lambda stack: (stack.wavenumbers, stack._media.tensors, is_valid(stack, OBLIQUE))
    (wavenumbers, tensors, valid), traced = read(stack(float)), jax.jit(read)
    assert wavenumbers / K == approx([1, 1.4, 1.5, 2, 1.7, 1.8, 2, 1.4, 2.1], abs=1e-7)
    assert np.trace(tensors, axis1=1, axis2=2) / K**2 == approx([5.34, 9, 8.01, 11.22, 5.34])
    jax.tree.map(np.testing.assert_allclose, traced(stack(material))[1:], (tensors, valid))
    crystal = qp.Anisotropic.uniaxial(material(1.3), 1.4, [1, 2, 3])
    film = lambda wavelength: qp.Stack.optical(1, wavelength, [1, 2, crystal], [FLAT(0), FLAT(-1)])
    assert jax.vmap(lambda wavelength: read(film(wavelength))[2])(np.array([0.8, 1])).tolist() == [True, False]
    with pytest.raises(ValueError, match="outside the range of .* in layer 2"):
        film(1.0)


@pytest.mark.long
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
