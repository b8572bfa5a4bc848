"""Patterned layers in a stack with each other kind of part, on both bases."""

import numpy as np
import pytest
from problems import approx

import qpjax as qp

WAVE = qp.PlaneWave(polar_deg=25, azimuth_deg=30, polarization="p")
CORNERS = [[-0.15, -0.1], [0.15, -0.1], [0.15, 0.1], [-0.15, 0.1]]
OUTLINES = {"polynomials": {"circle": (0, 0, 0.15)}, "modes": {"points": CORNERS}}
LONG = [pytest.param(name, marks=pytest.mark.long) for name in OUTLINES]


def solved(basis, below=(1.5,), faces=(), **options):
    """Return the solution for a post on some media, with these further faces between them."""
    faces, post = [qp.Surface.flat(0.2), qp.Surface.flat(0.0), *faces], qp.Pillar(1, 2.0, **OUTLINES[basis])
    stack = qp.Stack.optical((0.5, 0.4), 0.8, [1, 1, *below], faces, inclusions=[post], **options)
    return qp.solve(stack, WAVE, tol=1e-2)


def assert_alike(first, second):
    assert first.reflected.jones((0, 0)) == approx(
        second.reflected.jones((0, 0)), abs=float(first.error_estimate + second.error_estimate)
    )


@pytest.mark.parametrize("basis", LONG)
def test_a_smooth_face_of_no_contrast_changes_nothing_and_a_true_one_keeps_the_power(basis):
    face = qp.Surface(-0.25, [(1, 0), (0, 1)], [0.03, 0.02], [0.0, 0.01])
    assert_alike(solved(basis, (1.5, 1.5), [face]), solved(basis))
    assert solved(basis, (1.5, 1.2), [face]).flux_error < 1e-3


@pytest.mark.parametrize("basis", LONG)
def test_an_isotropic_crystal_is_its_index(basis):
    assert_alike(solved(basis, [qp.Anisotropic(2.25 * np.eye(3))]), solved(basis))


@pytest.mark.parametrize("basis", LONG)
def test_a_slide_of_the_substrates_index_changes_no_power(basis):
    slide, bare = solved(basis, (1.5, 1.5), [qp.Surface.flat(-1e3)], incoherent=[2]), solved(basis)
    assert slide.reflectance == approx(bare.reflectance, abs=2e-3)
    assert slide.transmittance == approx(bare.transmittance, abs=2e-3)


@pytest.mark.parametrize("basis", LONG)
def test_a_mirror_sends_all_back(basis):
    assert solved(basis, faces=[qp.Surface.flat(-0.1)], backing="pec").reflectance == approx(1, abs=1e-3)


@pytest.mark.parametrize("basis", LONG)
def test_the_power_through_the_two_halves_of_a_cell_is_the_transmittance(basis):
    solution = solved(basis)
    halves = solution.power_through(-0.1, [(-0.125, 0, 0.25, 0.4), (0.125, 0, 0.25, 0.4)])
    assert halves.sum() == approx(solution.transmittance, abs=2e-3) and halves[0] != approx(halves[1], abs=1e-2)
