"""Curved stacks against independent solvers."""

import copy
import os
import subprocess
import sys
from functools import reduce
from operator import getitem
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import quick_and_long
from references import CASES, amplitude_error, number, problem

import qpjax as qp
from qpjax._solver.plan import Plan

TOL = 1e-5
WITHOUT_INTERIOR = ["paper_table_I3", "thin_conformal", "soft_backing", "pec_backing_s"]
WITH_INTERIOR = [
    "wood_inner",
    "lossy",
    "wedge_gap",
    "rigid_backing",
    "ridge_tm",
    "metal_p",
    "infrared_metal_p",
    "thin_coating_p",
    "ridge_conical_p",
    "ridges_glass_p",
    "ridges_swell",
    "ridges_euv_p",
]
EVERY, SLOWEST = (
    WITH_INTERIOR + WITHOUT_INTERIOR,
    {"thin_coating_p", "pec_backing_s", "paper_table_I3", "rigid_backing"},
)


@pytest.mark.parametrize("name", quick_and_long(EVERY, set(EVERY) - SLOWEST))
def test_amplitudes_are_within_the_estimate(name):
    case = CASES[name]
    solution = qp.solve(*problem(case), tol=TOL, interior=name in WITH_INTERIOR)
    assert amplitude_error(case, solution) - case["uncertainty"] <= solution.error_estimate <= TOL
    assert solution.reflectance == pytest.approx(case["R"], abs=TOL)
    assert solution.transmittance == pytest.approx(case["T"] or 0, abs=TOL)
    if name in WITH_INTERIOR:
        assert solution.absorptance.sum() == pytest.approx(1 - case["R"] - (case["T"] or 0), abs=TOL)


@pytest.mark.parametrize("name", quick_and_long(["thin_conformal", "pec_backing_s"], ["thin_conformal"]))
def test_faces_eliminated_one_by_one_give_the_same_answer(name, monkeypatch):
    """That is how many faces are solved without the interior."""
    monkeypatch.setattr(Plan, "is_streamed", lambda *_: True)
    case = CASES[name]
    solution = qp.solve(*problem(case), qp.choose_resolution(*problem(case), tol=1e-3, interior=False), interior=False)
    assert solution._steps == 0
    assert amplitude_error(case, solution) <= solution.error_estimate <= 1e-3


def test_fields_on_and_between_the_faces():
    case = CASES["near_fields"]
    stack, wave = problem(case)
    points = np.array([known["point"] for known in case["fields"]])
    polar, azimuth = case["polar"], case["azimuth"]
    ray = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), -np.cos(polar)])
    is_above = points[:, 2] > stack.interfaces[0].height(points[:, 0], points[:, 1])
    incident = is_above * np.exp(1j * case["k"][0][0] * points @ ray)
    expected = incident + number([known["scattered"] for known in case["fields"]])
    np.testing.assert_allclose(qp.solve(stack, wave, tol=1e-4).field(points), expected, atol=1e-3)


def moved(case, paths, shifts):
    case = copy.deepcopy(case)
    for path, shift in zip(paths, shifts):
        reduce(getitem, path[:-1], case)[path[-1]] += shift
    return case


def gradient_error(interior):
    """Return the largest error in the derivatives of R by shapes, heights, a medium and the angle."""
    case = CASES["gradient_lossy_density"]
    known, resolution = case["gradients"]["derivatives"], qp.choose_resolution(*problem(case), tol=TOL)

    def reflectance(shifts):
        inputs = problem(moved(case, [row["parameter"] for row in known], shifts))
        return qp.solve(*inputs, resolution, interior=interior).reflectance

    return np.abs(jax.jit(jax.grad(reflectance))(jnp.zeros(len(known))) - np.array([row["dR"] for row in known])).max()


@pytest.mark.long
def test_gradients_without_the_interior():
    assert gradient_error(interior=False) < 10 * TOL


@pytest.mark.parametrize("name", ["thin_conformal", "rigid_backing"])
@pytest.mark.long
def test_gradients_of_close_faces_and_backings_against_differences(name):
    case, paths = CASES[name], [["interfaces", 1, "z"], ["interfaces", 1, "terms", 0, 2], ["k", 1, 0]]
    resolution, interior = qp.choose_resolution(*problem(case), tol=TOL), name in WITH_INTERIOR

    def specular(shifts):
        solution = qp.solve(*problem(moved(case, paths, shifts)), resolution, interior=interior)
        return solution.reflected.efficiency((0, 0))

    differences = [(specular(step) - specular(-step)) / 2e-5 for step in 1e-5 * np.eye(len(paths))]
    np.testing.assert_allclose(jax.jit(jax.grad(specular))(np.zeros(len(paths))), differences, atol=10 * TOL)


@pytest.mark.long
def test_a_solve_and_a_gradient_with_the_optimiser_on():
    """The other tests turn XLA's optimiser off, to save time. Users do not."""
    script = f"""
import jax
jax.config.update("jax_enable_x64", True)
from test_references import *
case = CASES["paper_table_I1"]
assert amplitude_error(case, qp.solve(*problem(case), tol=1e-6)) < 1e-6
assert gradient_error(interior=True) < {10 * TOL}
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
