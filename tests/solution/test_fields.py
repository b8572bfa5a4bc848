"""Fields in space: against closed forms on flat stacks, and against identities on curved ones."""

import pickle

import jax
import numpy as np
import pytest

import qpjax as qp
from qpjax._accuracy.policy import policy_for
from qpjax._sections.points import Quantity
from qpjax._sections.smooth.field import error
from qpjax._solution import fields

K = 2 * np.pi / 0.8
FLAT = qp.Surface.flat(0.0)
WAVY = qp.Surface(z=0.0, orders=[(1, 0), (0, 1)], cos=[0.1, 0.1], sin=[0.0, 0.0])
LATERAL = np.random.default_rng(0).uniform(-3, 3, (20, 2))
ROUNDING = 1e-12
TOL = 1e-3


def above(face, gap=0.0, lateral=LATERAL):
    return np.column_stack([lateral, face.height(*lateral.T) + gap])


def plane_wave(vector, points):
    return np.exp(1j * points @ np.array(vector))


def glass(index=1.5, **wave):
    return qp.solve(qp.Stack(1.0, [K, index * K], [FLAT]), qp.PlaneWave(**wave))


def optical_glass(polarization, index=1.5, **wave):
    return qp.solve(qp.Stack.optical(1.0, 0.8, [1, index], [FLAT]), qp.PlaneWave(polarization=polarization, **wave))


def test_intensity_on_flat_glass():
    points = [[0.3, 0.1, z] for z in (-7.3, -0.2, 0, 0.2)]
    expected = [0.64, 0.64, 0.64, 1.44]
    np.testing.assert_allclose(abs(glass().field(points)) ** 2, expected, atol=ROUNDING)
    np.testing.assert_allclose((abs(optical_glass("s").field(points)) ** 2).sum(axis=-1), expected, atol=ROUNDING)


@pytest.mark.parametrize(("index", "polar"), [(1.5, 0.6), (1.5, 1.57), (0.5, 0.9), (0.06 + 4.152j, 0.3)])
def test_fresnel_fields_of_light(index, polar):
    azimuth, jones = 0.4, np.array([0.6, 0.8j])
    solution = optical_glass(jones, index, polar_rad=polar, azimuth_rad=azimuth)
    lateral, s = (
        K * np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)]),
        [-np.sin(azimuth), np.cos(azimuth), 0],
    )
    top, bottom = K * np.cos(polar), K * np.sqrt(index**2 - np.sin(polar) ** 2 + 0j)
    r = np.array([(top - bottom / weight) / (top + bottom / weight) for weight in (1, index**2)])
    points = np.column_stack([LATERAL, np.linspace(-1, 1, len(LATERAL)) ** 5 * 9])
    waves = [(-top, 1, jones, 1), (top, 1, r * jones, 1), (-bottom, index, (1 + r) * jones / [1, index], -1)]
    electric = magnetic = gradient = 0
    for beta, n, (along_s, along_p), side in waves:
        vector, inside = np.append(lateral, beta), side * points[:, 2:] > 0
        amplitude = along_s * np.array(s) + along_p * np.cross(s, vector) / (n * K)
        field = plane_wave(vector, points * inside)[:, None] * inside * amplitude
        electric, magnetic = electric + field, magnetic + np.cross(vector / K, field)
        gradient = gradient + 1j * field[..., None] * vector
    np.testing.assert_allclose(solution.field(points), electric, atol=ROUNDING)
    np.testing.assert_allclose(solution.magnetic_field(points), magnetic, atol=ROUNDING)
    np.testing.assert_allclose(solution.field_gradient(points), gradient, atol=100 * ROUNDING)


@pytest.mark.parametrize("inner", [K / 2, 12.0, 27 + 22j], ids=["grazing", "clear", "opaque"])
def test_thick_slab_on_a_wall(inner):
    stack = qp.Stack(1.0, [K, inner], [FLAT, qp.Surface.flat(-50.0)], backing="soft")
    solution = qp.solve(stack, qp.PlaneWave(polar_deg=30))
    z = np.array([0, -0.01, -20, -49.99, -50, -50.01, -1e6])
    depth, beta = np.maximum(z + 50, 0), np.sqrt(inner**2 - K**2 / 4 + 0j)
    if beta == 0:
        profile = depth / 50
    else:
        profile = np.exp(1j * beta * (50 - depth)) * np.expm1(2j * beta * depth) / np.expm1(100j * beta)
    expected = (1 + solution.reflected.amplitude((0, 0))) * profile
    np.testing.assert_allclose(solution.field(np.outer(z, [0, 0, 1])), expected, atol=1e-10)


def test_batch_axes_come_first():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves)[None], glass(1.5), glass(2.0), glass(2.5))
    points = np.random.default_rng(1).normal(size=(5, 2, 3))
    fields = batch.field(points)
    assert fields.shape == (1, 3, 5, 2)
    np.testing.assert_allclose(fields[0, 1], glass(2.0).field(points), atol=ROUNDING)


def test_shapes_of_points():
    solution = glass()
    assert solution.field((0, 0, 1)).shape == ()
    assert solution.field(np.zeros((0, 3))).shape == (0,)
    assert solution.field(np.ones((2, 1, 3), np.float32)).dtype == complex


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([0.0, 1.0], "last axis"),
        (1.0, "last axis"),
        (np.zeros((3, 5)), r"shape \(3, 5\)"),
        ([[0, 0, 0], [0, np.nan, 0]], r"finite.*index \[1\]"),
        ([0, 0, np.inf], "finite"),
        ([0, 0, 1j], "must be real"),
        ([[0, 0, 0], [0, 0]], "regular array"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(ValueError, match=message):
        glass().field(points)


def test_fields_that_do_not_exist():
    with pytest.raises(ValueError, match="no magnetic field"):
        glass().magnetic_field([0, 0, 0])
    with pytest.raises(ValueError, match="for_polarization"):
        optical_glass("s").for_polarization("unpolarized").field([0, 0, 0])
    with pytest.raises(ValueError, match=r"`field_gradient` needs.*interior=True"):
        qp.solve(qp.Stack(1.0, [K, K], [FLAT]), qp.PlaneWave(), interior=False).field_gradient([0, 0, 0])


# The curved stacks are at a Wood anomaly: at wavelength 1 the four first orders graze in the top layer.
# Each call asks for more than 32 points, so that all share one compilation.
ACROSS = np.stack([above(WAVY), above(WAVY, -1e-8)])


@pytest.fixture(scope="module")
def sound():
    problem = qp.Stack(1.0, [2 * np.pi, 3 * np.pi], [WAVY]), qp.PlaneWave()
    solution = qp.solve(*problem, qp.choose_resolution(*problem, tol=TOL))
    # As after solve(tol=TOL / 30), but from a first resolution so coarse that it must refine.
    return refining(solution, TOL / 30)


def refining(solution, tol, memory_limit=np.inf):
    return solution._replace(_tol=np.float64(tol), _memory_limit=np.float64(memory_limit))


def finer(solution):
    """Return the refinement, after it has met the tolerance on the face itself."""
    problem = solution._stack, solution.reflected._wave
    refinement = fields._FieldRefinement(policy_for(float(solution._tol)), [problem], solution.resolution)
    judged = lambda one: refinement.judged(fields.interior_at(one._plan, problem), None, Quantity(False, False))
    refinement.meet(lambda one: (None, judged(one)))
    return refinement


@pytest.fixture(scope="module")
def light(sound):
    stack, wave = qp.Stack.optical(1.0, 1.0, [1, 1.5], [WAVY]), qp.PlaneWave(polarization=(1, 0.5j))
    return qp.solve(stack, wave, finer(sound).resolution)


@pytest.mark.parametrize("kind", ["sound", "light"])
@pytest.mark.parametrize("side", [1, -1])
def test_cuts_agree_and_have_no_step_up_to_the_face(kind, side, request):
    solution = request.getfixturevalue(kind)
    line = above(WAVY, 0, np.array([[0.3, 0.4]])) + side * np.outer(np.linspace(1e-9, 0.55, 111), [0, 0, 1])
    first, second = (
        np.asarray(solution.field(line + np.outer([0, 0.2, 0.7], axis)[:, None])) for axis in np.eye(3)[:2]
    )
    np.testing.assert_allclose(first[0], second[0], atol=ROUNDING)
    # The line crosses all three zones. A step between two would show threefold in a fourth difference.
    assert abs(np.diff(first[0], 4, axis=0)).max() < 3 * TOL


@pytest.mark.parametrize("kind", ["sound", "light"])
def test_far_field_is_the_sum_of_the_open_orders(kind, request):
    solution = request.getfixturevalue(kind)
    points = np.stack([above(FLAT, z, 1e3 * LATERAL) for z in (4.0, 1e4 + 0.3)])
    incident = 1 if kind == "sound" else np.array([-0.5j, 1, 0]) / np.hypot(1, 0.5)
    expected = np.multiply.outer(plane_wave([0, 0, -2 * np.pi], points), incident)
    assert len(solution.reflected.orders) == 5
    for order in solution.reflected.orders:
        wave = plane_wave(2 * np.pi * np.array([*order, order == (0, 0)]), points)
        expected = expected + np.multiply.outer(wave, solution.reflected.amplitude(order))
    np.testing.assert_allclose(solution.field(points), expected, atol=TOL)


def test_tangential_e_and_normal_d_are_continuous(light):
    over, under = np.asarray(light.field(ACROSS))
    normal = np.column_stack([0.2 * np.pi * np.sin(2 * np.pi * LATERAL), np.ones(len(LATERAL))])
    assert abs(np.cross(normal, over - under)).max() < 3 * TOL
    assert abs((normal * (over - 1.5**2 * under)).sum(axis=1)).max() < 3 * TOL
    assert abs(over - under).max() > 0.1


def test_reverse_mode_agrees_with_differences_in_every_zone(sound):
    points = np.concatenate([above(WAVY, gap, LATERAL[:2]) for gap in (1e-3, 0.05, 0.6, -1e-3, -0.05, -0.6)])
    gradient = jax.jit(jax.grad(lambda points: sound.field(points).real.sum()))(points)
    step = 1e-6 * np.eye(3)[:, None]
    ahead, behind = np.asarray(sound.field(np.stack([points + step, points - step]))).real
    np.testing.assert_allclose(gradient, (ahead - behind).T / 2e-6, atol=1e-7)


def test_a_pickled_solution_still_refines(sound):
    copy = pickle.loads(pickle.dumps(sound))
    assert finer(copy).resolution.modes > sound.resolution.modes
    np.testing.assert_array_equal(copy.field(ACROSS), sound.field(ACROSS))


def test_only_near_points_need_a_finer_solve_and_it_must_fit(sound):
    strict = refining(sound, 1e-10, 1e3)
    far = ACROSS + np.array([0, 0, 5])
    np.testing.assert_array_equal(strict.field(far), sound.field(far))
    with pytest.raises(qp.AccuracyError, match=r"tol=1e-10.*memory_limit is 1e-06 GB.*solution.resolution"):
        strict.field(ACROSS)


def test_a_bound_that_is_too_high_off_the_face_causes_no_finer_solve(sound, monkeypatch):
    points = np.stack([above(WAVY, 0.25), above(WAVY, -0.25)])
    sound = qp.solve(sound._stack, qp.PlaneWave(), finer(sound).resolution)
    expected, bound = sound.field(points), error._errors
    # As on a steep face, the bound passes the allowance, though the last ring adds little at the points.
    monkeypatch.setattr(error, "_errors", lambda *args: tuple(1e5 * part for part in bound(*args)))
    np.testing.assert_array_equal(refining(sound, 1e-5, 1e3).field(points), expected)
    with pytest.raises(qp.AccuracyError, match="finer solve"):
        refining(sound, 1e-12, 1e3).field(points)
