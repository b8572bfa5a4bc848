"""Bases of surfaces, arrays of orders, and thin elements."""

import jax
import numpy as np
import pytest
from scipy.special import jv

import qpjax as qp
from qpjax import design
from qpjax.design._thin_element import ThinElement

SQUARE, HEXAGONAL = np.eye(2), np.array([[1, 0], [0.5, 0.75**0.5]])


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


MIRROR_X, MIRROR_Y = np.diag([-1, 1]), np.diag([1, -1])


@pytest.mark.parametrize(
    ("symmetry", "lattice", "kept", "broken", "size"),
    [
        (None, SQUARE, [], turn(180), 48),
        ("mirror_x", SQUARE, [MIRROR_X], MIRROR_Y, 27),
        ("mirror_y", SQUARE, [MIRROR_Y], MIRROR_X, 27),
        ("mirror_xy", SQUARE, [MIRROR_X, MIRROR_Y], turn(90), 15),
        ("diagonal", SQUARE, [np.eye(2)[::-1]], turn(180), 27),
        ("twofold", SQUARE, [turn(180)], MIRROR_X, 24),
        ("fourfold", SQUARE, [turn(90)], MIRROR_X, 12),
        ("square", SQUARE, [turn(90), MIRROR_X], turn(45), 9),
        ("threefold", HEXAGONAL, [turn(120)], turn(60), 12),
        ("sixfold", HEXAGONAL, [turn(60)], MIRROR_X, 6),
        ("hexagonal", HEXAGONAL, [turn(60), MIRROR_X], turn(30), 5),
    ],
)
def test_a_basis_is_orthonormal_and_has_just_its_symmetry(symmetry, lattice, kept, broken, size):
    basis, points = design.SurfaceBasis(3, 0.1, symmetry=symmetry), np.random.default_rng(0).random((20, 2))
    variables, along = basis.random(seed=1, rms=0.3), np.arange(8) / 8
    surface = basis.surface(variables)
    height = lambda operation: surface.height(*(points @ operation @ np.linalg.inv(lattice)).T)
    for operation in kept:
        assert height(operation) == pytest.approx(height(np.eye(2)))
    assert height(broken) != pytest.approx(height(np.eye(2)), abs=1e-3) and basis.size == size
    reliefs = np.array([basis.surface(one).height(along[:, None], along).ravel() for one in np.eye(size)])
    assert reliefs @ reliefs.T / 64 == pytest.approx(0.01 * np.eye(size))
    assert surface.height(along[:, None], along).std() == pytest.approx(0.3)
    assert basis.variables(surface) == pytest.approx(variables)


def test_a_basis_with_decay_gives_each_variable_one_slope_and_takes_any_surface():
    basis = design.SurfaceBasis((3, 0), 0.1, decay=1)
    slopes = jax.jacobian(lambda variables: basis.surface(variables).sin * np.arange(1, 4))(np.zeros(6))
    assert slopes.max(axis=1) == pytest.approx(np.full(3, 0.1 * 2**0.5))
    nearest = basis.surface(basis.variables(qp.Surface(1.0, [(-2, 0), (5, 0)], [0.1, 0.2], [0.3, 0.4])))
    assert [nearest.cos[1], nearest.sin[1], abs(nearest.cos).sum()] == pytest.approx([0.1, -0.3, 0.1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: design.SurfaceBasis(2, 0.1, symmetry="round"), "Use one of"),
        (lambda: design.SurfaceBasis((2, 0), 0.1, symmetry="square"), "No surface"),
        (lambda: design.SurfaceBasis(2, 0.1).surface(np.ones(3)), "has 24"),
        (lambda: design.thin_element_start(ridges, lambda s, _: s.reflectance, [np.ones(2)]), "no `reflectance`"),
        (lambda: design.thin_element_start(ridges, design.maximize_order((1, 0)), []), "at least one"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def ridges(terms, period=12.0, side="above"):
    surface = qp.Surface(0.0, [(1, 0), (2, 0)], sin=terms)
    return qp.Stack(period, [2 * np.pi, 3 * np.pi], [surface]), qp.PlaneWave(polar_deg=3, side=side)


@pytest.mark.parametrize("side", ["above", "below"])
def test_a_thin_element_is_near_the_solution_for_a_gentle_blaze(side):
    problem, orders = ridges([0.12, 0.04], side=side), np.stack(np.mgrid[-3:4, 0:2], axis=-1)
    solution, thin = qp.solve(*problem, tol=1e-4), ThinElement(*problem)
    for name, total in [("reflected", solution.reflectance), ("transmitted", solution.transmittance)]:
        waves = getattr(solution, name)
        shares = waves.efficiencies(orders)
        assert getattr(thin, name).efficiencies(orders) == pytest.approx(np.asarray(shares / total), abs=1e-2)
        assert shares[4, 0] == waves.efficiency((1, 0)) and waves.efficiencies().sum() == pytest.approx(total)
        assert waves.amplitudes(orders)[2, 0] == waves.amplitude((-1, 0))
    assert abs(thin.reflected.efficiency((1, 0)) - thin.reflected.efficiency((-1, 0))) > 0.05

    beams = np.asarray(solution.transmitted.efficiencies([(0, 0), (1, 0)]))
    objective = design.beam_array([(0, 0), (1, 0)], "transmitted", ratios=beams)
    assert objective(solution, None) == pytest.approx(-beams.sum())


def test_a_thin_element_start_finds_the_maximum_of_a_bessel_function_within_its_limits():
    objective, starts = design.maximize_order((1, 0), "transmitted"), [np.array([3.0, 0]), np.array([0.1, 0])]
    options = {"bounds": (np.array([0.05, 0]), np.array([9, 0])), "progress": False}  # a flat face is stationary
    rate = np.diff(np.sqrt((np.array([2, 3]) * np.pi) ** 2 - (2 * np.pi * np.sin(np.radians(3))) ** 2))[0]
    free = design.thin_element_start(ridges, objective, starts, **options)
    assert jv(0, rate * free[0]) == pytest.approx(jv(2, rate * free[0]), abs=1e-4) and rate * free[0] < 2
    limited = design.thin_element_start(ridges, objective, starts, limits=[design.max_depth(0.8)], **options)
    assert 0.36 < limited[0] < 0.4
