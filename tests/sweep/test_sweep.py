"""Sweeps. Flat stacks serve wherever they can, because they compile in seconds."""

import csv
import importlib
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import qpjax as qp
from qpjax._accuracy.policy import policy_for
from qpjax._solution.assemble import solution_at
from qpjax._sweep import planner, workers
from qpjax._sweep.axes import as_axes
from qpjax._sweep.jobs import build_all

AXES = {"wavelength": np.linspace(0.6, 1.0, 5), "polar_deg": [0, 30, 50]}
sweep = partial(qp.sweep, progress=False)


def film(wavelength=0.8, polar_deg=0.0, index=2 + 0.5j, polarization="s", substrate=1.0):
    faces = [qp.Surface.flat(0.0), qp.Surface.flat(-0.1)]
    stack = qp.Stack.optical(1.0, wavelength, [1.0, index, substrate], faces)
    return stack, qp.PlaneWave(polar_deg=polar_deg, polarization=polarization)


def ridges(wavelength=0.8, polar_deg=10.0, depth=0.01, period=1.0):
    stack = qp.Stack(period, 2 * np.pi / wavelength * np.array([1, 1.5]), [qp.shapes.sinusoid(depth)])
    return stack, qp.PlaneWave(polar_deg=polar_deg)


class Inline(Executor):
    """Runs each task at once and keeps its resolution. `before(count)` may raise in the task's place."""

    def __init__(self, before=lambda count: None):
        self.resolutions, self.before = [], before

    def submit(self, task):
        self.resolutions.append(task.args[2])
        future = Future()
        try:
            self.before(len(self.resolutions))
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def reference():
    return sweep(film, AXES)


def run_script(code, *arguments, **environment):
    start = "import sys, jax; jax.config.update('jax_enable_x64', True); from test_sweep import *\n"
    environment = os.environ | environment | {"PYTHONPATH": str(Path(__file__).parent)}
    return subprocess.run([sys.executable, "-c", start + code, *arguments], env=environment, timeout=600).returncode


def test_a_grid_equals_single_solves(reference):
    assert reference.reflectance.dims == ("wavelength", "polar_deg") and reference.reflectance.shape == (5, 3)
    for i, j in np.ndindex(5, 3):
        solution, point = (
            qp.solve(*film(AXES["wavelength"][i], AXES["polar_deg"][j])),
            reference.isel(wavelength=i, polar_deg=j),
        )
        for name in ("reflectance", "transmittance", "absorptance", "error_estimate", "psi_deg", "delta_deg"):
            np.testing.assert_allclose(point[name], getattr(solution, name), atol=1e-12)
        order = point.sel(order_m=0, order_n=0)
        amplitude = order.transmitted_amplitude_real + 1j * order.transmitted_amplitude_imag
        np.testing.assert_allclose(amplitude, solution.transmitted.amplitude((0, 0)), atol=1e-13)
    known = reference.isel(wavelength=2, polar_deg=0)
    assert [known.reflectance, known.transmittance] == pytest.approx([0.259068, 0.327711], abs=1e-6)


def test_new_values_compile_nothing(reference, caplog):
    sweep(film, {"polarization": ["p", "unpolarized"]})
    with jax.log_compiles():
        sweep(film, {"index": [1.2, 3, 2 + 1j], "polarization": ["p", "unpolarized"]})
    assert "Compiling" not in caplog.text


def test_polarizations_share_a_solve():
    executor, kinds = Inline(), ["s", "p", "unpolarized", (1, 1j)]
    data = sweep(film, {"polarization": kinds, "polar_deg": [20, 60]}, executor=executor)
    assert len(executor.resolutions) == 2
    expected = [qp.solve(*film(polar_deg=60, polarization=kind)).reflectance for kind in ("s", "p")]
    np.testing.assert_allclose(data.reflectance.sel(polar_deg=60), [*expected, *[np.mean(expected)] * 2], atol=1e-13)
    assert data.reflected_amplitude_real.sel(polarization="unpolarized").isnull().all()


def test_neighbours_are_solved_together_and_a_failed_batch_costs_no_point():
    def first_fails(count):
        if count == 1:
            raise MemoryError

    executor, angles = Inline(first_fails), np.linspace(0, 20, 64)
    data = sweep(ridges, {"polar_deg": angles}, tol=1e-2, executor=executor)
    assert len(executor.resolutions) == 32 + 2  # batches of two, then the first one's points alone
    expected = [qp.solve(*ridges(polar_deg=angle), executor.resolutions[0]).reflectance for angle in angles]
    np.testing.assert_allclose(data.reflectance, expected, atol=1e-4)  # they start GMRES elsewhere


def test_a_lossy_substrate_has_a_transmittance_but_no_efficiencies():
    data = sweep(film, {"substrate": [1.5, 1.5 + 0.1j]}).sel(order_m=0, order_n=0)
    assert data.transmitted_efficiency.isnull().values.tolist() == [False, True]
    assert (data.transmittance > 0.1).all()


def test_orders_that_open_along_the_sweep_and_a_point_too_large_to_solve():
    executor = Inline()
    with pytest.warns(RuntimeWarning, match="1 of 3 points failed"):
        data = sweep(ridges, {"wavelength": [0.8, 1e-5, 1.3]}, tol=1e-2, executor=executor, memory_limit=1e9)
    assert data.failed.values.tolist() == [False, True, False] and "AccuracyError" in data.failure.values[1]
    assert executor.resolutions[0] == executor.resolutions[1]
    by_modes = {resolution.modes: resolution for resolution in executor.resolutions}
    for wavelength in (0.8, 1.3):
        point = data.sel(wavelength=wavelength, order_n=0)
        solution = qp.solve(*ridges(wavelength), by_modes[int(point.modes)])
        for m in point.order_m.values.tolist():
            order = point.sel(order_m=m)
            assert abs(float(order.reflected_efficiency) - solution.reflected.efficiency((m, 0))) < 1e-13
            amplitude = complex(order.transmitted_amplitude_real, order.transmitted_amplitude_imag)
            is_open = (m, 0) in solution.transmitted.orders
            assert np.isfinite(amplitude) == is_open
            assert not is_open or abs(amplitude - solution.transmitted.amplitude((m, 0))) < 1e-13
    assert (data.reflected_efficiency.sel(order_m=-1, order_n=0) > 0).values.tolist() == [True, False, False]


def test_each_solve_starts_from_its_neighbour(monkeypatch):
    solutions = []
    monkeypatch.setattr(workers, "solution_at", lambda *given: solutions.append(solution_at(*given)) or solutions[-1])
    data = sweep(ridges, {"depth": [0.1, 0.10001]}, tol=1e-2)
    cold = qp.solve(*ridges(depth=0.10001), solutions[1].resolution)
    assert solutions[1]._steps < cold._steps / 2
    assert float(data.reflectance[1]) == pytest.approx(float(cold.reflectance), abs=1e-3)


class Scripted(Executor):
    """Solves nothing. It gives each task the error estimate `estimate(polar angle, resolution)`."""

    def __init__(self, estimate):
        self.estimate, self.calls = estimate, []

    def submit(self, task):
        problems, _, resolution, *_ = task.args
        angles = [round(float(np.degrees(wave.polar_rad))) for _, wave in problems]
        self.calls += [(angle, resolution) for angle in angles]
        sides, future = dict.fromkeys(["reflected", "transmitted"], {"orders": [], "is_lossy": False}), Future()
        future.set_result([[{"error_estimate": self.estimate(angle, resolution)} | sides] for angle in angles])
        return future


def test_only_the_points_that_miss_are_refined_and_they_go_together():
    first = {0: 1e-5, 1: 2e-4, 2: 5e-3, 3: 1e-5}
    executor = Scripted(lambda angle, resolution: first[angle] if resolution._plan.digits == 4 else 1e-6)
    data = sweep(ridges, {"polar_deg": list(first)}, tol=1e-4, executor=executor)
    assert [angle for angle, _ in executor.calls] == [0, 1, 2, 3, 1, 2]
    assert len({resolution for _, resolution in executor.calls}) == 2
    assert data.error_estimate.values.tolist() == [1e-5, 1e-6, 1e-6, 1e-5]


@pytest.mark.parametrize("stuck", [1e-2, np.inf, np.nan])
def test_a_point_that_never_converges_fails_alone(stuck):
    executor = Scripted(lambda angle, resolution: stuck if angle == 1 else 1e-5)
    with pytest.warns(RuntimeWarning, match="AccuracyError"):
        data = sweep(ridges, {"polar_deg": [1, 70]}, tol=1e-4, executor=executor, memory_limit=4e9)
    assert data.failed.values.tolist() == [True, False] and np.isnan(data.error_estimate[0])


def test_like_points_share_a_resolution_unless_their_sizes_are_far_apart():
    def resolutions(wavelengths):
        jobs = build_all(ridges, as_axes({"wavelength": wavelengths}), 1e-4).jobs
        groups = planner.Planner(policy_for(1e-4), pytest.fail).first(jobs)
        return [next(group.refinement.resolution for group in groups if job in group.jobs) for job in jobs]

    assert len(set(resolutions(np.linspace(0.5, 1.5, 21)))) == 1
    small, large = resolutions([0.8, 0.002])
    assert small == resolutions([0.8])[0] != large


def test_a_point_that_fails_from_a_shared_start_is_tried_from_its_own():
    jobs = build_all(ridges, as_axes({"polar_deg": [0, 9]}), 1e-4).jobs
    plans = planner.Planner(policy_for(1e-4), pytest.fail)
    (group,) = plans.first(jobs)
    for _ in range(3):
        (group,) = plans.next(group, {jobs[1]: 1.0})
    assert group.refinement.problems == [jobs[1].problem] and not group.refinement.estimates


def test_failed_points_have_reasons_and_cost_no_other(reference):
    def third_breaks(count):
        if count == 3:
            raise MemoryError("out of\0 memory")

    with pytest.warns(RuntimeWarning, match="2 of 4 points failed"):
        data = sweep(film, {"polar_deg": [0, 95, 30, 50]}, executor=Inline(third_breaks))
    assert data.failed.values.tolist() == [False, True, False, True]
    assert data.failure.values[1].startswith("ValueError: The polar angle is 95")
    assert data.failure.values[3] == "MemoryError: out of  memory"
    np.testing.assert_allclose(data.reflectance[[0, 2]], reference.reflectance[2, :2], atol=1e-14)
    assert data.reflected_efficiency[[1, 3]].isnull().all()


def test_a_sweep_in_which_every_point_fails_still_saves(tmp_path):
    with pytest.warns(RuntimeWarning, match="must return"):
        data = sweep(lambda x: None, {"x": [1, 2]})
    for name in ("a.nc", "a.csv"):
        qp.save_sweep(tmp_path / name, data)
    assert xr.load_dataset(tmp_path / "a.nc").failed.all()


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ([0, 10], {}, "Map names to values"),
        ({"polar_deg": []}, {}, "is empty"),
        ({"polar_deg": 10}, {}, "Give a list"),
        ({"polarization": "sp"}, {}, "Give a list"),
        ({"angle": [1]}, {}, "unexpected keyword argument 'angle'"),
        ({"layer": [1]}, {}, "Rename the axis"),
        ({"polar_deg": range(10**12)}, {}, "limit of 100,000"),
        ({"polar_deg": range(1000), "index": range(1000)}, {}, "limit of 100,000"),
        ({}, {"tol": -1}, "positive"),
        ({}, {"executor": 4}, "concurrent.futures"),
        ({}, {"checkpoint": "."}, "folder"),
    ],
)
def test_bad_arguments_are_refused(axes, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(film, axes, **options)


def test_a_pool_that_forks_is_refused():
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        sweep(film, {}, executor=pool)


def test_every_kind_of_axis_survives_netcdf_and_text_stays_text_in_csv(tmp_path):
    def build(index, flag, name, thing):
        return film(index=index, polar_deg=95 if flag and name == "µ, a" else 0)

    names = ["=1+1", "007", "µ, a"]
    axes = {"index": [1.5, 2 + 0.5j], "flag": [False, True], "name": names, "thing": [object()]}
    with pytest.warns(RuntimeWarning):
        data = sweep(build, axes)
    data.to_netcdf(tmp_path / "plain.nc")
    qp.save_sweep(tmp_path / "saved.nc", data)
    for name in ("plain.nc", "saved.nc"):
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), data)

    qp.save_sweep(tmp_path / "table.csv", data)
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows[:3]] == ["'=1+1", "'007", "µ, a"] and len(rows) == 12
    for name, column in (("reflectance", data.reflectance), ("absorptance[1]", data.absorptance.sel(layer=1))):
        np.testing.assert_array_equal([float(row[name] or "nan") for row in rows], column.values.ravel())
    assert rows[6]["index"] == "'2+0.5j" and rows[5]["failure"].startswith("ValueError")
    assert float(rows[6]["reflected_efficiency[0 0]"]) == pytest.approx(0.259068, abs=1e-6)
    with pytest.raises(ValueError, match=r"\.nc or \.csv"):
        qp.save_sweep(tmp_path / "table.xlsx", data)


def test_a_dict_labels_an_axis_and_no_axes_give_one_point():
    labelled = sweep(film, {"index": {"glass": 1.5, "absorber": 2 + 0.5j}})
    assert labelled.reflectance.sel(index="absorber") == sweep(film, {}).reflectance


def test_progress_goes_to_stderr(capsys):
    qp.sweep(film, AXES)
    output = capsys.readouterr()
    assert output.out == "" and "15/15" in output.err


def test_a_killed_sweep_on_two_devices_resumes_to_the_same_result(tmp_path, reference):
    code = """
from qpjax._io.stored import sweep_checkpoint as checkpoint
from qpjax._sweep import workers
devices, add, solve = set(), checkpoint.SweepCheckpoint.add, workers.solution_at
def noting(*arguments):
    solution = solve(*arguments)
    devices.update(solution.valid.devices())
    return solution
def dying(self, readings):
    add(self, readings)
    if len(self.records) >= 6 and len(devices) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
workers.solution_at, checkpoint.SweepCheckpoint.add, checkpoint._PATIENCE = noting, dying, 0
sweep(film, AXES, checkpoint=sys.argv[1])
"""
    path = tmp_path / "checkpoint"
    assert run_script(code, path, JAX_NUM_CPU_DEVICES="2") == -signal.SIGKILL
    kept, executor = len(path.read_text().splitlines()) - 1, Inline()
    xr.testing.assert_allclose(sweep(film, AXES, checkpoint=path, executor=executor), reference, atol=1e-14)
    assert kept >= 6 and len(executor.resolutions) == 15 - kept


def test_an_interrupt_keeps_the_finished_points_and_failed_ones_are_tried_again(tmp_path, reference):
    def trouble(count):
        if count in (2, 5):
            raise OSError if count == 2 else KeyboardInterrupt

    path, again, last = tmp_path / "checkpoint", Inline(), Inline()
    with pytest.raises(KeyboardInterrupt):
        sweep(film, AXES, checkpoint=path, executor=Inline(trouble))
    for executor in (again, last):
        xr.testing.assert_identical(sweep(film, AXES, checkpoint=path, executor=executor), reference)
    assert (len(again.resolutions), len(last.resolutions)) == (12, 0)


def test_another_sweeps_checkpoint_is_refused_and_left_intact(tmp_path):
    path, axes = tmp_path / "checkpoint", {"polar_deg": [0, 30]}
    sweep(film, axes, checkpoint=path)
    good = path.read_bytes()
    assert json.loads(good.splitlines()[0])["version"] == 1
    for contents, build, other_axes, tol, message in [
        (good, film, {"polar_deg": [0, 31]}, 1e-6, "another sweep.*axes"),
        (good, film, axes, 1e-7, "another sweep.*tol"),
        (good, partial(film, index=2), axes, 1e-6, "another stack or wave"),
        (good, partial(film, polarization="p"), axes, 1e-6, "another stack or wave"),
        (good[:-9], film, axes, 1e-6, "damaged"),
        (good.replace(b'"version":1', b'"version":2'), film, axes, 1e-6, "version 2"),
        (b"\x80 my thesis", film, axes, 1e-6, "not the checkpoint"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            sweep(build, other_axes, tol=tol, checkpoint=path)
        assert path.read_bytes() == contents


def test_threads_and_spawned_processes_give_the_same_result(reference):
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))):
        with pool:
            data = sweep(lambda **point: film(**point), AXES, executor=pool)
        xr.testing.assert_allclose(data, reference, atol=1e-14)


def test_an_executor_that_has_stopped_loses_no_result():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.warns(RuntimeWarning, match="shutdown"):
        assert sweep(film, {}, executor=pool).failed


def test_a_dask_cluster_survives_a_worker_killed_midway(tmp_path, reference):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    class Killer(distributed.WorkerPlugin):
        """Kills the first worker that starts a third task."""

        def setup(self, worker):
            self.started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 3 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        client.register_plugin(Killer())
        data = sweep(film, AXES, executor=client)
        assert marker.exists()
        assert (
            not client.submit(lambda: importlib.import_module("jax").config.jax_enable_x64).result()
            or "JAX_ENABLE_X64" in os.environ
        )
    xr.testing.assert_allclose(data, reference, atol=1e-14)


def test_a_cluster_with_no_workers_says_so(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        cluster.get_client() as client,
        warnings.catch_warnings(action="error", category=UserWarning),
        pytest.raises(UserWarning, match="no workers"),
    ):
        sweep(film, {}, executor=client)


def test_a_checkpoint_has_one_owner_and_a_full_disk_costs_no_point(tmp_path, monkeypatch, reference):
    path = tmp_path / "checkpoint"

    def interfere(count):
        with pytest.raises(ValueError, match="Another run"):
            sweep(film, AXES, checkpoint=path)
        monkeypatch.setattr(os, "fsync", lambda _: open("/", "w"))  # noqa: SIM115

    with pytest.warns(UserWarning, match="could not be written"):
        data = sweep(film, AXES, checkpoint=path, executor=Inline(interfere))
    xr.testing.assert_identical(data, reference)
    assert os.listdir(tmp_path) == ["checkpoint"]
