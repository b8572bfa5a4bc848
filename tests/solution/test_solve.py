"""The choice of a resolution, and what `solve` refuses."""

import pickle
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import glass, wavy

import qpjax as qp
from qpjax._accuracy import memory
from qpjax._accuracy.policy import policy_for
from qpjax._sections.smooth.scales import settings_of

FLAT = glass(False, [qp.Surface.flat(0.0)])


def planned(stack, wave, tol=1e-4):
    """Return a resolution without the trial solve."""
    return policy_for(tol).planned([(stack, wave)])


def layers(count):
    return glass(False, [wavy(z=-j) for j in range(count)], indices=[1 + j % 2 / 2 for j in range(count + 1)])


@pytest.mark.parametrize("light", [False, True])
def test_a_huge_cell_is_refused_with_its_size(light):
    with pytest.raises(qp.AccuracyError, match=r"[\d,]+ unknowns and .* GB.*No tolerance would fit"):
        qp.solve(*glass(light, [wavy(20.0)], wavelength=0.5, period=500))


def test_the_memory_limit_says_what_would_fit():
    with pytest.raises(qp.AccuracyError, match=r"tol=1e-0\d would fit"):
        qp.choose_resolution(*layers(1), tol=1e-11, memory_limit=1.5e8)
    with pytest.raises(qp.AccuracyError, match="With interior=False it would fit"):
        qp.solve(*layers(300), memory_limit=1e9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"tol": 0}, ValueError, "positive"),
        ({"tol": np.nan}, ValueError, "positive"),
        ({"tol": np.inf}, ValueError, "finite"),
        ({"tol": 1e-15}, qp.AccuracyError, "64-bit"),
        ({"memory_limit": -1}, ValueError, "positive"),
        ({"resolution": 1e-6}, ValueError, "tol="),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        qp.solve(*FLAT, **arguments)


def test_a_resolution_serves_only_its_own_kind():
    resolution = qp.choose_resolution(*FLAT)
    with pytest.raises(ValueError, match="other `orders` on interface 0"):
        qp.solve(*layers(1), resolution)
    with pytest.raises(ValueError, match="chosen for 1 interface"):
        qp.solve(*layers(2), resolution)
    with pytest.raises(ValueError, match="cannot share"):
        qp.choose_resolution([FLAT[0], layers(1)[0]], FLAT[1])
    with pytest.raises(ValueError, match="one wave for each stack"):
        qp.choose_resolution([FLAT[0]] * 2, [FLAT[1]] * 3)


def test_traced_input_needs_a_resolution_and_concrete_input_does_not():
    with pytest.raises(ValueError, match="choose_resolution"):
        jax.jit(qp.solve)(*FLAT)
    assert jax.jit(lambda x: x * qp.solve(*FLAT).reflectance)(2.0) == pytest.approx(0.08)


def test_impossible_traced_input_gives_nan():
    def build(x):
        return glass(
            False,
            [qp.Surface.flat(0.0), qp.Surface.flat(x[0])],
            indices=(1 + 1j * x[1], 2 + 1j * x[2], 1),
            polar_rad=x[3],
        )

    def reflectance(x):
        solution = qp.solve(*build(x), resolution)
        return solution.reflectance, (solution.valid, solution.error_estimate, solution.reflected.efficiency((3, 0)))

    good = np.array([-1.0, 0, 0, 0])
    resolution = qp.choose_resolution(*build(good))
    run = jax.jit(jax.value_and_grad(reflectance, has_aux=True))
    assert run(good)[0][1][0]
    for change in ([2, 0, 0, 0], [np.nan, 0, 0, 0], [0, 0.1, 0, 0], [0, 0, -0.1, 0], [0, 0, 0, 2]):
        (value, (valid, *rest)), gradient = run(good + change)
        assert not valid
        assert jnp.isnan(jnp.array([value, *rest, gradient[0]])).all()


def test_without_the_interior_there_is_no_absorptance():
    solution = qp.solve(*FLAT, interior=False)
    assert solution.reflectance == pytest.approx(0.04)
    assert solution.flux_error < 1e-12
    with pytest.raises(ValueError, match="interior=True"):
        _ = solution.absorptance
    with pytest.raises(ValueError, match="pair of Python integers"):
        solution.reflected.amplitude((0.5, 0))


def test_similar_problems_share_a_few_resolutions():
    rng = np.random.default_rng(0)
    problems = [glass(False, [wavy(0.1 * a)], wavelength=0.8 * b) for a, b in rng.uniform(0.97, 1.03, (30, 2))]
    resolutions = {planned(*problem, tol=1e-6) for problem in problems}
    assert len(resolutions) <= 4
    first = resolutions.pop()
    assert first.refined().modes > first.modes
    assert pickle.loads(pickle.dumps(first)) == first


@pytest.mark.parametrize("index", [0.2 + 3.4j, 1.5 + 15j, 300 + 300j])
def test_refining_never_leaves_a_metal_too_clear_for_its_stencil(index):
    """A finer grid shortens the stencil, within which the G of an opaque layer must die."""
    resolution = planned(*glass(True, [wavy()], indices=(1, index)), tol=1e-2)
    for digits in range(2, 10):
        settings, resolution = settings_of(resolution._plan.runs[0]), resolution.refined()
        phase = index * 2 * np.pi / 0.8 / (settings.counts[0] * settings.subdivision)
        assert phase.imag * settings.opaque_cut > digits * np.log(10) if settings.opaque[1] else abs(phase) < 2.4


def test_a_loop_over_a_spectrum_needs_few_resolutions():
    ridges = [qp.shapes.sinusoid(0.05)]
    assert len({planned(*glass(False, ridges, w, polar_deg=10)) for w in np.linspace(0.4, 1.6, 50)}) <= 2


def test_a_long_call_says_what_it_does_unless_told_not_to(capsys, monkeypatch):
    problem, quick = glass(False, [wavy(1.0)], period=20), qp.solve(*FLAT)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("qpjax._solution.solve.solution_at", lambda *_: quick)
    qp.solve(*problem, tol=1e-4, progress=False)
    assert capsys.readouterr() == ("", "")
    qp.solve(*problem, tol=1e-4)
    assert re.fullmatch(r"qpjax: compiling and solving with [\d,]+ unknowns; about \d+ s\n", capsys.readouterr().err)


def test_running_out_of_memory_is_an_accuracy_error(monkeypatch):
    monkeypatch.setattr("qpjax._solution.solve.solution_at", lambda *_: jnp.ones(2**46).block_until_ready())
    with pytest.raises(qp.AccuracyError, match="ran out of memory"):
        qp.solve(*FLAT)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_control_group_above_the_process_counts(tmp_path, line, folder, limit, used):
    (tmp_path / "groups").write_text(f"9:pids:/other\n{line}\n")
    for group, most in (("job", "5000"), ("job/step", "max" if not folder else str(2**62))):
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / limit).write_text(most + "\n")
        (tmp_path / folder / group / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    assert memory.control_group_bytes(tmp_path / "groups", tmp_path) == 4000


@pytest.mark.parametrize(
    "given", [{"SLURM_MEM_PER_NODE": "64"}, {"SLURM_MEM_PER_CPU": "16", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_the_limit_of_a_slurm_job_counts(monkeypatch, given):
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(qp.AccuracyError, match="memory_limit"):
        qp.solve(*layers(1))


def test_the_program_does_not_grow_with_the_layers_and_memory_is_as_predicted():
    def lowered(count):
        problem = layers(count)
        resolution = planned(*problem)
        program = jax.jit(lambda *problem: qp.solve(*problem, resolution, interior=False)).lower(*problem)
        return program, policy_for(1e-4, interior=False).bytes_for(resolution._plan)

    (few, few_bytes), (many, many_bytes) = lowered(100), lowered(200)
    assert many.as_text().count("\n") < 1.02 * few.as_text().count("\n")
    assert many.compile().memory_analysis().temp_size_in_bytes < many_bytes < 1.3 * few_bytes


def test_a_stale_resolution_raises_or_is_not_valid():
    build = lambda h, w: glass(True, [qp.shapes.sinusoid(h)], wavelength=w, polar_deg=20, polarization="p")
    resolution = qp.choose_resolution(*build(0.05, 1.55))
    with pytest.raises(qp.AccuracyError, match="At this resolution .* no digit"):
        qp.solve(*build(0.5, 0.4), resolution)
    estimate = float(qp.solve(*build(0.15, 1.0), resolution).error_estimate)
    assert 1e-6 < estimate < 1e-2 and qp.solve(*build(0.15, 1.0), resolution, tol=2 * estimate).valid
    with pytest.raises(qp.AccuracyError, match="At this resolution .* above tol"):
        qp.solve(*build(0.15, 1.0), resolution, tol=estimate / 2)

    traced = jax.jit(lambda h, w: qp.solve(*build(h, w), resolution).reflectance)
    assert np.isnan(traced(0.5, 0.4)) and np.isfinite(traced(0.15, 1.0))


def test_a_traced_solve_that_misses_an_explicit_tolerance_is_not_valid():
    resolution = qp.choose_resolution(*FLAT)
    valid = lambda tol: jax.jit(lambda problem: qp.solve(*problem, resolution, tol=tol).valid)(FLAT)
    assert valid(1e-10) and not valid(1e-16)


def test_a_compiled_resolution_that_is_good_enough_is_used_again():
    problem = lambda wavelength: glass(False, [wavy(0.07)], wavelength=wavelength, indices=(1, 1.4))
    fine = qp.choose_resolution(*problem(0.8), tol=1e-4)
    assert qp.solve(*problem(0.9), tol=1e-3).resolution._plan == fine._plan
    assert policy_for(1e-3).reused([problem(0.3)]) is None and policy_for(1e-9).reused([problem(0.8)]) is None


def test_a_limit_on_the_address_space_counts_as_memory():
    code = """import resource, psutil
from qpjax._accuracy.memory import address_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
print(address_bytes())"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(1e9, rel=0.1)
