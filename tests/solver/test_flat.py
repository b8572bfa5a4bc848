"""Stacks of flat interfaces, where the answer is known: Fresnel's formulas and the tmm package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tmm
from problems import glass

import qpjax as qp

FLAT = qp.Surface.flat(0.0)
ROUNDING = 1e-12
both = pytest.mark.parametrize("light", [False, True], ids=["scalar", "light"])


def flats(*heights):
    return [qp.Surface.flat(z) for z in heights]


@both
@pytest.mark.parametrize(
    ("changes", "reflectance"),
    [
        ({"wavelength": 1}, 0.04),
        ({"wavelength": 1.5}, 0.04),
        ({"indices": (1, 1.5 + 0.1j)}, 0.041534),
        ({"indices": (1, 0.06 + 4.152j), "wavelength": 0.6168}, 0.986930),
        ({"polar_deg": 30}, 0.057796),
        ({"polar_deg": -30}, 0.057796),
        ({"period": 50, "wavelength": np.float32(0.5)}, 0.04),
    ],
)
def test_one_interface(light, changes, reflectance):
    solution = qp.solve(*glass(light, [FLAT], **changes))
    assert solution.reflectance == pytest.approx(reflectance, abs=5e-7)
    assert solution.reflectance + solution.transmittance == pytest.approx(1, abs=ROUNDING)
    assert solution.reflected.efficiency((1, 0)) == 0
    assert not np.any(solution.reflected.amplitude((1, 0)))


def test_the_phase_is_taken_at_zero_height():
    solution = qp.solve(*glass(False, flats(0.1)))
    assert solution.reflected.amplitude((0, 0)) == pytest.approx(0.2j, abs=ROUNDING)
    assert solution.transmitted.amplitude((0, 0)) == pytest.approx(0.8 * np.exp(-0.25j * np.pi), abs=ROUNDING)


def test_grazing_incidence_keeps_its_digits():
    cos = 1e-9
    solution = qp.solve(*glass(False, [FLAT], polar_rad=np.arccos(cos)), tol=1e-10)
    assert solution.transmittance == pytest.approx(4 * cos / np.sqrt(1.25), rel=1e-6)


@both
def test_absorption_by_layer(light):
    whole = qp.solve(*glass(light, flats(0, -0.1), indices=(1, 2 + 0.5j, 1)))
    got = [whole.reflectance, whole.transmittance, *whole.absorptance]
    np.testing.assert_allclose(got, [0.259068, 0.327711, 0, 0.413221, 0], atol=5e-7)
    split = qp.solve(*glass(light, flats(0, -0.03, -0.1), indices=(1, 2 + 0.5j, 2 + 0.5j, 1)))
    assert split.absorptance.sum() == pytest.approx(float(whole.absorptance[1]), abs=ROUNDING)
    assert whole.flux_error < ROUNDING


@both
def test_a_thick_absorber_has_finite_gradients(light):
    def outputs(x):
        problem = glass(light, flats(0, -x[0]), indices=(1, x[1] + 1j * x[2], 1))
        solution = qp.solve(*problem, resolution)
        return solution.reflectance, solution.transmittance

    resolution = qp.choose_resolution(*glass(light, flats(0, -50), indices=(1, 3.5 + 2.8j, 1)))
    (reflectance, transmittance), gradient = jax.jit(jax.value_and_grad(outputs, has_aux=True))(
        jnp.array([50, 3.5, 2.8])
    )
    assert (reflectance, transmittance) == (pytest.approx(0.501602, abs=5e-7), 0)
    np.testing.assert_allclose(
        gradient,
        [0, *jax.grad(lambda n: abs((1 - n[0] - 1j * n[1]) / (1 + n[0] + 1j * n[1])) ** 2)(jnp.array([3.5, 2.8]))],
        atol=ROUNDING,
    )


@pytest.mark.parametrize("seed", range(8))
def test_light_matches_tmm(seed):
    rng = np.random.default_rng(seed)
    indices = np.append(rng.uniform(1, 2), rng.uniform(0.2, 3, 3) + 1j * rng.uniform(0, 2, 3) * rng.integers(2, size=3))
    depths, polar = rng.uniform(0.01, 0.5, 2), rng.uniform(0, 1.5)
    faces = flats(0, *-np.cumsum(depths))
    solution = qp.solve(*glass(True, faces, indices=indices, polar_rad=polar, azimuth_rad=rng.uniform(0, 6)))
    known = [tmm.coh_tmm(name, indices, [np.inf, *depths, np.inf], polar, 0.8) for name in "sp"]
    for side, key in ((solution.reflected, "r"), (solution.transmitted, "t")):
        np.testing.assert_allclose(side.jones((0, 0)), np.diag([answer[key] for answer in known]), atol=ROUNDING)
    shares = np.array([tmm.absorp_in_each_layer(answer) for answer in known])
    for polarization, weights in (("p", [0, 1]), ("unpolarized", [0.5, 0.5]), ((3, 4j), [0.36, 0.64])):
        other = solution.for_polarization(polarization)
        got = [other.reflectance, *other.absorptance[1:-1], other.transmittance]
        np.testing.assert_allclose(got, weights @ shares, atol=1e-10)
    ratio = np.tan(np.radians(solution.psi_deg)) * np.exp(-1j * np.radians(solution.delta_deg))
    assert ratio == pytest.approx(known[1]["r"] / known[0]["r"])


def fresnel(k, densities, depths, kappa):
    """Return the reflected amplitude of flat fluids, by the impedance recursion."""
    beta = np.sqrt(np.array(k, complex) ** 2 - kappa**2)
    admittance = beta / densities
    load = admittance[-1]
    for j in range(len(k) - 2, 0, -1):
        tan = np.tan(beta[j] * depths[j - 1])
        load = admittance[j] * (load - 1j * admittance[j] * tan) / (admittance[j] - 1j * load * tan)
    return (admittance[0] - load) / (admittance[0] + load)


@pytest.mark.parametrize(
    ("k", "densities", "depths", "polar"),
    [
        ([3.0, 7 + 1j, 2.0, 5.0], [1.0, 800.0, 3.0, 0.01], [0.3, 1e4], 0.4),
        # The lower three layers alone have a guided mode at this angle, so a pivot of the sweep is singular.
        (1.2766861198626 * np.array([2, 1, 2, 1]), [1.0] * 4, [0.7, 0.5], 0.7),
        # An inner layer is near grazing, where the bounded source has a false resonance.
        ([10.0, 63.8**0.5, 60**0.5, 60**0.5], [1.0, 12.0, 1.0, 1.0], [0.875486444356482, 1.0], np.arcsin(0.8)),
    ],
    ids=["contrast", "pivot", "grazing"],
)
def test_fluids_match_the_impedance_recursion(k, densities, depths, polar):
    stack = qp.Stack(1.0, k, flats(0, *-np.cumsum(depths)), densities)
    solution = qp.solve(stack, qp.PlaneWave(polar_rad=polar), tol=1e-10)
    expected = fresnel(k, np.array(densities), depths, k[0] * np.sin(polar))
    assert solution.reflected.amplitude((0, 0)) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("density", [1e-20, 1e-9, 1e9, 1e20])
def test_a_resonance_between_fluids_of_any_density(density):
    """A thin heavy layer is a mass, and a thin light one a spring. Here each has the impedance of its surroundings."""
    k, densities, depth = [3.0] * 4, np.array([1, density, 1 / density, 1]), min(density, 1 / density) / 3
    solution = qp.solve(qp.Stack(1.0, k, flats(0, -depth, -2 * depth), densities), qp.PlaneWave(), tol=1e-12)
    expected = fresnel(k, densities, [depth] * 2, 0)
    assert abs(solution.reflected.amplitude((0, 0)) - expected) <= solution.error_estimate < abs(expected) < 0.5


@pytest.mark.parametrize(("backing", "sign"), [("rigid", 1), ("soft", -1)])
def test_walls(backing, sign):
    stack = qp.Stack.acoustic(1.0, 343.0, [343.0], [1.2], flats(-0.1), backing)
    solution = qp.solve(stack, qp.PlaneWave())
    assert solution.reflected.amplitude((0, 0)) == pytest.approx(sign * np.exp(0.4j * np.pi), abs=ROUNDING)
    assert (solution.transmittance, solution.transmitted.orders) == (0, [])


def film_amplitude(index, depth, polar, polarization):
    """Return r of a film in air by its characteristic matrix, at wavelength 0.8. For p it is that of H."""
    k, inside = 2 * np.pi / 0.8, np.sqrt(index**2 - np.sin(polar) ** 2 + 0j)
    ratio = inside / np.cos(polar) / (index**2 if polarization == "p" else 1)
    sin, cos = np.sin(k * depth * inside), np.cos(k * depth * inside)
    return 1j * sin * (ratio - 1 / ratio) / (2 * cos - 1j * sin * (ratio + 1 / ratio))


@pytest.mark.parametrize("index", [1e-2, 1e-5 + 1e-5j, 1e-8j, 1e-12])
@pytest.mark.parametrize("polar", [0, 1e-6, np.pi / 4])
def test_a_permittivity_near_zero_keeps_its_digits(index, polar):
    stack, wave = glass(True, flats(0, -0.3), indices=(1, index, 1), polar_rad=polar, azimuth_rad=0.4)
    solution = qp.solve(stack, wave, tol=1e-12)
    known = np.diag([film_amplitude(index, 0.3, polar, name) for name in "sp"])
    assert abs(solution.reflected.jones((0, 0)) - known).max() <= solution.error_estimate
    assert solution.flux_error <= 10 * solution.error_estimate


def test_second_derivatives_by_the_angle_at_normal_incidence():
    """There the two polarisations have no direction of their own."""
    resolution = qp.choose_resolution(*glass(True, flats(0, -0.3), indices=(1, 2, 1)))

    def reflectance(polar):
        problem = glass(True, flats(0, -0.3), indices=(1, 2, 1), polarization="p", polar_rad=polar, azimuth_rad=0.4)
        return qp.solve(*problem, resolution).reflectance

    near, normal = (abs(film_amplitude(2, 0.3, polar, "p")) ** 2 for polar in (1e-4, 0))
    assert jax.jit(jax.hessian(reflectance))(0.0) == pytest.approx(2 * (near - normal) / 1e-8, abs=1e-6)


def test_nested_vmap_equals_single_solves():
    resolution = qp.choose_resolution(*glass(False, [FLAT]))

    def solve(wavelength, polar):
        return qp.solve(*glass(False, flats(0.2), wavelength, (1, 1 + wavelength), polar_deg=polar), resolution)

    wavelengths, angles = np.linspace(0.5, 1.5, 5), np.array([0.0, 20, 40])
    batch = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(wavelengths, angles)
    singles = [[solve(wavelength, polar) for polar in angles] for wavelength in wavelengths]
    for read in (lambda s: s.reflectance, lambda s: s.absorptance, lambda s: s.transmitted.amplitude((0, 0))):
        np.testing.assert_allclose(read(batch), [[read(s) for s in row] for row in singles], atol=ROUNDING)
    assert batch.reflectance.shape == (5, 3)
    assert set(batch.reflected.orders) == {order for row in singles for s in row for order in s.reflected.orders}
