"""Filters, projections and length scales, and a design through a schedule."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import approx

import qpjax as qp
from qpjax import design

PERIOD, SHAPE = (1.2, 0.8), (60, 40)
X = (np.arange(SHAPE[0])[:, None] + 0.5) * 0.02 + np.zeros(SHAPE)


def test_the_filter_is_a_cone_that_wraps_round_an_oblique_cell():
    lattice, spike = np.array([[1, 0], [0.5, 0.8]]), np.eye(1, 400).reshape(20, 20)
    blurred = design.conic_filter(spike, 0.2, lattice)
    assert blurred.sum() == approx(1) and blurred[-1, 0] == approx(0.75 * blurred[0, 0])
    assert blurred[2, -2] == approx((1 - np.hypot(0.05, 0.08) / 0.2) * blurred[0, 0]) and blurred[3, 3] == approx(
        0, abs=1e-15
    )


def test_a_wall_keeps_its_gradient_at_infinite_sharpness():
    def width(half):
        return design.smoothed_projection(0.5 + half - abs(X - 0.6), np.inf, PERIOD).mean() * PERIOD[0]

    for half in (0.2, 0.207, 0.215):
        assert width(half) == approx(2 * half, abs=0.006)  # 0.15 of a pixel at each wall
    slopes = jax.vmap(jax.grad(width))(jnp.linspace(0.2, 0.22, 20, endpoint=False))
    assert slopes.min() > 0 and slopes.mean() == approx(2, rel=0.02)
    assert design.tanh_projection([0, 0.3, 0.5, 0.7, 1], np.inf) == approx([0, 0, 0.5, 1, 1])
    assert design.tanh_projection([0, 0.3, 1], 0) == approx([0, 0.3, 1])


def test_erosion_and_dilation_move_each_wall_by_the_shift():
    filtered = design.conic_filter(1.0 * (abs(X - 0.6) < 0.3), 0.15, PERIOD)
    widths = [fill.mean() * PERIOD[0] for fill in design.eroded_and_dilated(filtered, np.inf, PERIOD, 0.15, 0.04)]
    assert widths == approx([0.52, 0.6, 0.68], abs=0.005)


def test_symmetries_hold_together():
    x = design.symmetrized(np.random.default_rng(0).random((6, 6)), "x", "diagonal", "quarter_turn")
    assert x == approx(x[::-1]) and x == approx(x.T) and x == approx(x[:, ::-1])
    with pytest.raises(ValueError, match="as many pixels each way"):
        design.symmetrized(X, "diagonal")


def test_only_narrow_parts_and_gaps_are_penalised():
    def penalty(width):
        filtered = design.conic_filter(1.0 * (abs(X - 0.6) < width / 2), 0.16, PERIOD)
        return design.length_scale_penalty(filtered, 100, PERIOD, 0.16, 0.16)

    assert penalty(0.12) > 100 * penalty(0.24) and penalty(1.08) > 100 * penalty(0.96)


@pytest.mark.parametrize("pixels", [2, 3, 5, 6])
def test_a_painted_pattern_meets_its_length_scale_and_stays_near(pixels):
    noise = np.asarray(design.conic_filter(np.random.default_rng(pixels).normal(size=SHAPE), 0.14, PERIOD)) > 0
    painted = design.with_length_scale(noise, pixels)
    assert min(design.length_scales(noise)) < pixels <= min(design.length_scales(painted))
    assert abs(painted - noise).mean() < 0.15
    assert design.length_scales(abs(X - 0.6) < 0.08) == (8, 52)


def test_a_schedule_survives_its_checkpoint(tmp_path):
    def stage(sharpness):
        def build(x):
            index = 1 + design.tanh_projection(x, sharpness)
            stack = qp.Stack.optical(1.0, 0.6, [1, index, 1.5], [qp.Surface.flat(0), qp.Surface.flat(-0.12)])
            return stack, qp.PlaneWave(polarization="s")

        return build, lambda solution, _: solution.reflectance

    def stop(result):
        if len(seen := stop.__dict__.setdefault("seen", [])) == 7:
            raise KeyboardInterrupt
        seen.append(result)

    options = {"optimizer": optax.adam(0.01), "steps": 3, "bounds": (0, 1), "progress": False}
    with pytest.raises(KeyboardInterrupt):
        design.run_schedule(stage, [2, 4], 0.6, checkpoint=tmp_path, callback=stop, **options)
    resumed, whole = (design.run_schedule(stage, [2, 4], 0.6, checkpoint=path, **options) for path in (tmp_path, None))
    assert resumed.params == whole.params < 0.56 and resumed.history["stage"].tolist() == [0] * 4 + [1] * 4
    assert resumed.history["step"].tolist() == [0, 1, 2, 3, 3, 4, 5, 6]


def test_bounds_hold_with_lbfgs_on_many_variables():
    rng = np.random.default_rng(0)
    wanted, weights = rng.uniform(-1, 2, 30_000), rng.uniform(1, 10, 30_000)
    film = qp.Stack(1.0, [2.0, 3.0], [qp.Surface.flat()]), qp.PlaneWave()
    options = {"optimizer": optax.lbfgs(), "steps": 30, "bounds": (0, 1), "progress": False}
    result = design.run(
        lambda x: film, lambda _, x: (weights * (x - wanted) ** 2).mean(), np.full(30_000, 0.5), **options
    )
    assert result.params == approx(wanted.clip(0, 1), abs=1e-3)


def test_limits_on_the_width_of_pillars_and_the_gaps_between_them():
    def stack(*pillars):
        return qp.Stack.optical(
            (1.0, 0.8), 1.0, [1, 1, 1], [qp.Surface.flat(0), qp.Surface.flat(-0.2)], inclusions=pillars
        )

    bar = {"rectangle": (0.45, 0, 0.1, 0.5)}
    corners = {"points": [[0.4, -0.25], [0.5, -0.25], [0.5, 0.25], [0.4, 0.25]]}
    for outline in (bar, corners):
        pair = stack(qp.Pillar(1, 2, circle=(0, 0, 0.2)), qp.Pillar(1, 2, **outline))
        for limit, least in ((design.min_gap, 0.2), (design.min_feature, 0.1)):
            assert limit(least)._load(pair, least).max() == approx(1, abs=2e-3)
