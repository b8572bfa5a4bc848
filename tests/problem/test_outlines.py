"""Profiles and rods that cannot be solved are refused, with their place."""

import jax
import numpy as np
import pytest

import qpjax as qp

FLAT, STEP = qp.Surface.flat(), qp.shapes.lamellar(0.3, period=1.0)
SQUARE = np.array([[0.0, 0.0], [0.2, 0.0], [0.2, 0.2], [0.0, 0.2]])
WAVE = qp.PlaneWave(polarization="p")


def stack(faces, *rods, period=1.0, below=1.5):
    return qp.Stack.optical(period, 0.8, [1.0] + [below] * len(faces), faces, inclusions=rods)


def rod(layer=0, shift=(0, 0), scale=1):
    return qp.Inclusion(layer, 2.0, points=scale * SQUARE + shift)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stack([qp.Profile([[0, 0], [0.6, 0.4], [0.6, 0], [0, 0.4]])]), r"0 crosses .* \(0.3, 0.2\)"),
        (lambda: stack([qp.Profile([[0, 0], [0.5, 0.2], [1, 0]])]), r"repeats its corner at \(x, z\) = \(1, 0\)"),
        (lambda: stack([qp.Profile([[0, 0], [300, 100]])]), "spans 300 periods"),
        (lambda: stack([STEP, qp.Surface.flat(0.1)]), r"Interfaces 0 and 1 cross .* 0.1\)"),
        (lambda: stack([STEP, STEP.shifted(-0.1)]), "Interfaces 0 and 1 cross or touch"),
        (lambda: stack([STEP, qp.Surface.flat(1.0)]), "wrong order"),
        (lambda: stack([STEP, qp.shapes.egg_box(0.1, z=-0.05)]), "Interface 1 varies along y, so a plane"),
        (lambda: stack([STEP], period=[(1, 0), (0, 2)]), "one number"),
        (lambda: stack([FLAT], rod(shift=(0, -0.1))), "Inclusion 0 leaves layer 0: it crosses interface 0 near"),
        (lambda: stack([FLAT], rod(1, (0, 1))), "outside layer 1"),
        (lambda: stack([FLAT], rod(2)), "layers are 0 to 1"),
        (lambda: stack([FLAT], rod(), rod(shift=(1.1, 0.1))), "Inclusion 1 overlaps inclusion 0"),
        (lambda: stack([FLAT], rod(scale=4), rod(shift=(0.1, 0.1))), "nested"),
        (lambda: stack([FLAT], qp.Inclusion(0, 2, circle=(0, 1, 0.6))), "its copy in the next period"),
        (lambda: stack([FLAT], qp.Inclusion(0, 2, circle=(0, 0.2, 0.2))), "gap round a circle"),
        (lambda: stack([FLAT], qp.Inclusion(0, 2, circle=(0, 1, 0.2), density=2)), "means nothing to light"),
        (lambda: qp.Inclusion(0, 2), "one shape"),
        (lambda: qp.Profile([0, 1, 2]), "column_stack"),
        (lambda: qp.Profile(np.zeros((1001, 2))), "limit is 1,000"),
        (
            lambda: qp.solve(stack([STEP], below=1.4j), WAVE),
            r"interface 0 at \(x, z\) = \(0.25, 0\) is in the critical",
        ),
        (lambda: qp.published.solve(qp.Stack(1.0, [5, 6], [STEP]), qp.PlaneWave()), "smooth surfaces"),
    ],
)
def test_the_error_names_the_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_stack_gives_back_its_shapes_and_passes_through_jax():
    built = jax.tree.map(np.asarray, stack([STEP.shifted(0.5), FLAT], rod(1)))
    assert built.interfaces[0].z == 0.5 and built.interfaces[0].points.tolist() == (STEP.points + [0, 0.5]).tolist()
    assert built.inclusions[0].points.tolist() == SQUARE.tolist() and "inclusions=<1>" in repr(built)


def test_limits_hold_for_profiles_and_rods():
    trapezoid = qp.shapes.lamellar(0.2, period=1.0, duty=0.4, wall_deg=60)
    faces = [qp.shapes.coating(trapezoid, 0.05, period=1.0), trapezoid]
    coated, wires = stack(faces), stack([FLAT], qp.Inclusion(0, 2, circle=(0, 1, 0.2)), rod(shift=(0.35, 0.9)))
    for limit, subject, value in [
        (qp.design.max_slope, coated, 3**0.5),
        (qp.design.max_depth, coated, 0.2),
        (qp.design.min_thickness, coated, 0.05),
        (qp.design.min_feature, coated, 0.4 / 3**0.5),
        (qp.design.max_curvature, wires, 5),
        (qp.design.max_depth, wires, 0.4),
        (qp.design.min_feature, wires, 0.15),
    ]:
        assert limit(value)._load(subject, value).max() == pytest.approx(1), limit
