"""Whatever is refused when it is concrete is not valid when it is traced."""

import jax
import numpy as np
import pytest

import qpjax as qp
from qpjax._problem.checks import is_valid

FLAT, WAVE, shapes = qp.Surface.flat, qp.PlaneWave(), qp.shapes
HEXAGONAL = np.array([[1.0, 0.0], [0.5, 0.75**0.5]])


def stack(*faces, period=1.0, **more):
    return qp.Stack(period, [5.0, 6.0, 7.0][: len(faces) + 1], faces, **more)


def coated(thickness=0.05, period=1.0):
    ridges = shapes.lamellar(0.2, period=1.0)
    return stack(shapes.coating(ridges, thickness, period=period), qp.Profile(ridges.points), period=period)


# Each builds a stack from one number, which is good at the first value and bad at the others.
CASES = {
    "depth": (lambda x: stack(shapes.lamellar(x, period=1.0)), 0.3, -0.3, 0.0, np.inf),
    "duty": (lambda x: stack(shapes.lamellar(0.3, period=1.0, duty=x)), 0.4, -0.4, 1.2),
    "wall": (lambda x: stack(shapes.lamellar(0.3, period=1.0, wall_deg=x)), 80.0, 20.0, 260.0),
    "slant": (lambda x: stack(shapes.lamellar(0.3, period=1.0, slant_deg=x)), 10.0, 170.0),
    "facets": (lambda x: stack(shapes.sawtooth(x, 100.0, period=1.0)), 20.0, 150.0, -20.0),
    "stack's period": (lambda x: stack(shapes.lamellar(0.3, period=1.0), period=x), 1.0, 1.1),
    "profile's period": (lambda x: stack(shapes.lamellar(0.3, period=x).shifted(0.1)), 1.0, 0.9),
    "coating": (coated, 0.05, -0.05),
    "coating's period": (lambda x: coated(period=x), 1.0, 1.2),
    "flanks": (lambda x: stack(shapes.trapezoid(0.1, duty=x)), 0.4, 0.1, 0.9),
    "rounding": (lambda x: stack(shapes.blaze(0.1, rounding=x)), 0.03, -0.03),
    "apex": (lambda x: stack(shapes.blaze(0.1, apex=x)), 0.7, 1.3),
    "width": (lambda x: stack(shapes.bumps(0.1, x)), 0.4, -0.4),
    "bumps' period": (lambda x: stack(shapes.bumps(0.1, 0.4), period=x), 1.0, 300.0),
    "bumps' sign": (lambda x: stack(shapes.bumps(0.1, 0.4, period=x)), 1.0, -1.0),
    "lattice's angle": (lambda x: stack(shapes.bumps(0.1, 0.4), period=x * HEXAGONAL + (1 - x) * np.eye(2)), 0.0, 1.0),
    "rms": (lambda x: stack(shapes.rough(x, 0.3, seed=0)), 0.02, -0.02),
    "rough's period": (lambda x: stack(shapes.rough(0.02, 0.3, seed=0), period=(1.0, x)), 1.0, 0.7),
    "radius": (lambda x: stack(FLAT(), inclusions=[qp.Inclusion(0, 9.0, circle=(0.5, 0.5, x))]), 0.2, -0.2),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rule_raises_on_concrete_values_and_flags_traced_ones(name):
    build, good, *bad = CASES[name]
    valid = jax.jit(lambda x: is_valid(build(x), WAVE))
    assert valid(good) and build(good)
    for value in bad:
        assert not valid(value)
        with pytest.raises(ValueError):
            build(value)


def test_a_shape_fits_its_own_lattice_however_that_is_turned():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    stack(shapes.bumps(0.1, 0.4, period=HEXAGONAL), period=HEXAGONAL @ turn)
    stack(shapes.rough(0.02, 0.3, seed=0, max_order=(3, 0)), period=(1.0, 0.1))  # ridges have no second period
    with pytest.raises(ValueError, match="drawn for the period 1, but is given 300"):
        stack(shapes.bumps(120, 170), period=300.0)


@pytest.mark.parametrize("kind, option", [(qp.Surface, 4), (qp.Profile, 0.01)])
def test_a_measured_shape_carries_its_period(kind, option, tmp_path):
    x = np.arange(64) / 32
    np.savetxt(tmp_path / "scan.csv", np.c_[x, 0.1 * np.cos(np.pi * x)], delimiter=",", header="x (um),z (um)")
    face = kind.from_file(tmp_path / "scan.csv", option)
    stack(face, period=2.0001)
    with pytest.raises(ValueError, match="measured on the period 2, but is given 2000"):
        stack(face, period=2000.0)
