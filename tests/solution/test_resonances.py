"""Poles of the scattering matrix."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
import random_poles
from problems import K, approx, central_difference
from random_poles import Case, Glass, compared
from scipy.optimize import curve_fit

import qpjax as qp
from qpjax._accuracy.policy import policy_for
from qpjax._numerics.poles import approach
from qpjax._solution.resonances import search
from qpjax._solution.resonances.follow import cluster_near
from qpjax._solver.modelling import model_of

FLAT = qp.Surface.flat


@pytest.mark.parametrize(
    ("index", "thickness", "band"), [(3.5, 0.5, (0.5, 2)), (1.5, 1, (0.3, 1.7)), (2, 12, (0.81, 1.49))]
)
@pytest.mark.parametrize("light", [False, True])
def test_a_slab_has_its_fabry_perot_poles_and_no_other(index, thickness, band, light):
    faces = [FLAT(0), FLAT(-thickness)]
    stack = qp.Stack.optical(1, 0.8, [1, index, 1], faces) if light else qp.Stack(1, K * np.array([1, index, 1]), faces)
    poles = (np.pi * np.arange(200) - 1j * np.log((index + 1) / (index - 1))) / (K * index * thickness)
    poles = poles[(band[0] < poles.real) & (poles.real < band[1]) & (poles.real >= -4 * poles.imag)]
    found = qp.resonances(stack, qp.PlaneWave(), band, tol=1e-9)
    np.testing.assert_allclose([pole.frequency_ratio for pole in found], poles, atol=1e-9)
    assert found[0].q == approx(poles[0].real / (-2 * poles[0].imag))


def found_in(case, tol=1e-6):
    """Return the poles of a flat stack, which must be the roots of its characteristic matrix."""
    found = qp.resonances(*case.problem(), case.band, tol=tol)
    assert compared(found, case.roots(), case.band, tol).holds
    return found


@pytest.mark.parametrize("family", random_poles.FAMILIES, ids=lambda family: family.__name__)
def test_random_stacks_have_the_roots_of_their_characteristic_matrix(family):
    trial = random_poles.trial(family, 1)
    assert trial.holds and trial.poles


@pytest.mark.parametrize(("polar_deg", "count"), [(2, 2), (0.1, 2), (0.01, 2), (0.006, 2), (0.002, 2), (0, 1)])
def test_s_and_p_are_told_apart_until_they_are_one(polar_deg, count):
    assert len(found_in(Case([1, 3.5, 1.5], [0.5], polar_deg, (1, 1.3)))) == count


def test_a_thick_etalon_has_every_pole():
    found = qp.resonances(*Case([1, 3.5, 1.5], [300], 0, (0, 0)).problem(), (0.9751, 1.0251))
    poles = (np.arange(2048, 2153) * np.pi + 0.5j * np.log(2 / 9)) / (7 * np.pi * 300)
    np.testing.assert_allclose([pole.frequency_ratio for pole in found], poles, atol=1e-12)
    with pytest.raises(qp.AccuracyError, match="fringes"):
        qp.resonances(*Case([1, 3.5, 1.5], [3e6], 0, (0, 0)).problem(), (0.9, 1.1))


def test_a_mode_behind_thick_metal_is_found():
    metal = 0.05 + 6j
    assert len(found_in(Case([1, metal, 1.5, metal, 1], [0.4, 1, 0.4], 20, (0.8, 1.1)))) == 2


@pytest.mark.parametrize("polar_deg", [2.0, 0.05])
def test_each_of_two_close_poles_is_followed_with_its_own_derivatives(polar_deg):
    slab = lambda polar_deg: Case([1, 3.5, 1.5], [0.5], polar_deg, (1, 1.3))
    resolution, step = qp.choose_resolution(*slab(0).problem()), polar_deg / 100
    before, here, after = (slab(polar_deg + change).roots() for change in (-step, 0, step))
    for guess, slope in zip(here, (after - before) / (2 * step), strict=True):
        follow = lambda angle, guess=guess: qp.follow_resonance(*slab(angle).problem(), guess, resolution)
        pole, change = jax.jvp(follow, (polar_deg,), (1.0,))
        assert abs(pole.frequency_ratio - guess) <= pole.error_estimate < 1e-12
        assert change.frequency_ratio == approx(slope, rel=1e-5)


def test_a_followed_pole_has_a_second_derivative():
    slab = lambda d: (qp.Stack(1, K * np.array([1, 3, 1]), [FLAT(0), FLAT(-d)]), qp.PlaneWave())
    pole, resolution = (3 * np.pi - 1j * np.log(2)) / (3 * K * 0.4), qp.choose_resolution(*slab(0.4))
    frequency = lambda d: qp.follow_resonance(*slab(d), 1.0, resolution).frequency_ratio.real
    assert jax.jit(jax.jacfwd(jax.jacfwd(frequency)))(0.4) == approx(2 * pole.real / 0.4**2, rel=1e-5)


GLASS = Glass((1.5, 0.5), (0.3, 10.0))


def test_a_crystal_follows_its_materials():
    """Along the normal, light sees each index of a crystal whose axis lies in the plane."""
    other = Glass((3.0, 0.5), (0.2, 10.0))
    crystal = qp.Anisotropic.uniaxial(GLASS.material(), other.material(), [1, 1, 0])
    stack = qp.Stack.optical(0.1, 1.0, [1, crystal, 1.2], [FLAT(0), FLAT(-1.5)])
    roots = np.concatenate([Case([1, glass, 1.2], [1.5], 0, (0.8, 1.2)).roots() for glass in (GLASS, other)])
    trial = compared(qp.resonances(stack, qp.PlaneWave(polarization="s"), (0.8, 1.2)), roots, (0.8, 1.2), 1e-6)
    assert trial.holds and trial.poles > 3


def test_a_rod_follows_its_material():
    rod, ratio = qp.Inclusion(0, GLASS.material(), circle=(0.3, 0.3, 0.1)), np.complex128(1.2 - 0.1j)
    stack = qp.Stack.optical(0.6, 1.0, [1, 1.5], [FLAT(0)], inclusions=[rod])
    wave = qp.PlaneWave(polarization="s")
    plan = policy_for(1e-2).planned([(stack, wave)])._plan
    model = jax.jit(lambda: model_of(stack, wave, plan, ratio=ratio))()
    assert model.inclusion_densities == approx([GLASS.square(ratio) * ratio**2], rel=1e-12)
    assert (model.inclusion_wavenumbers / model.wavenumbers[0]) ** 2 == approx([GLASS.square(ratio)], rel=1e-12)


def test_a_material_must_be_a_formula_that_covers_the_band(tmp_path):
    film = lambda material: (qp.Stack.optical(0.1, 1.0, [1, material, 1], [FLAT(0), FLAT(-0.7)]), wave)
    wave, formula = qp.PlaneWave(polarization="s"), "DATA:\n- type: formula 5\n  range: 0.99 1.1\n  coefficients: 2\n"
    (tmp_path / "table.csv").write_text("wavelength (um),n\n0.5,2.1\n2,2\n", encoding="utf-8")
    (tmp_path / "mixed.yml").write_text(f"{formula}- type: tabulated k\n  data: |\n    0.5 0.1\n    2 0\n", "utf-8")
    table, mixed = (qp.Material.from_file(tmp_path / name) for name in ("table.csv", "mixed.yml"))
    resolution = qp.choose_resolution(*film(table))
    with pytest.raises(ValueError, match="layer 1 has a table of n. Use a file with a formula"):
        qp.resonances(*film(table), (0.9, 1.1))
    with pytest.raises(ValueError, match="has a table of k.*lossless"):
        qp.follow_resonance(*film(mixed), 1.0, resolution)
    with pytest.raises(ValueError, match="outside the range"):
        qp.resonances(*film(mixed.lossless()), (0.95, 1.1))
    assert qp.follow_resonance(*film(2.0), 1.0, resolution).frequency_ratio.real == approx(3 / 2.8)
    assert not qp.follow_resonance(*film(mixed.lossless()), 1.0, resolution).valid  # that pole is out of range


def test_searches_in_threads_leave_the_warning_filters_alone(monkeypatch):
    case = Case([1, 3.5, 1.5], [0.5], 20, (0.7, 1.3))
    alone, filters = found_in(case), list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(warnings, "catch_warnings", lambda *_, **__: pytest.fail("It is not safe in a thread."))
        lists = list(pool.map(lambda _: qp.resonances(*case.problem(), case.band), range(2)))
    assert warnings.filters == filters and all(repr(found) == repr(alone) for found in lists)


def guide(depth=0.02, polar_deg=5.0, ratio=1.0):
    """Return a grating on a guide, at a ratio of the frequency and the same Bloch vector."""
    stack = qp.Stack(0.5, ratio * K * np.array([1, 2, 1.45]), [qp.shapes.sinusoid(depth), FLAT(-0.15)])
    return stack, qp.PlaneWave(polar_rad=jax.numpy.arcsin(jax.numpy.sin(polar_deg * np.pi / 180) / ratio))


@pytest.fixture(scope="module")
def poles():
    return qp.resonances(*guide(), (0.8, 1.1), least_q=10)


def test_a_guided_modes_pole_is_that_of_its_fitted_line(poles):
    assert len(poles) == 2 and all(pole.error_estimate <= 1e-6 for pole in poles)
    pole, resolution = complex(poles[0].frequency_ratio), qp.choose_resolution(*guide())
    x = np.linspace(-3, 3, 15)
    line = [qp.solve(*guide(ratio=pole.real - pole.imag * one), resolution).reflectance for one in x]
    fano = lambda x, centre, width, *terms: np.polyval(terms, x) / ((x - centre) ** 2 + width**2)
    centre, width = curve_fit(fano, x, line, [0, 1, 0, 0, 0, 0, 1])[0][:2]
    assert abs(centre) < 1e-3 and abs(width) == approx(1, abs=1e-3)


def test_q_grows_as_the_inverse_square_of_the_angle_up_to_a_bound_state():
    (bright,) = qp.resonances(*guide(polar_deg=0), (0.9, 1.0), least_q=10)
    resolution = qp.choose_resolution(*guide())
    dark = max(qp.resonances(*guide(polar_deg=0.02), (0.9, 1.0), least_q=10), key=lambda pole: pole.q)
    q = [qp.follow_resonance(*guide(polar_deg=angle), dark.frequency_ratio, resolution).q for angle in (0.02, 0.01)]
    assert q[0] == approx(dark.q, rel=1e-2) and q[1] / q[0] == approx(4, rel=3e-2) and q[0] > 50 * bright.q


@pytest.mark.long
def test_a_shallow_grating_has_its_q_of_a_billion(poles):
    """To first order in the depth, Q goes as its inverse square. The default tolerance alone would not show it."""
    (shallow,) = qp.resonances(*guide(0.02 / 1200), (0.9, 1.0), least_q=10)
    assert shallow.q == approx(1200**2 * poles[0].q, rel=0.1) and shallow.error_estimate < -shallow.frequency_ratio.imag


@pytest.mark.long
def test_a_design_refines_until_the_pole_and_its_q_are_resolved(monkeypatch):
    build = lambda params: guide(0.003 * (1 + params))
    objective = qp.design.match_resonance(build, 0.945, q=4e4)
    monkeypatch.setattr(jax.lax, "while_loop", refusing_searches(jax.lax.while_loop))
    result = qp.design.run(build, objective, 0.0, optimizer=optax.sgd(0.1), steps=1, tol=1e-2, progress=False)
    pole = qp.follow_resonance(*build(result.params), 0.945, result.solution.resolution)
    assert result.value < result.history["value"][0] and pole.error_estimate < -0.01 * pole.frequency_ratio.imag
    slope = central_difference(lambda x: objective(result.solution, x), 0.0, 1.0, 1e-2)
    assert result.history["gradient_norm"][0] == approx(abs(slope), rel=1e-3)


def refusing_searches(while_loop):
    """Return a loop that may be traced for the approach to a pole only once, to see that the objective has one."""
    allowed = iter([True])

    def loop(condition, body, state):
        assert "approach" not in getattr(body, "__qualname__", "") or next(allowed, False)
        return while_loop(condition, body, state)

    return loop


@pytest.mark.long
def test_a_followed_pole_has_the_derivatives_of_its_differences(poles):
    resolution, x = qp.choose_resolution(*guide()), np.array([0.02, 5.0])

    def parts(x):
        pole = qp.follow_resonance(*guide(*x), poles[0].frequency_ratio.real + 1e-3, resolution).frequency_ratio
        return pole.real + 10 * pole.imag

    expected = [central_difference(parts, x, *pair) for pair in zip(np.eye(2), (1e-4, 1e-2))]
    assert jax.jit(jax.grad(parts))(x) == approx(np.array(expected), rel=1e-4)


def test_where_there_is_no_pole_none_is_given():
    problem = qp.Stack(1, [K, 1.5 * K], [FLAT(0)]), qp.PlaneWave(polar_deg=30)
    assert qp.resonances(*problem, (0.2, 3)) == []
    assert not qp.follow_resonance(*problem, 1.0, qp.choose_resolution(*problem)).valid
    with pytest.raises(ValueError, match="two ratios"):
        qp.resonances(*problem, (2, 1))


def test_nothing_is_solved_at_a_frequency_that_is_not_a_number():
    asked = []

    def function(z):
        asked.append(z)
        return np.array([np.nan if len(asked) == 2 else 1 / z]), 1.0, 1e-9

    assert np.isnan(approach(function, np.array([1.0, 1.1, 1.2j]), False)[0]) and len(asked) == 2
    assert np.isnan(approach(function, np.full(3, np.nan + 0j), False)[0]) and len(asked) == 2


def test_a_guess_that_is_not_confirmed_is_an_error(monkeypatch):
    monkeypatch.setattr(search, "cluster_near", lambda probe, guess, *rest: cluster_near(probe, guess * np.nan, *rest))
    with pytest.raises(qp.AccuracyError, match="does not converge near the ratio 1.1"):
        qp.resonances(*Case([1, 3.5, 1.5], [0.5], 20, (0, 0)).problem(), (1.1, 1.2))
