"""Etched stacks, rods that no wave enters, deep ridges, and the largest field."""

import jax
import numpy as np
import optax
import pytest
import tmm
from problems import amplitudes, approx, central_difference
from scipy import special

import qpjax as qp
from qpjax._sections.ridges import survey

shapes = qp.shapes
WAVE = qp.PlaneWave(polar_deg=20)


def etched(duty=0.4, first=0.1):
    films = qp.Stack(1.0, [5, 8 + 0.1j, 7, 6], shapes.planes([first, 0.15]), [1, 2, 1.5, 1.2])
    return films.etched(shapes.lamellar(first + 0.15, period=1.0, duty=duty, z=-first - 0.15))


@pytest.fixture(scope="module")
def resolution():
    return qp.choose_resolution(etched(), WAVE, tol=1e-4)


def test_an_etch_equals_the_same_ridges_stated_as_rods(resolution):
    box = lambda top, bottom: [(0.3, bottom), (0.3, top), (0.7, top), (0.7, bottom)]
    rods = [
        qp.Inclusion(0, 8 + 0.1j, points=box(0, -0.1), density=2),
        qp.Inclusion(0, 7, points=box(-0.1, -0.25), density=1.5),
    ]
    stated = qp.solve(qp.Stack(1.0, [5, 6], [qp.Surface.flat(-0.25)], [1, 1.2], inclusions=rods), WAVE, tol=1e-4)
    assert amplitudes(qp.solve(etched(), WAVE, resolution)) == approx(amplitudes(stated), abs=1e-4)


def test_an_etch_has_its_derivative_under_jit_and_in_a_design(resolution):
    reflectance = lambda x: qp.solve(etched(*x), WAVE, resolution).reflectance
    start, direction = np.array([0.4, 0.1]), np.array([1.0, 0.4])
    slope = jax.jit(lambda x: jax.jvp(reflectance, (x,), (direction,))[1])(start)
    assert slope == approx(central_difference(reflectance, start, direction), rel=1e-3)
    result = qp.design.run(
        lambda duty: (etched(duty), WAVE),
        qp.design.maximize_order((0, 0)),
        0.4,
        optimizer=optax.sgd(0.1),
        steps=1,
        tol=1e-4,
        progress=False,
    )
    assert result.value < result.history["value"][0]


@pytest.mark.long
def test_the_largest_field_on_ridges_is_that_of_a_fine_grid(resolution):
    solution = qp.solve(etched(), WAVE, resolution)
    x, z = np.meshgrid(np.linspace(0.3, 0.7, 41), np.linspace(-0.25, -0.1, 21))
    sampled = abs(solution.field(np.stack([x, 0 * x, z], axis=-1))).max()
    assert sampled - 1e-4 <= solution.peak_field(inclusion=1) <= sampled + 2e-3


def test_the_largest_field_in_a_film_and_its_derivative():
    def film(thickness):
        return qp.Stack.optical(1.0, 0.6, [1, 2 + 0.05j, 3.5], shapes.planes([thickness])), qp.PlaneWave(
            polarization="s"
        )

    known = tmm.coh_tmm("s", [1, 2 + 0.05j, 3.5], [np.inf, 0.2, np.inf], 0, 0.6)
    inside = max(abs(tmm.position_resolved(1, depth, known)["Ey"]) for depth in np.linspace(0, 0.2, 2001))
    solution = qp.solve(*film(0.2))
    assert solution.peak_field(1) == approx(inside, rel=1e-6) and solution.peak_field(0) == approx(
        1 + abs(known["r"]), rel=1e-6
    )
    assert solution.peak_field(2) == approx(abs(known["t"]), rel=1e-6)
    peak = lambda thickness: qp.solve(*film(thickness), solution.resolution).peak_field(1)
    assert jax.jit(jax.grad(peak))(0.2) == approx(central_difference(peak, 0.2, 1.0, 1e-4), rel=2e-3)


def multipoles(k, radius, polar, is_soft, terms=12):
    """Return the specular reflection of a row of circles of period 1, with lattice sums under a smooth window."""
    n, j = np.arange(-terms, terms + 1), np.arange(1, 4001)
    window, bloch = special.erfc((j - 2000) / 300) / 2, k * np.sin(polar)
    sums = {
        m: special.hankel1(m, k * j) @ (window * (np.exp(1j * bloch * j) + (-1.0) ** m * np.exp(-1j * bloch * j)))
        for m in range(-2 * terms, 2 * terms + 1)
    }
    ratio = (
        special.jv(n, k * radius) / special.hankel1(n, k * radius)
        if is_soft
        else special.jvp(n, k * radius) / special.h1vp(n, k * radius)
    )
    coupling = np.array([[sums[a - b] for b in n] for a in n])
    angle = np.pi / 2 - polar
    sent = np.linalg.solve(np.eye(len(n)) + ratio[:, None] * coupling, -ratio * 1j**n * np.exp(1j * n * angle))
    return 2 / (k * np.cos(polar)) * sent @ ((-1j) ** n * np.exp(1j * n * angle))


def test_a_wire_grid_against_multipoles():
    stack = qp.Stack.optical(
        25, 300, [1, 1], [qp.Surface.flat(-20)], inclusions=[qp.Inclusion(0, "pec", circle=(0, 0, 5))]
    )
    solution = qp.solve(stack, qp.PlaneWave(polarization="p"), tol=1e-7)
    assert solution.reflectance == approx(0.01149447, abs=1e-8)
    assert solution.for_polarization("s").reflectance == approx(abs(multipoles(np.pi / 6, 0.2, 0, True)) ** 2, abs=2e-7)


@pytest.mark.parametrize("wall", ["rigid", "soft"])
def test_rods_that_no_sound_enters_against_multipoles(wall, tmp_path):
    """The wavenumber is that at which the inside of the rod would resonate."""
    k, rod = 2.404825557695773 / 0.3, qp.Inclusion(0, wall, circle=(0, 0, 0.3))
    qp.save_design(tmp_path / "rods.json", qp.Stack(1.0, [k, k], [qp.Surface.flat(-1)], inclusions=[rod]), WAVE)
    solution = qp.solve(*qp.load_design(tmp_path / "rods.json"), tol=1e-5)
    assert solution.reflected.amplitude((0, 0)) == approx(multipoles(k, 0.3, np.radians(20), wall == "soft"), abs=1e-5)


def test_a_rigid_rod_on_a_rigid_floor_is_a_ridge_of_the_floor():
    ridge = shapes.lamellar(0.3, period=1.0, duty=0.4)
    rod = qp.Stack(
        1.0, [5], [qp.Surface.flat()], backing="rigid", inclusions=[qp.Inclusion(0, "rigid", points=ridge.points)]
    )
    solutions = [qp.solve(stack, WAVE, tol=1e-4) for stack in (rod, qp.Stack(1.0, [5], [ridge], backing="rigid"))]
    assert amplitudes(solutions[0]) == approx(amplitudes(solutions[1]), abs=1e-4)
    with pytest.raises(ValueError, match='"pec" for light'):
        qp.Stack(
            1.0, [5], [qp.Surface.flat()], backing="rigid", inclusions=[qp.Inclusion(0, "pec", points=ridge.points)]
        )


def test_fins_a_hundred_periods_deep():
    """The value is that of a modal method."""
    stack = qp.Stack.optical(0.006, 0.55, [1, 3.4], [shapes.lamellar(0.6, period=0.006)])
    solution = qp.solve(stack, qp.PlaneWave(polarization="s"), tol=1e-6, memory_limit=1e9)
    assert solution.reflectance == approx(0.0912229, abs=2e-7)


@pytest.mark.long
def test_a_deep_section_has_the_amplitudes_and_the_field_of_the_series_in_height(monkeypatch):
    """Light comes at an azimuth onto slanted ridges, at a Wood anomaly of order (-1, 0) in air."""
    polar, azimuth = np.radians([20, 30])
    wavelength = np.sin(polar) * np.cos(azimuth) + np.sqrt(1 - (np.sin(polar) * np.sin(azimuth)) ** 2)
    stack = qp.Stack.optical(1.0, wavelength, [1, 1.4 + 0.01j], [shapes.lamellar(1.5, period=1.0, slant_deg=3)])
    wave = qp.PlaneWave(polar_rad=polar, azimuth_rad=azimuth, polarization="p")
    points, solutions = np.random.default_rng(0).uniform((0, 0, 0.3), (1, 1, 1.2), (12, 3)), []
    for depth in (1.0, np.inf):
        monkeypatch.setattr(survey, "_DEEP", depth)
        solutions.append(qp.solve(stack, wave, qp.choose_resolution(stack, wave, tol=1e-4)))
    assert [one.resolution._plan.runs[0].is_deep for one in solutions] == [True, False]
    assert amplitudes(solutions[0]) == approx(amplitudes(solutions[1]), abs=2e-4)
    assert solutions[0].field(points) == approx(solutions[1].field(points), abs=3e-3)
