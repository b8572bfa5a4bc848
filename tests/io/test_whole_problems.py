"""Problem files that state a whole job: formulas, repeated groups, models, etches and goals."""

from pathlib import Path

import jax
import numpy as np
import pytest
from problems import approx

import qpjax as qp

MIRROR = """version = 1
unit = "um"
parameters = { centre = 1.0, high = 2.1, depth = 0.1 }
stack = { kind = "optical", period = 0.6 }
wave = { wavelength = 1.0, polarization = "s" }

[[layers]]
index = 1

[[layers]]
thickness = "2 * depth"
material = { model = "cauchy", a = "high - 0.6", b = 0.004 }

[[layers]]
repeat = 3
group = [{ index = "high", thickness = "centre / (4 * high)" }, { material = "SiO2", thickness = "centre / 5.8" }]

[[layers]]
index = "sqrt(2.25)"
"""
ETCH = '\n[etch]\nshape = "lamellar"\ndepth = "depth"\n'
DESIGN = """
[sweep]
polar_deg = [10, 50]
[design]
steps = 1
over_sweep = true
vary = { depth = [0.05, 0.3] }
[[design.goals]]
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
        return qp.load(tmp_path / "problem.toml")

    return load


def test_formulas_groups_and_materials(load):
    problem = load(MIRROR)
    thicknesses = -np.diff([face.z for face in problem.stack.interfaces])
    assert thicknesses == approx([0.2, *3 * [1 / 8.4, 1 / 5.8]])
    assert problem.stack.wavenumbers / (2 * np.pi) == approx([1, 1.504, *3 * [2.1, 1.450417], 1.5], abs=1e-6)
    assert jax.grad(lambda high: problem.build(high=high)[0].interfaces[2].z)(2.1) == approx(1 / (4 * 2.1**2))


def test_an_etch_starts_at_the_top(load):
    assert load(MIRROR + ETCH).stack.interfaces[0].points[:, 1] == approx([-0.1, 0, 0, -0.1])
    assert len(load(MIRROR + ETCH + "corner_radius = 0.01").stack.interfaces[0].points) == 24


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os').getcwd()", "no formula|functions are"),
        ("high.real", "no formula"),
        ("9 ** 9 ** 9 ** 9", "not finite"),
        ("'a' * 999999999999", "no formula"),
        ("high ^ 2", "operators are"),
        ("2 * hihg", "no parameter 'hihg'"),
        ("1 / (high - 2.1)", "not finite"),
        ("(" * 240 + "1" + ")" * 240, "no formula"),
    ],
)
def test_a_formula_runs_no_code(load, formula, message):
    with pytest.raises(ValueError, match=rf"line \d+, layers\[3\].index: .*({message})"):
        load(MIRROR.replace("sqrt(2.25)", formula))


def test_a_repeat_is_bounded(load):
    with pytest.raises(ValueError, match="at most 2,001"):
        load(MIRROR.replace("repeat = 3", "repeat = 1000000000000"))


def test_goals_by_polarisation_phase_and_worst_case(load):
    problem = load(MIRROR)
    solutions = [qp.solve(*problem.build(polar_deg=polar)) for polar in (10.0, 50.0)]
    value = lambda goal: load(MIRROR + DESIGN + goal).design["objective"](solutions, None)
    in_p = np.array([one.for_polarization("p").reflectance for one in solutions])
    goal = 'quantity = "reflectance"\naim = "maximize"\npolarization = "p"\n'
    assert value(goal) == approx(-in_p.mean()) and value(goal + "worst_case = true") == approx(-in_p.min(), rel=1e-3)
    phases = np.radians([one.reflected.phase_deg((0, 0)) for one in solutions])
    assert value('quantity = "phase"\nside = "reflected"\naim = 90') == approx((1 - np.sin(phases)).mean() / 2)


def test_the_polariser_states_its_design():
    design = qp.load(Path(__file__).parents[2] / "examples" / "wire-grid.toml").design
    assert len(design["build"](design["params"])) == 3 and set(design["params"]) == {"duty", "height"}
