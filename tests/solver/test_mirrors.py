"""The mirror planes of a patterned layer: which are found, and that they change only the cost."""

import numpy as np
import pytest
from problems import approx, layer_of

import qpjax as qp
from qpjax._orders.modes import Modes
from qpjax._sections.survey import Scope
from qpjax._sections.volume.fourier.mirrors import Mirror, classes_of
from qpjax._solver.plan import plan_for

NOISE = np.random.default_rng(0).uniform(size=(8, 6))
EVEN_IN_Y = (NOISE + NOISE[:, ::-1]) / 2
EVEN = (EVEN_IN_Y + EVEN_IN_Y[::-1]) / 2
NORMAL = qp.PlaneWave(polarization=(1, 0.5j))


def pattern(fill, **options):
    return layer_of(qp.Pattern(1, 3.0, fill), **options)


def tilted(*angles):
    ellipses = [(0.15 * side, 0, 0.1, 0.05) for side in (-1, 1)]
    return layer_of(*(qp.Pillar(1, 2.0, ellipse=one, angle_deg=a, taper=0.9) for one, a in zip(ellipses, angles)))


@pytest.mark.parametrize(
    "stack, wave, axes",
    [
        (pattern(EVEN), NORMAL, [0, 1]),
        (pattern(EVEN_IN_Y), NORMAL, [1]),
        (pattern(EVEN_IN_Y, period=(0.3, 0.9)), NORMAL, [1]),
        (pattern(EVEN_IN_Y, period=[[0, 0.6], [0.5, 0]]), NORMAL, [0]),
        (pattern(NOISE), NORMAL, []),
        (pattern(EVEN), qp.PlaneWave(polar_deg=20, azimuth_deg=90, polarization="s"), [0]),
        (pattern(EVEN), qp.PlaneWave(polar_deg=20, azimuth_deg=30, polarization="s"), []),
        (pattern(EVEN, period=[[0.6, 0], [0.2, 0.5]]), NORMAL, []),
        (tilted(20, -20), NORMAL, [0]),
        (tilted(0, 0), NORMAL, [0, 1]),
        (tilted(20, 20), NORMAL, []),
    ],
)
def test_the_mirrors_are_those_that_the_cell_and_the_wave_share(stack, wave, axes):
    [plan] = plan_for([(stack, wave)], 0.1, Scope(), False, np.inf).runs
    assert [mirror.axis for mirror in plan.mirrors] == axes


@pytest.mark.parametrize("squares", [np.ones((8, 6)), NOISE], ids=["kept", "lost"])
def test_sorting_into_classes_keeps_the_norm_and_is_undone(squares):
    modes, axes = Modes(((1, 0), (0, 1)), (0.0, 0.7), 4.0), np.arange(3)
    classes = classes_of(modes, len(modes), (Mirror(0, 0), Mirror(1, 1)), squares[None, None], np.zeros(2))
    rows = np.random.default_rng(1).normal(size=(1, 3, len(modes), 2)) @ [1, 1j]
    parts = classes.sorted(rows, axes)
    assert np.linalg.norm(parts) == approx(np.linalg.norm(rows), abs=1e-12)
    assert classes.merged(parts, axes, len(modes)) == approx(rows, abs=1e-12)


def test_the_classes_take_few_steps_and_a_cell_that_has_lost_its_mirrors_is_still_right():
    fill = 1.0 * (EVEN > 0.5)
    kept = qp.solve(pattern(fill), NORMAL, tol=0.1)
    lost = qp.solve(pattern(np.roll(fill, (2, 1), (0, 1))), NORMAL, kept.resolution)
    assert len(kept.resolution._plan.runs[0].mirrors) == 2 and kept._steps < lost._steps
    assert lost.transmitted.amplitude((0, 0)) == approx(kept.transmitted.amplitude((0, 0)), abs=5e-3)
