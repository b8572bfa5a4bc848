"""Ridges with corners: against finite elements, against smooth surfaces, and by identities."""

from functools import cache

import numpy as np
import optax
import pytest
from problems import approx
from references import CASES, amplitude_error, number, problem

import qpjax as qp


def difference(ours, other):
    return max(abs(ours.amplitude(order) - other.amplitude(order)).max() for order in ours.orders)


@cache
def solved(name):
    return qp.solve(*problem(CASES[name]), tol=1e-6)


@pytest.mark.parametrize(
    "name",
    ["lamellar_metal_p", "slanted_coupler_conical_p", "pec_echelette_conical_s", "wood_anomaly_p", "soft_with_rods"],
)
def test_amplitudes_are_within_the_estimate(name):
    case, solution = CASES[name], solved(name)
    assert amplitude_error(case, solution) <= solution.error_estimate + case["uncertainty"] <= 1e-6 + 2e-8
    assert [solution.reflectance, solution.transmittance] == approx([case["R"], case["T"]], abs=2e-6)
    assert solution.flux_error < 2e-6


def test_the_published_efficiencies_of_the_lamellar_metal_grating():
    solution = solved("lamellar_metal_p")
    assert solution.reflected.efficiency((0, 0)) == approx(0.8484817, abs=2e-7)
    assert solution.for_polarization("s").reflected.efficiency((-1, 0)) == approx(0.7342789, abs=2e-7)


def test_a_pole_is_that_of_the_finite_elements():
    case = CASES["weak_slab_s"]
    wanted = number(case["resonances"][0]["k0"]) * case["wavelength"] / (2 * np.pi)
    [pole] = qp.resonances(*problem(case), (0.995, 1.005), tol=1e-5)
    assert pole.frequency_ratio == approx(wanted, abs=1e-6)


def test_bars_that_rest_on_a_face_scatter_alike_from_below_when_turned_over():
    stack, wave = problem(CASES["silicon_bars_p"])
    bar = qp.Inclusion(1, 3.476, points=stack.inclusions[0].points * [1, -1])
    turned = qp.Stack.optical(1.2, 1.55, [1.444, 1], [qp.Surface.flat()], inclusions=[bar])
    solution = qp.solve(turned, qp.PlaneWave(polar_rad=wave.polar_rad, polarization="p", side="below"), tol=1e-4)
    assert solution.reflectance == approx(CASES["silicon_bars_p"]["R"], abs=1e-4)


@pytest.mark.long
def test_smooth_ridges_on_panels_have_the_fields_of_the_smooth_solver():
    faces = [qp.Surface(0.0, [(1, 0)], [0.1], [0.05]), *map(qp.Surface.flat, [-0.5, -0.7, -0.9])]
    indices = [1, 1.5 + 0.05j, qp.Anisotropic.uniaxial(1.5, 1.7, (1, 1, 0.5)), 1.3, 1.2]
    unseen = qp.Inclusion(1, indices[1], points=[[0.1, -0.4], [0.5, -0.35], [0.3, -0.2]])
    wave = qp.PlaneWave(polar_deg=25, azimuth_deg=40, polarization=(0.6, 0.8j))
    smooth, cornered = (
        qp.solve(qp.Stack.optical(1.1, 0.9, indices, faces, inclusions=rods), wave, tol=1e-6) for rods in ([], [unseen])
    )
    assert difference(cornered.reflected, smooth.reflected) < 2e-6
    assert difference(cornered.transmitted, smooth.transmitted) < 2e-6
    assert cornered.absorptance == approx(smooth.absorptance, abs=2e-6)
    points = np.column_stack([np.linspace(-1, 2, 20), np.linspace(0, 1, 20), np.linspace(-1.1, 0.7, 20)])
    cornered = cornered._replace(_refiner=None)
    assert cornered.field(points) == approx(smooth.field(points), abs=2e-5)
    assert cornered.magnetic_field(points) == approx(smooth.magnetic_field(points), abs=2e-5)


@pytest.mark.long
def test_a_polygon_of_many_corners_tends_to_the_smooth_surface():
    def solved_with(face):
        return qp.solve(qp.Stack(1.0, [7, 10], [face], [1, 2]), qp.PlaneWave(polar_deg=20), tol=1e-4).reflected

    smooth, errors = solved_with(qp.shapes.sinusoid(0.12)), []
    for x in (np.arange(12) / 12, np.arange(24) / 24):
        errors.append(difference(solved_with(qp.Profile(np.column_stack([x, 0.12 * np.cos(2 * np.pi * x)]))), smooth))
    assert errors[0] / errors[1] == approx(4, rel=0.05)


def ridges(depth, **options):
    faces = [qp.shapes.lamellar(depth, period=1.0), *([qp.Surface.flat(-300.0)] if options else [])]
    return qp.Stack(1.0, [7, 9 + 1e-3j * bool(options), 6][: len(faces) + 1], faces, **options), qp.PlaneWave(
        polar_deg=10
    )


def test_the_scattering_matrix_is_unitary():
    matrix = np.asarray(qp.scattering_matrix(*ridges(0.3), tol=1e-4).matrix)
    assert len(matrix) > 4 and matrix.conj().T @ matrix == approx(np.eye(len(matrix)), abs=1e-3)


def test_power_balances_over_an_incoherent_substrate():
    solution = qp.solve(*ridges(0.3, incoherent=[1]), tol=1e-4)
    assert solution.flux_error < 1e-4 and solution.absorptance[1] > 0.3


def test_a_design_within_limits_and_a_sweep_agree():
    limits = [qp.design.max_depth(0.4), qp.design.min_feature(0.1)]
    objective = qp.design.maximize_order((-1, 0), "transmitted")
    result = qp.design.run(
        ridges, objective, 0.2, optimizer=optax.lbfgs(), steps=4, tol=1e-3, limits=limits, progress=False
    )
    assert 0.3 < result.params < 0.4
    swept = qp.sweep(ridges, {"depth": [0.2, float(result.params)]}, tol=1e-3, progress=False)
    assert swept.reflectance[1] == approx(result.solution.reflectance, abs=2e-3)
