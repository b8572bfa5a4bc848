"""Etches, coatings and rounded corners, as geometry."""

import jax
import numpy as np
import pytest
from problems import approx, central_difference

import qpjax as qp
from qpjax._problem.drawing import line_of_face
from qpjax._problem.outlines import area

shapes = qp.shapes


def films(thicknesses=(0.1, 0.15, 0.2), **more):
    return qp.Stack.optical(1.0, 0.8, [1, 2.0, 1.4, 2.3, 1.5], shapes.planes(thicknesses), **more)


def is_under(points, corners):
    """Return whether points lie under a periodic chain of corners, by the crossings above them."""
    chain = np.concatenate([np.asarray(corners) + (shift, 0) for shift in range(-3, 4)])
    return crossings(points, chain[:-1], chain[1:])


def crossings(points, starts, ends):
    (x, z), (x0, z0), (x1, z1) = points.T[..., None], starts.T, ends.T
    with np.errstate(all="ignore"):
        return (((x0 < x) != (x1 < x)) & (z0 + (x - x0) * (z1 - z0) / (x1 - x0) > z)).sum(axis=1) % 2 == 1


def indices_at(stack, points):
    chains = [line_of_face(face, 1.0, 0.0)[:-1] for face in stack.interfaces]
    found = np.asarray(stack.indices)[sum(is_under(points, chain).astype(int) for chain in chains)]
    for rod in stack.inclusions:
        for corners in (rod.points + (shift, 0) for shift in range(-3, 4)):
            found = np.where(crossings(points, corners, np.roll(corners, -1, axis=0)), rod.medium, found)
    return found


def random_profile(rng):
    x = np.sort(rng.uniform(0, 1, count := rng.integers(2, 9)))
    z = (
        rng.choice([0.05, 0, -0.1, -0.2, -0.25, -0.3, -0.45, -0.5], count)
        if rng.random() < 0.5
        else rng.uniform(-0.6, 0.1, count)
    )
    return qp.Profile(np.column_stack([x + rng.uniform(-1, 1) * z + rng.uniform(-1, 1), z]))


@pytest.mark.parametrize("seed", range(40))
def test_an_etch_leaves_what_lies_under_the_profile(seed):
    rng = np.random.default_rng(seed)
    profile, points = random_profile(rng), rng.uniform((0, -0.7), (1, 0.2), (500, 2))
    expected = np.where(is_under(points, profile.points), indices_at(films(), points), 1)
    assert indices_at(films().etched(profile), points).tolist() == expected.tolist()


def test_an_etch_that_lands_on_a_face_is_rods():
    etched = films().etched(shapes.lamellar(0.25, period=1.0, duty=0.4, z=-0.25))
    assert etched.indices.tolist() == [1, 2.3, 1.5] and [rod.medium for rod in etched.inclusions] == [2.0, 1.4]
    assert [abs(area(rod.points @ [1, 1j])) for rod in etched.inclusions] == approx([0.04, 0.06])


@pytest.mark.parametrize(
    ("stack", "profile", "message"),
    [
        (films(), shapes.sinusoid(0.1), "must be a Profile"),
        (films((0.1, 100, 0.2), incoherent=[2]), qp.Profile([(0, 0), (0.5, -100.2)]), "layer 2, which is incoherent"),
        (qp.Stack(1.0, [5, 6], shapes.planes([0.1]), backing="rigid"), qp.Profile([(0, 0), (0.5, -1)]), "backing"),
        (films(), shapes.lamellar(0.1, period=2.0), "drawn for the period 2"),
    ],
)
def test_an_etch_that_cannot_be_is_refused(stack, profile, message):
    with pytest.raises(ValueError, match=message):
        stack.etched(profile)


def distances(points, corners):
    chain = np.concatenate([corners @ [1, 1j] + shift for shift in range(-3, 4)])
    offsets, chords = (points @ [1, 1j])[:, None] - chain[:-1], np.diff(chain)
    return abs(offsets - np.clip((offsets / chords).real, 0, 1) * chords).min(axis=1)


@pytest.mark.parametrize("wall_deg", [90, 80, 60])
@pytest.mark.parametrize("thickness", [0.05, 0.15, 0.2, 0.5])
def test_a_coating_fills_its_groove(wall_deg, thickness):
    coat = lambda t: shapes.coating(shapes.lamellar(0.2, period=1.0, duty=0.7, wall_deg=wall_deg), t, period=1.0).points
    corners, wall = coat(thickness), np.radians(wall_deg)
    floor = max(
        thickness,
        0.1 + (thickness / np.sin(wall) - 0.15) * np.tan(wall) + 1e20 * (wall_deg == 90 and thickness >= 0.15),
    )
    assert corners[:, 1].max() == approx(0.2 + thickness) and corners[:, 1].min() == approx(min(floor, 0.2 + thickness))
    assert len(corners) == 4 and qp.Stack(1.0, [5, 6], [qp.Profile(corners)])


def test_a_filled_groove_has_its_derivative_under_jit():
    coat = lambda t: shapes.coating(shapes.lamellar(0.4, period=1.0, duty=0.7, wall_deg=70), t, period=1.0).points
    value, slope = jax.jit(lambda t: jax.jvp(coat, (t,), (1.0,)))(0.1)
    assert value == approx(coat(0.1)) and slope == approx(central_difference(coat, 0.1, 1.0), abs=1e-8)


def test_a_coating_that_closes_over_a_hollow_is_refused():
    with pytest.raises(ValueError, match="hollow"):
        shapes.coating(shapes.lamellar(0.3, period=1.0, wall_deg=110), 0.6, period=1.0)


@pytest.mark.parametrize("corners", [2, 6, 12])
def test_rounded_corners_lie_on_their_arcs(corners):
    ridge = shapes.lamellar(0.3, period=1.0)
    points = shapes.rounded(ridge, [0.02, 0.1, 0.1, 0.02], period=1.0, corners=corners).points.reshape(4, corners, 2)
    assert np.hypot(*(points[1] - (0.35, 0.2)).T) == approx(np.full(corners, 0.1 / np.cos(np.pi / 4 / corners)))
    assert distances(points[:, [0, -1]].reshape(-1, 2), ridge.points).max() < 1e-15
    with pytest.raises(ValueError, match="Lessen `radius`"):
        shapes.rounded(ridge, 0.16, period=1.0)
