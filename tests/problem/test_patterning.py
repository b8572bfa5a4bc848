"""The rules on pillars and patterns."""

import jax
import numpy as np
import pytest

import qpjax as qp
from qpjax._problem.checks import is_valid
from qpjax._problem.footprints import footprints_of, gaps_between
from qpjax._problem.polygons import polygons_of

FLAT, DISC, WAVE = qp.Surface.flat, qp.Pillar(1, 2.0, circle=(0, 0, 0.2)), qp.PlaneWave(polarization="s")


def light(*parts, faces=(0.2, 0), indices=(1, 1, 1.5), period=1.0):
    faces = [FLAT(face) if isinstance(face, int | float) else face for face in faces]
    return qp.Stack.optical(period, 1.0, indices, faces, inclusions=parts)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qp.Pillar(1, 2.0), "one outline"),
        (lambda: qp.Pillar(1, 2.0, ellipse=(0, 0, 1)), r"\(x, y, a, b\)"),
        (lambda: qp.Pillar(1, 2.0, circle=(0, 0, -1)), "radius.*positive"),
        (lambda: qp.Pillar(1, 2.0, circle=(0, 0, 1), taper=-1), "taper"),
        (lambda: qp.Pillar(1, 2.0, points=[[0, 0], [1, 1], [1, 0], [0, 2]]), "crosses itself"),
        (lambda: qp.Pattern(1, 2.0, [[0, 255]]), "from 0 to 1"),
        (lambda: light(qp.Pillar(2, 2.0, circle=(0, 0, 0.2))), "half-space"),
        (lambda: light(DISC, faces=(qp.shapes.egg_box(0.05).shifted(0.3), 0)), "interface 0 is not flat"),
        (lambda: qp.Stack(1.0, [5, 6, 7], [FLAT(0.2), FLAT(0)], inclusions=[DISC]), "is for light"),
        (lambda: light(DISC, qp.Pattern(1, 2.0, [0, 1])), "a layer of its own"),
        (
            lambda: light(DISC, qp.Inclusion(0, 2.0, points=[[0, 0.2], [0.3, 0.2], [0, 0.4]])),
            "touches the patterned layer",
        ),
        (lambda: qp.solve(light(qp.Pillar(1, 0.01 + 1.4j, circle=(0, 0, 0.2))), WAVE), "critical range"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "stack",
    [
        lambda: light(qp.Pillar(1, 2.0, circle=(0, 0, 200.0)), period=800.0),
        lambda: light(qp.Pillar(1, 2.0, circle=(0, 0, 0.2)), faces=(5e4, 0)),
        lambda: light(qp.Pattern(1, 2.0, np.eye(3)), period=8000.0),
        lambda: light(qp.Pillar(1, 2.0, circle=(0, 0, 200.0))),
    ],
)
def test_a_slip_of_units_is_refused_before_anything_large_is_built(stack):
    with pytest.raises((qp.AccuracyError, ValueError), match="check the units of length"):
        qp.solve(stack(), WAVE, memory_limit=4e9)


def test_what_is_refused_is_not_valid_when_traced():
    valid = jax.jit(
        lambda radius, fill: is_valid(
            light(
                qp.Pillar(1, 2.0, circle=(0, 0, radius)),
                qp.Pattern(2, 2.0, [fill]),
                faces=(0.2, 0.1, 0),
                indices=(1, 1, 1, 1),
            ),
            WAVE,
        )
    )
    assert valid(0.2, 0.5) and not valid(-0.2, 0.5) and not valid(0.2, 1.5)


def test_the_least_gap_is_that_between_sampled_outlines():
    rng = np.random.default_rng(0)
    for _ in range(30):
        lattice = np.array([[1, 0], [rng.uniform(-3, 3), rng.uniform(0.7, 1.2)]])
        shapes = [{kind: (*rng.uniform(-2, 2, 2), *rng.uniform(0.03, 0.2, 2))} for kind in ("ellipse", "rectangle")]
        pillars = [qp.Pillar(1, 2.0, **shape, angle_deg=rng.uniform(0, 180)) for shape in shapes]
        polygons, steps = polygons_of(pillars, 120), np.linspace(0, 1, 30)[:, None]
        rims = (
            polygons.centres[0] + polygons.corners[0],
            polygons.centres[1] + (polygons.corners[1, :4] + steps * np.diff(polygons.corners[1, :5])).ravel(),
        )
        shifts = np.mgrid[-25:26, -7:8].reshape(2, -1).T @ lattice @ [1, 1j]
        near = lambda i, j, shifts=shifts, centres=polygons.centres: shifts[
            (abs(centres[j] + shifts - centres[i]) < 1.7) & ((shifts != 0) | (i != j))
        ]
        sampled = min(
            abs(rims[i][:, None] - rims[j] - shift).min() for i, j in ((0, 0), (0, 1), (1, 1)) for shift in near(i, j)
        )
        gap = gaps_between(footprints_of(pillars), lattice).min()
        assert gap < 0 or gap == pytest.approx(sampled, abs=5e-3)
