"""Pixels, polygons, tapers and shapes that overlap, on Fourier modes."""

import jax
import numpy as np
import pytest
from problems import amplitudes, approx, central_difference, layer_of

import qpjax as qp
from qpjax._numerics.spectra import fft_orders
from qpjax._sections.survey import Scope
from qpjax._solver.modelling import model_of
from qpjax._solver.plan import plan_for

FLAT = qp.Surface.flat
OBLIQUE = qp.PlaneWave(polar_deg=25, azimuth_deg=30, polarization="p")


def spectra(stack, counts=(9, 7), height=0.0):
    """Return the Fourier coefficients of k^2 and of its inverse that the solver takes, with no solve."""
    plan = plan_for([(stack, OBLIQUE)], 3e-2, Scope(), False, np.inf)

    def of(stack):
        section = model_of(stack, OBLIQUE, plan).sections[0]
        return section.drawings[0].spectra(section.cell, counts, section.settings.outlines[0], height)

    found, is_whole = jax.jit(of)(stack)
    assert is_whole and plan.lattice.basis == ((1, 0), (0, 1))
    return np.asarray(found) / abs(np.asarray(found)[:, :1, :1])


def box(index, x, y, width, length):
    corners = np.array([[0, 0], [width, 0], [width, length], [0, length]]) + (x, y)
    return qp.Pillar(1, index, points=corners * 0.1)


def test_outlines_that_overlap_touch_and_wrap_are_the_pixels_that_they_cover():
    """The boxes lie on a grid, so their edges coincide in every way. One is longer than the cell."""
    rng = np.random.default_rng(0)
    boxes = [
        (2.0, -1, 1, 8, 1),
        *((rng.choice([1.0, 2.0, 3.0]), *rng.integers(-6, 6, 2), *rng.integers(1, 5, 2)) for _ in range(6)),
    ]
    indices = np.ones((6, 5))
    for index, x, y, width, length in boxes:
        indices[np.ix_(np.arange(x, x + width) % 6, np.arange(y, y + length) % 5)] = index
    assert spectra(layer_of(*(box(*one) for one in boxes))) == approx(
        spectra(layer_of(qp.Pattern(1, 3.0, (indices - 1) / 2))), abs=1e-6
    )


def test_tapered_ellipses_that_cross_are_what_sampling_gives():
    shapes = [(2.0, 0.1, 0.1, 0.4, 0.1, 25), (3.0, 0.2, 0.0, 0.15, 0.2, -40)]
    stack = layer_of(*(qp.Pillar(1, n, ellipse=rest, angle_deg=angle, taper=0.8) for n, *rest, angle in shapes))
    x, y = np.meshgrid(*((np.arange(600) + 0.5) / 600 * side for side in (0.6, 0.5)), indexing="ij")
    indices = np.ones_like(x)
    for index, cx, cy, a, b, angle in shapes:
        for m, n in fft_orders((3, 3)).reshape(-1, 2):
            own = (x + 0.6 * m - cx + 1j * (y + 0.5 * n - cy)) * np.exp(-1j * np.radians(angle)) / 0.9
            indices[(own.real / a) ** 2 + (own.imag / b) ** 2 < 1] = index
    assert spectra(stack, height=0.5) == approx(spectra(layer_of(qp.Pattern(1, 3.0, (indices - 1) / 2))), abs=1e-3)


@pytest.mark.long
def test_stripes_agree_with_the_same_ridges_on_panels():
    stripes = qp.solve(layer_of(qp.Pattern(1, 2.2 + 0.1j, [0, 1, 1, 0, 0]), period=1.0), OBLIQUE, tol=1e-3)
    rod = qp.Inclusion(1, 2.2 + 0.1j, points=[[0.2, 0], [0.6, 0], [0.6, 0.2], [0.2, 0.2]])
    ridges = qp.solve(layer_of(rod, period=1.0), OBLIQUE, tol=1e-4)
    for order in ridges.transmitted.orders:
        assert stripes.transmitted.amplitude(order) == approx(
            ridges.transmitted.amplitude(order), abs=float(stripes.error_estimate)
        )
    assert stripes.absorptance == approx(ridges.absorptance, abs=1e-3)
    points = np.array(
        [[0.4, 0.1, 0.1], [0.8, 0.3, 0.05], [0.21, 0, 0.1], [0.19, 0, 0.1], [0.5, 0, 0.3], [1.3, 0, -0.05]]
    )
    stripes = qp.solve(stripes._stack, OBLIQUE, stripes.resolution)
    assert stripes.field(points) == approx(ridges.field(points), abs=2e-2)
    assert stripes.magnetic_field(points) == approx(ridges.magnetic_field(points), abs=2e-2)


FILL = np.kron(
    [[0, 0, 0, 0, 0], [0, 1, 1, 1, 0], [0, 1, 1, 1, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0]], [[1.0]]
)


@pytest.fixture(scope="module")
def pixels():
    return qp.solve(layer_of(qp.Pattern(1, 2.0, FILL)), OBLIQUE)


def test_the_two_bases_agree(pixels):
    pillar = qp.solve(layer_of(qp.Pillar(1, 2.0, rectangle=(0.2, 0.25, 0.2, 0.3))), OBLIQUE)
    assert amplitudes(pixels) == approx(amplitudes(pillar), abs=float(pixels.error_estimate))
    assert pixels.error_estimate < 1e-2 and pixels.flux_error < 1e-4


def test_grey_is_the_index_between(pixels):
    film = qp.solve(layer_of(indices=(1, 1.3, 1.5)), OBLIQUE)
    grey = qp.solve(layer_of(qp.Pattern(1, 2.0, 0.3 + 0 * FILL)), OBLIQUE, pixels.resolution)
    assert grey.reflected.jones((0, 0)) == approx(film.reflected.jones((0, 0)), abs=1e-4)


def test_the_gradient_by_every_pixel_and_by_the_angle_at_the_normal(pixels):
    def result(x):
        stack = layer_of(qp.Pattern(1, x[0], x[3:].reshape(FILL.shape)), height=x[1])
        solution = qp.solve(stack, qp.PlaneWave(polar_rad=x[2], azimuth_deg=30, polarization="p"), pixels.resolution)
        return solution.transmitted.amplitude((0, 0)).sum().real

    rng = np.random.default_rng(0)
    start = np.append([2.0, 0.2, 0.0], rng.uniform(0.1, 0.9, FILL.size))
    gradient = jax.jit(jax.grad(result))(start)
    for direction in rng.normal(size=(2, len(start))):
        assert gradient @ direction == approx(central_difference(result, start, direction, 1e-4), rel=2e-3)


@pytest.mark.long
def test_sloping_walls_against_finite_elements():
    pillar = qp.Pillar(1, 3.48, circle=(0, 0, 0.25), taper=0.7)
    stack = qp.Stack.optical(0.8, 1.55, [1, 1, 1.45], [FLAT(0.5), FLAT(0)], inclusions=[pillar])
    solution = qp.solve(stack, qp.PlaneWave(polarization="p", side="below"))
    assert solution.reflectance == approx(0.887955, abs=float(2 * solution.error_estimate))


def staircase():
    """Return a tilted ellipse of silicon, on pixels that are a fortieth of a wavelength."""
    x, y = (np.indices((30, 25)) - np.array([14.5, 12])[:, None, None]) / 50
    return layer_of(qp.Pattern(1, 3.0, 1.0 * (((x + y) / 0.33) ** 2 + ((x - y) / 0.2) ** 2 < 1)))


def test_a_staircase_is_within_its_estimate_long_before_its_pixels_are_resolved():
    """The value is from 9,000 modes."""
    solution = qp.solve(staircase(), OBLIQUE, tol=5e-2)
    assert solution.resolution.modes < 1500
    wanted = np.array([-0.4983 - 0.1063j, -0.3225 - 0.3345j, 0.2764 + 0.1209j])
    assert abs(solution.reflected.amplitude((0, 0)) - wanted).max() < min(solution.error_estimate, 4e-3)


@pytest.mark.long
def test_a_hole_in_a_good_metal_is_within_its_estimate():
    """GMRES stalls here unless every mode is factored. The value is that of the same hole on polynomials, to 3e-3."""
    hole = qp.Pillar(1, 1.0, points=[[-0.15, -0.1], [0.15, -0.1], [0.15, 0.1], [-0.15, 0.1]])
    solution = qp.solve(layer_of(hole, period=(0.5, 0.3), height=0.06, indices=(1, 0.4 + 4j, 1.5)), OBLIQUE, tol=0.1)
    wanted = np.array([0.382 - 0.026j, 0.170 - 0.030j, -0.194 + 0.017j])
    assert solution.reflected.amplitude((0, 0)) == approx(wanted, abs=float(solution.error_estimate))


def test_a_metal_pattern_that_needs_too_many_modes_is_refused_at_once():
    with pytest.raises(qp.AccuracyError, match="out of reach.*1,300 Fourier modes"):
        qp.solve(layer_of(qp.Pattern(1, 0.2 + 5j, FILL), period=6.0), OBLIQUE, tol=0.1)


def test_three_digits_on_a_metal_pattern_are_refused_at_once():
    with pytest.raises(qp.AccuracyError, match=r"in a metal.*0\.02 or more"):
        qp.solve(layer_of(qp.Pattern(1, 0.2 + 5j, FILL)), OBLIQUE, tol=1e-3)
