"""The design loop. Its logic is tested on a flat coating, which compiles quickly, and its resolution on one ridge."""

import collections
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import psutil
import pytest
from scipy.optimize import curve_fit

import qpjax as qp
from qpjax import design
from qpjax._accuracy import compiled as compiled_plans
from qpjax._accuracy import progress as _progress
from qpjax._solver import task
from qpjax.design import _evaluate, _limits, _loop

K = 2 * np.pi / 0.8
START = {"n": 1.4, "d": 0.1}
PERFECT = {"n": 1.5**0.5, "d": 0.2 / 1.5**0.5}  # the quarter-wave coating on an index of 1.5


def coating(params, polar_deg=0.0):
    faces = [qp.Surface.flat(0.0), qp.Surface.flat(-params["d"])]
    return qp.Stack(1.0, K * jnp.array([1, params["n"], 1.5]), faces), qp.PlaneWave(polar_deg=polar_deg)


def airy(n, d, polar_deg=0.0):
    """The coating's reflectance, in closed form."""
    a, b, c = (K * np.sqrt(m**2 - np.sin(np.radians(polar_deg)) ** 2 + 0j) for m in (1, n, 1.5))
    top, bottom = (a - b) / (a + b), (b - c) / (b + c) * np.exp(2j * b * d)
    return abs((top + bottom) / (1 + top * bottom)) ** 2


def reflectance(solution, params):
    return solution.reflectance


def run(build=coating, objective=reflectance, params=START, **options):
    return design.run(
        build, objective, params, **{"optimizer": optax.adam(0.01), "steps": 5, "progress": False} | options
    )


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, (a.params, a.value, a.history), (b.params, b.value, b.history))


@pytest.mark.parametrize(
    ("optimizer", "error"),
    [
        (optax.lbfgs(), 1e-7),
        (optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True)), 1e-3),
        (optax.partition({"a": optax.adam(0.02), "b": optax.adam(0.005)}, {"n": "a", "d": "b"}), 5e-3),
    ],
    ids=["lbfgs", "backtracking", "partition"],
)
def test_any_optimizer_finds_the_quarter_wave_coating(optimizer, error):
    result = run(optimizer=optimizer, steps=100, bounds=(0, {"n": None, "d": 0.3}))
    assert result.params == pytest.approx(PERFECT, abs=error)
    assert result.value == pytest.approx(airy(**result.params), abs=1e-14)
    assert result.value == pytest.approx(result.history["value"].min(), abs=1e-14)
    assert result.history["value"][0] == pytest.approx(airy(**START), abs=1e-14)
    assert {len(entries) for entries in result.history.values()} == {result.history["step"][-1] + 1}


def test_a_coating_on_a_thick_slide_from_below():
    def slide(params):
        faces = map(qp.Surface.flat, [100, 0, -params["d"]])
        return qp.Stack(1.0, K * jnp.array([1, 1.5, params["n"], 1]), faces, incoherent=[1]), qp.PlaneWave(side="below")

    result = run(slide, optimizer=optax.lbfgs(), steps=60, bounds=(0, {"n": None, "d": 0.3}))
    assert result.params == pytest.approx(PERFECT, abs=1e-5) and result.value == pytest.approx(0.04)


def test_the_best_point_is_returned_and_not_the_last():
    result = run(optimizer=optax.adam(0.1), steps=12)
    assert result.history["value"][-1] > 2 * result.value
    assert airy(**result.params) == pytest.approx(result.history["value"].min(), abs=1e-14)


def test_a_target_ends_the_run():
    result = run(steps=100, target=0.005)
    assert result.history["value"][-1] <= 0.005 < result.history["value"][-2]


def test_complex_parameters_descend_in_both_parts():
    wanted = airy(1.8 + 0.2j, 0.1)
    objective = lambda solution, p: (solution.reflectance - wanted) ** 2 + (p["n"].real - 1.8) ** 2
    result = run(objective=objective, params={"n": 1.5 + 0.3j, "d": 0.1}, optimizer=optax.lbfgs(), steps=60,
                 bounds=({"n": 1 + 0j, "d": 0.1}, {"n": 3 + 1j, "d": 0.1}))  # fmt: skip
    assert complex(result.params["n"]) == pytest.approx(1.8 + 0.2j, abs=1e-6)


def test_lbfgs_finds_an_optimum_on_a_bound():
    result = run(optimizer=optax.lbfgs(), steps=40, bounds=({"n": 1.3, "d": 0}, {"n": 2, "d": 0.3}))
    assert result.params["n"] == 1.3
    assert result.params["d"] == pytest.approx(0.2 / 1.3, abs=1e-6)
    assert result.message.startswith("Converged")


def test_crossing_interfaces_and_nan_are_never_accepted():
    thin = run(objective=lambda solution, p: p["d"] + 0 * solution.reflectance, optimizer=optax.sgd(0.3))
    assert (thin.history["value"] > 0).all() and thin.params["d"] < 0.01
    rooted = run(objective=lambda solution, p: jnp.sqrt(p["n"] - 1.3), optimizer=optax.sgd(0.3))
    assert np.isfinite(rooted.history["value"]).all() and 1.3 < rooted.params["n"] < 1.31


def test_a_run_that_cannot_go_on_warns_and_keeps_its_best():
    with pytest.warns(UserWarning, match="update is not finite") as caught:
        result = run(optimizer=optax.sgd(lambda step: jnp.where(step < 2, 0.1, jnp.nan)))
    assert len(result.history["value"]) == 3 and result.value < airy(**START)
    assert caught[0].filename == __file__


def test_a_limit_is_approached_and_never_passed():
    limits = [design.min_thickness(0.18, weight=1e-4)]
    result = run(params={"n": 1.4, "d": 0.22}, optimizer=optax.lbfgs(), steps=30, limits=limits)
    assert 0.18 < result.params["d"] < 0.198
    with pytest.raises(ValueError, match=r"past the limit min_thickness\(0.18\)"):
        run(limits=limits)


@pytest.mark.parametrize("seed", range(3))
def test_limits_measure_a_sinusoid_on_any_lattice(seed):
    rng = np.random.default_rng(seed)
    lattice, a = np.eye(2) + 0.3 * rng.random((2, 2)), rng.uniform(0.05, 0.2)
    wave = np.linalg.norm(2 * np.pi * np.linalg.inv(lattice) @ [1, 2])
    stack = qp.Stack(lattice, [1, 2, 3], [qp.shapes.sinusoid(a, order=(1, 2)), qp.Surface.flat(-0.5)])
    exact = {design.max_slope: a * wave, design.max_curvature: a * wave**2, design.max_depth: 2 * a}
    for make, value in (exact | {design.min_thickness: 0.5 - a}).items():
        loose, near, past = (0.8, 0.99, 1.01) if make is design.min_thickness else (1.2, 1.01, 0.99)
        heights = [float(_limits._height(make(factor * value), stack)) for factor in (loose, near, past)]
        assert heights[0] == 0 < heights[1] < heights[2] == np.inf


@pytest.mark.parametrize("kept", [0, 0.25], ids=["solved twice", "factors kept"])
def test_a_list_of_problems_shares_one_compilation(monkeypatch, kept):
    run(steps=0)
    monkeypatch.setattr(_evaluate, "_KEPT_SHARE", kept)
    monkeypatch.delattr(task, "model_of")  # which another trace of the solver would need
    angles = np.linspace(0, 60, 7)
    objective = design.worst_case(design.maximize_order((0, 0), "transmitted"), softness=0.02)
    result = run(lambda p: [coating(p, angle) for angle in angles], objective, steps=0)

    exact = lambda n, d: 0.02 * np.log(np.exp((airy(n, d, angles) - 1) / 0.02).sum())
    slopes = [(exact(1.4 + a, 0.1 + b) - exact(1.4 - a, 0.1 - b)) / 2e-6 for a, b in 1e-6 * np.eye(2)]
    assert result.value == pytest.approx(exact(**START), abs=1e-13) and len(result.solution) == 7
    assert result.history["gradient_norm"][0] == pytest.approx(np.hypot(*slopes), rel=1e-7)


def test_ready_objectives_have_their_values():
    lossless, lossy = (qp.solve(*coating({"n": n, "d": 0.1})) for n in (1.4, 2 + 0.5j))
    r, absorbed = airy(**START), float(1 - lossy.reflectance - lossy.transmittance)
    assert design.match({(0, 0): 0.5})(lossless, None) == pytest.approx((r - 0.5) ** 2)
    assert design.maximize_order((0, 0))([lossless, lossy], None) == pytest.approx(-(r + airy(2 + 0.5j, 0.1)) / 2)
    assert [-float(design.maximize_absorption(i)(lossy, None)) for i in (None, 1, -1)] == pytest.approx(
        [absorbed] * 2 + [0]
    )
    metal = qp.solve(qp.Stack(1.0, [K, K, K * (1 + 1j)], coating(START)[0].interfaces), qp.PlaneWave())
    assert design.maximize_absorption(-1)(metal, None) == pytest.approx(-0.8)
    with pytest.raises(ValueError, match="no layer 3"):
        design.maximize_absorption(3)(lossy, None)


def test_several_starts_come_back_best_first(tmp_path):
    starts = [{"n": 1.4, "d": 0.33}, START]
    options = {"optimizer": optax.adam(0.01), "steps": 3, "progress": False}
    results = design.run_starts(coating, reflectance, starts, checkpoint=tmp_path, **options)
    assert_same(results[0], run(**options))
    assert results[0].value < results[1].value and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"n": 1.4, "d": -0.1}}, "wrong order"),
        ({"params": {"n": np.nan, "d": 0.1}}, r"params\['n'\] starts at nan"),
        ({"params": {"n": "glass", "d": 0.1}}, "must be a number"),
        ({"params": {}}, "holds no numbers"),
        ({"bounds": (0, 1)}, r"params\['n'\] starts at 1.4"),
        ({"bounds": (2, 0)}, r"Give \(lower, upper\)"),
        ({"bounds": ({"n": 1}, 2)}, "shaped like `params`"),
        ({"bounds": 2}, r"must be \(lower, upper\)"),
        ({"steps": -1}, "whole number"),
        ({"tol": 0}, "positive"),
        ({"tol": [1e-6, 1e-3]}, "from coarse to fine"),
        ({"tol": [1e-3, 1e-6], "steps": [1, 2, 3]}, "3 entries for 2"),
        ({"callback": "plot"}, "function of a Result"),
        ({"optimizer": optax.adam}, "must come from optax"),
        ({"limits": [1.0]}, "max_slope"),
        ({"build": lambda p: coating(p)[0]}, r"must return \(stack, wave\)"),
        ({"objective": lambda s, p: s.absorptance}, r"shape \(3,\)"),
        ({"objective": lambda s, p: s.reflected.amplitude((0, 0))}, "complex128"),
        ({"objective": lambda s, p: jnp.sqrt(p["d"] - 0.1)}, r"gradient by params\['d'\] is not finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: design.match({(0, 0): 30, (1, 0): 70}),
        lambda: design.match({0: 0.5}),
        lambda: design.maximize_order((0, 0), "up"),
        lambda: design.max_slope(-1),
        lambda: design.beam_array([(0, 0), (0, 0)]),
        lambda: design.beam_array([(0, 0.5)]),
        lambda: design.beam_array([(0, 0), (1, 0)], ratios=[1, 0]),
        lambda: design.match_resonance(coating, q=-1),
    ],
)
def test_bad_ready_pieces_are_refused(make):
    with pytest.raises(ValueError):
        make()


def test_progress_in_a_log_is_plain_lines_on_stderr(capsys):
    run(steps=20, progress=True)
    out, err = capsys.readouterr()
    assert not out and "design: 20/20" in err and "\r" not in err and "\x1b" not in err and err.count("\n") < 15


def test_a_callback_sees_each_point_and_then_the_result():
    seen = []
    result = run(callback=seen.append)
    assert [one.message for one in seen[:-1]] == [""] * 6 and seen[-1] is result
    assert [airy(**one.params) for one in seen[:-1]] == pytest.approx(result.history["value"], abs=1e-14)
    assert [float(one.solution.reflectance) for one in seen] == pytest.approx([one.value for one in seen])


def test_the_loop_leaves_out_the_other_polarisation_if_it_is_told_to():
    def light(params, polarization="p"):
        stack = qp.Stack.optical(1.0, 0.8, [1, params["n"], 1.5], coating(params)[0].interfaces)
        return stack, qp.PlaneWave(polar_deg=40, polarization=polarization)

    seen = []
    own = run(lambda params: light(params, "s"), callback=seen.append, polarizations="own")
    other = run(light, lambda solution, _: solution.for_polarization("s").reflectance)
    assert own.history["value"][0] == pytest.approx(airy(**START, polar_deg=40))
    assert own.history["value"] == pytest.approx(other.history["value"], abs=1e-12)
    assert own.solution.psi_deg == pytest.approx(other.solution.psi_deg)
    for read in (lambda one: one.psi_deg, lambda one: one.for_polarization("p")):
        with pytest.raises(ValueError, match="needs both polarisations"):
            read(seen[0].solution)


def test_a_fabry_perot_pole_is_placed_with_its_q():
    def slab(params):
        faces = [qp.Surface.flat(0.0), qp.Surface.flat(-0.4 * (1 + params["d"] / 100))]
        return qp.Stack(1.0, K * jnp.array([1, 3, 1]), faces, [1, params["rho"], 1]), qp.PlaneWave()

    objective = design.match_resonance(slab, 1.01, q=4)
    result = run(slab, objective, {"d": 1.0, "rho": 1.0}, optimizer=optax.lbfgs(), steps=40, target=1e-12)
    mirror = (3 - result.params["rho"]) / (3 + result.params["rho"])  # the third pole has k d = 3 pi + i ln(mirror)
    assert 1 + result.params["d"] / 100 == pytest.approx(1 / 1.01, abs=1e-7)
    assert 3 * np.pi / (-2 * np.log(mirror)) == pytest.approx(4, rel=1e-5)


# Checkpoints


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.add_noise(1e-3, 0.5, jax.random.key(0)), optax.adam(0.01))],
    ids=["lbfgs", "random key"],
)
def test_an_interrupted_run_goes_on_to_the_same_result(tmp_path, monkeypatch, optimizer):
    options = {"optimizer": optimizer, "checkpoint": tmp_path / "run.npz"}
    advance = _loop.Loop.advance

    def interrupt(loop):
        advance(loop)
        if loop.state.steps == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_loop.Loop, "advance", interrupt)
        run(**options)
    run(**options)
    longer = run(**options, steps=7)
    assert_same(longer, run(optimizer=optimizer, steps=7))
    monkeypatch.delattr(_loop.Loop, "advance")  # a finished run takes no step
    assert_same(longer, run(**options, steps=7))


def test_a_killed_run_goes_on_to_the_same_result(tmp_path):
    path = tmp_path / "run.npz"
    code = (
        "import jax, sys; jax.config.update('jax_enable_x64', True); from test_design import run, optax; "
        "run(optimizer=optax.adam(1e-4), steps=10**6, checkpoint=sys.argv[1])"
    )

    def steps_stored():
        return max(len(a) for a in dict(np.load(path, allow_pickle=False)).values() if a.ndim and a.dtype.kind == "i")

    with subprocess.Popen([sys.executable, "-c", code, path], cwd=Path(__file__).parent) as child:
        try:
            while not (path.exists() and steps_stored() > 20):
                assert child.poll() is None
                time.sleep(0.02)
        finally:
            child.kill()
    options = {"optimizer": optax.adam(1e-4), "steps": steps_stored() + 20}
    assert_same(run(**options, checkpoint=path), run(**options))


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"params": START | {"spare": 0.0}}, "parameter tree"),
        ({"optimizer": optax.sgd(0.1)}, "optimiser tree"),
        ({"params": {"n": 1.41, "d": 0.1}}, "first stack"),
        ({"build": lambda p: coating(p, 10.0)}, "first stack or wave"),
        ({"objective": lambda s, p: s.transmittance}, "first objective value"),
        ({"bounds": (0, 2)}, "bounds"),
        ({"tol": 1e-8}, "tol"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, options, difference):
    path = tmp_path / "run.npz"
    run(checkpoint=path, steps=0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in its {difference}"):
        run(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, steps=0)
    good, stored = path.read_bytes(), dict(np.load(path))
    writers = [
        lambda: path.write_text("my notes"),
        lambda: path.write_bytes(good[:-50]),
        lambda: path.write_bytes(good[:200] + bytes(40) + good[240:]),
        lambda: np.savez(path, heights=np.ones(3)),
        lambda: np.savez(path, **stored | {"version": 3}),
        lambda: np.savez(path, **stored | {"state/0": np.array([{}])}),  # it would need pickle
    ]
    for write in writers:
        write()
        before = path.read_bytes()
        with pytest.raises(ValueError, match="cannot be read as a checkpoint"):
            run(checkpoint=path)
        assert path.read_bytes() == before


def test_two_runs_cannot_share_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(_loop.Loop, "advance", lambda _: run(checkpoint=tmp_path / "run.npz"))
    with pytest.raises(ValueError, match="Another run is using"):
        run(checkpoint=tmp_path / "run.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def test_a_run_that_stopped_early_goes_on_once_the_cause_is_mended(tmp_path):
    with pytest.warns(UserWarning, match="Stopped early"):
        run(optimizer=optax.sgd(lambda step: jnp.where(step < 2, 0.1, jnp.nan)), checkpoint=tmp_path / "run.npz")
    mended = {"optimizer": optax.sgd(lambda step: 0.1)}
    assert_same(run(**mended, checkpoint=tmp_path / "run.npz"), run(**mended))


def test_a_checkpoint_outlives_a_renamed_class_and_another_optax(tmp_path):
    path, (old, new) = tmp_path / "run.npz", (collections.namedtuple(name, "n d") for name in ("Old", "New"))
    build = lambda params: coating(params._asdict())
    run(build, params=old(**START), checkpoint=path, steps=2)
    assert_same(run(build, params=new(**START), checkpoint=path), run(build, params=new(**START)))
    np.savez(path, **dict(np.load(path)) | {"optax": "0.1", "optimizer/3": np.zeros(7)})
    with pytest.warns(UserWarning, match="goes on from its last point"):
        assert len(run(build, params=new(**START), checkpoint=path, steps=7).history["value"]) == 8


def test_optimizers_that_need_more_work_or_are_refused_with_the_reason():
    inner = optax.chain(optax.contrib.normalize(), optax.sgd(1e-3))
    assert run(optimizer=optax.contrib.sam(optax.sgd(0.1), inner, opaque_mode=True)).value < 0.9 * airy(**START)
    for optimizer in (optax.contrib.sophia(1e-3), optax.lookahead(optax.adam(1e-3), 2, 0.5)):
        with pytest.raises(ValueError, match="optimizer needs more than"):
            run(optimizer=optimizer)


# Fits

ANGLES = np.linspace(0, 70, 8)


def fit(data, params, build=coating, **options):
    residuals = lambda solutions, params: jnp.array([solution.reflectance for solution in solutions]) - data
    return design.fit(lambda p: [build(p, angle) for angle in ANGLES], residuals, params, progress=False, **options)


@pytest.mark.parametrize("bounds", [None, (0, 3)])
def test_a_fit_agrees_with_curve_fit_on_the_closed_form(bounds):
    data = airy(2.0, 0.12, ANGLES) + 1e-4 * np.random.default_rng(0).standard_normal(8)
    best, covariance = curve_fit(lambda angles, d, n: airy(n, d, angles), ANGLES, data, [0.11, 1.9])
    result = fit(data, {"n": 1.9, "d": 0.11}, bounds=bounds)
    assert [result.params["d"], result.params["n"]] == pytest.approx(best, abs=1e-7)
    assert result.covariance == pytest.approx(covariance, rel=1e-3)  # curve_fit's Jacobian is by differences
    assert result.standard_errors["n"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)


def test_a_fit_recovers_a_complex_index_with_a_parameter_held():
    bounds = {"n": 0, "d": 0.12}, {"n": 3, "d": 0.12}
    result = fit(airy(2 + 0.1j, 0.12, ANGLES), {"n": 1.9 + 0.05j, "d": 0.12}, bounds=bounds, absolute_sigma=True)
    assert complex(result.params["n"]) == pytest.approx(2 + 0.1j, abs=1e-7)
    assert result.standard_errors["d"] == 0 and result.standard_errors["n"].imag == result.covariance[2, 2] ** 0.5 > 0


def test_what_the_data_cannot_tell_has_an_infinite_error():
    build = lambda p, angle: coating({"n": p["n"], "d": p["a"] + p["b"]}, angle)
    with pytest.warns(UserWarning, match=r"do not determine the error of params\['a'\], params\['b'\], params\['c'\],"):
        result = fit(airy(2.0, 0.12, ANGLES) + 1e-5, {"n": 1.9, "a": 0.05, "b": 0.06, "c": 1.0}, build)
    assert result.standard_errors["a"] == np.inf and 0 < result.standard_errors["n"] < 1e-3


def test_a_fit_refuses_missing_and_too_few_data():
    with pytest.raises(ValueError, match="Residual 3 "):
        fit(np.where(np.arange(8) == 3, np.nan, 0.1), START)
    with pytest.raises(ValueError, match="1 residual"):
        design.fit(coating, reflectance, START, progress=False)


# A ridged wall


def wall(params):
    return qp.Stack(1.0, [K], [qp.Surface(0.0, [(1, 0), (2, 0)], cos=params)], backing="rigid"), qp.PlaneWave()


@pytest.mark.parametrize(
    ("order", "start", "message"),
    [
        ((1, 0), 0.0, "starts on a stationary point"),
        ((2, 0), 1e-3, r"reflected order \(2, 0\), which is closed.*lengthen the period"),
        ((0, 1), 1e-3, r"\(0, 1\), which nothing couples to"),
    ],
)
def test_a_design_that_cannot_move_says_why(order, start, message):
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=message):
        warnings.simplefilter("error", UserWarning)
        run(wall, design.maximize_order(order), np.full(2, start), tol=1e-3)


@pytest.mark.long
def test_200_steps_compile_only_to_refine_and_keep_memory_flat(monkeypatch, tmp_path):
    compiled_plans._plans.cache_clear()
    compilations, records, advance = [], [], _progress.Progress.advance
    listener = lambda event, *_, **__: compilations.append(1) if event.endswith("backend_compile_duration") else None
    jax.monitoring.register_event_duration_secs_listener(listener)

    def record(progress, *args, **options):
        advance(progress, *args, **options)
        records.append((len(compilations), len(jax.live_arrays()), psutil.Process().memory_info().rss))

    monkeypatch.setattr(_progress.Progress, "advance", record)
    objective = lambda solution, p: solution.reflected.efficiency((0, 0)) + 300 * (p[1] - 0.04) ** 2
    options = {"build": wall, "objective": objective, "params": np.full(2, 1e-3), "tol": 1e-3}
    options |= {"optimizer": optax.adam(0.003), "target": 0.0}
    result = run(**options, steps=200)

    history, (compiled, arrays, memory) = result.history, np.array(records).T
    refined = 1 + np.flatnonzero(np.diff(history["modes"]))
    assert 1 <= len(refined) <= 2 and refined[-1] < 90 and history["error_estimate"].max() <= 1e-3
    assert {*refined} <= {*(1 + np.flatnonzero(np.diff(compiled)))} <= {1, *refined}  # the first compiles the update
    assert arrays[150:].max() <= arrays[100:150].max() and memory[-1] - memory[100] < 20e6
    assert result.solution.resolution.modes == history["modes"][-1] and result.error_estimate < 1e-3
    assert result.value == pytest.approx(history["value"].min(), abs=1e-4) and result.value < 0.1 * history["value"][0]

    # A run that stops just after a refinement takes up the same resolution again.
    run(**options, steps=refined[-1], checkpoint=tmp_path / "run.npz")
    resumed = run(**options, steps=refined[-1] + 3, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.history["value"], history["value"][: refined[-1] + 4])


@pytest.mark.long
def test_tolerances_go_from_coarse_to_fine_and_a_checkpoint_keeps_the_stage(tmp_path):
    compiled_plans._plans.cache_clear()
    objective = design.match({(0, 0): 0.5})
    options = {"params": np.array([0.02, 0.0]), "optimizer": optax.adam(1e-3), "tol": [1e-3, 1e-7]}
    result = run(wall, objective, **options, steps=[3, 3])
    modes, estimates = result.history["modes"], result.history["error_estimate"]
    assert modes[:4].max() < modes[4:].min() and estimates[4:].max() <= 1e-7 and result.error_estimate <= 1e-7
    assert result.value == pytest.approx(result.history["value"][-1], abs=1e-7)
    run(wall, objective, **options, steps=[3, 1], checkpoint=tmp_path / "run.npz")
    assert_same(run(wall, objective, **options, steps=6, checkpoint=tmp_path / "run.npz"), result)


@pytest.mark.parametrize("error", [RuntimeError("broken"), ValueError("broken"), MemoryError("broken")])
def test_whatever_goes_wrong_in_a_step_the_best_point_is_returned_and_saved(error, monkeypatch, tmp_path):
    calls, pull_back = iter(range(3)), _evaluate.pull_back

    def fails_later(*args):
        if next(calls, None) is None:
            raise error
        return pull_back(*args)

    monkeypatch.setattr(_evaluate, "pull_back", fails_later)
    with pytest.warns(UserWarning, match="Stopped early.*broken"):
        result = run(checkpoint=tmp_path / "run.npz")
    assert len(result.history["value"]) == 3 and result.value == pytest.approx(result.history["value"].min())
    monkeypatch.undo()
    assert_same(run(checkpoint=tmp_path / "run.npz"), run())


def test_a_design_stops_once_its_gains_are_below_what_the_tolerance_resolves():
    options = {"optimizer": optax.lbfgs(), "steps": 60, "bounds": (0.01, 2), "tol": 1e-3}
    loose, told = run(**options), run(**options, target=1e-24)
    assert "below what `tol` can resolve" in loose.message and loose.value < 1e-7
    assert len(loose.history["value"]) < len(told.history["value"]) and told.value < 1e-20


def test_a_loose_tolerance_does_not_cut_a_design_short():
    assert run(optimizer=optax.adam(5e-3), steps=200, bounds=(0.01, 2), tol=0.1).value < 1e-4


def test_a_design_has_a_budget_of_evaluations(monkeypatch):
    monkeypatch.setattr("qpjax.design._loop._EVALUATIONS", 0.2)
    with pytest.warns(UserWarning, match="solves a step"):
        assert len(run(steps=10).history["value"]) == 5


def test_a_design_says_which_polarisations_it_reads():
    build = lambda d: (
        qp.Stack.optical(1.0, 0.8, [1, 1.4, 1.5], [qp.Surface.flat(0.0), qp.Surface.flat(-d)]),
        qp.PlaneWave(polar_deg=50, polarization="s"),
    )
    psi = lambda d: float(qp.solve(*build(d)).psi_deg)
    result = run(build, lambda solution, _: solution.psi_deg, 0.1, steps=0)
    assert result.history["gradient_norm"][0] == pytest.approx(abs(psi(0.1 + 1e-6) - psi(0.1 - 1e-6)) / 2e-6, rel=1e-6)
    with pytest.raises(ValueError, match='polarizations="both"'):
        run(build, lambda solution, _: solution.psi_deg, 0.1, polarizations="own")


def test_the_least_feature_has_a_gradient_as_a_circle_moves():
    def load(x):
        rod = qp.Inclusion(0, 6.0, circle=jnp.array([0.5, 0.4 + x, 0.45 + x]))
        return _limits._height(
            design.min_feature(0.095), qp.Stack(1.0, [4.0], [qp.Surface.flat(-1.0)], None, "rigid", inclusions=[rod])
        )

    assert jax.grad(load)(0.0) == pytest.approx(float(load(1e-7) - load(-1e-7)) / 2e-7, rel=1e-5) and load(0.0) > 0
