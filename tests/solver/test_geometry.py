"""Stacks of several interfaces and hard geometries, against independent solvers and finer solves."""

import numpy as np
import pytest
import random_stacks
from problems import RIDGES, K, amplitudes, quick_and_long

import qpjax as qp


@pytest.mark.long
def test_the_papers_two_interfaces():
    """The values come from a Chandezon solver, which a Fourier-Legendre volume solver confirmed to 1e-9."""
    egg = qp.Surface(0.0, [(1, 1), (1, -1)], [0, 0], [0.1, 0.1])
    problem = qp.Stack(1, [10, 20, 10], [egg, egg.shifted(-1)]), qp.PlaneWave(polar_deg=30, azimuth_deg=45)
    solution = qp.solve(*problem, tol=1e-4, interior=False)
    got = [side.amplitude(order) for side in (solution.reflected, solution.transmitted) for order in [(0, 0), (-1, -1)]]
    known = [
        0.229522386 + 0.524555478j,
        -0.066170442 + 0.511938455j,
        0.492598677 - 0.118130459j,
        -0.017893865 + 0.046207371j,
    ]
    assert abs(np.array(got) - known).max() <= solution.error_estimate <= 1e-4
    assert solution.reflected.amplitude((-1, 0)) == 0  # open, but the egg box couples nothing to it
    assert (-1, 0) in solution.reflected.orders


@pytest.mark.parametrize("family", quick_and_long(["coating", "absorber", "hexagonal"], ["coating"]))
def test_the_estimate_bounds_the_error_on_random_stacks(family):
    error, estimate, _ = np.array(list(random_stacks.trials(getattr(random_stacks, family), 1e-3, 4))).T
    assert (error <= estimate).all()
    assert (estimate <= 1e-3).all()
    assert np.median(estimate / error) < 100


UPPER = qp.Surface(0.0, RIDGES, [0.08, 0.0], [0.0, 0.015])


def with_ghost(gap):
    """Return ridges on glass, with one more interface inside the glass."""
    return qp.Stack(1.0, [K, 1.5 * K, 1.5 * K], [UPPER, UPPER.shifted(-gap)]), qp.PlaneWave(
        polar_deg=20, azimuth_deg=50
    )


@pytest.mark.long
def test_an_interface_inside_the_substrate_changes_nothing_at_any_depth():
    problems = [with_ghost(gap) for gap in (1 / 500, 0.1, 0.4, 1e4)]
    resolution = qp.choose_resolution(*map(list, zip(*problems)), tol=1e-5)
    solutions = [qp.solve(*problem, resolution) for problem in problems]
    for solution in solutions[1:]:
        for order in solution.reflected.orders:
            change = solution.reflected.amplitude(order) - solutions[0].reflected.amplitude(order)
            assert abs(change) <= solution.error_estimate + solutions[0].error_estimate
        assert solution.flux_error < 1e-5


@pytest.mark.long
def test_light_on_ridges_is_two_scalar_problems():
    """E along the ridges is scalar with a soft wall. H along them is too, with density n^2 and a rigid wall."""
    faces, indices, polar = [qp.Surface.flat(0.3), UPPER], np.array([1, 1.5 + 0.1j]), 0.4
    wave = qp.PlaneWave(polar_rad=polar, polarization="s")
    light = qp.solve(qp.Stack.optical(1.0, 0.8, indices, faces, "pec"), wave, tol=1e-5)
    for part, densities, backing in ((0, [1, 1], "soft"), (1, indices**2, "rigid")):
        scalar = qp.solve(
            qp.Stack(1.0, K * indices, faces, densities, backing), qp.PlaneWave(polar_rad=polar), tol=1e-5
        )
        along_ridges = [light.reflected.jones(order)[part, part] for order in light.reflected.orders if order[1] == 0]
        signs = [np.sign(K * np.sin(polar) + 2 * np.pi * m) for m, n in light.reflected.orders if n == 0]
        coupled = [n == 0 for _, n in scalar.reflected.orders]
        np.testing.assert_allclose(np.multiply(signs, along_ridges), amplitudes(scalar)[coupled], atol=2e-5)
        assert light.for_polarization("sp"[part]).absorptance[1] == pytest.approx(
            float(scalar.absorptance[1]), abs=1e-5
        )
    assert light.flux_error < 1e-5
