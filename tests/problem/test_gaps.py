"""The shared Fourier form of a stack's faces, and the least gaps between them."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from qpjax import Stack, Surface
from qpjax._problem.faces import Faces
from qpjax._problem.fourier import half_plane
from qpjax._problem.gaps import faces_are_apart


def stack_of(*faces):
    return Stack(1, np.ones(len(faces) + 1), faces)


def lowest(surface):
    """Return the least height by another route: a fine grid, then a simplex search from its lowest points."""
    s, t = np.mgrid[0:1:150j, 0:1:150j].reshape(2, -1)
    starts = np.argsort(surface.height(s, t))[:4]
    options = {"xatol": 1e-7, "fatol": 1e-12}
    return min(
        minimize(lambda x: surface.height(*x), [s[i], t[i]], method="Nelder-Mead", options=options).fun for i in starts
    )


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_harmonics_give_the_same_heights(transform):
    orders = ((-1, 2), (1, -2), (0, 0), (0, -1), (1, -2))
    faces = [Surface(9, orders, *np.random.default_rng(0).random((2, 5))), Surface.flat(1), Surface(0, [(2, 0)], [0.1])]
    found = transform(lambda stack: stack._faces.harmonics)(stack_of(*faces))
    assert found.orders.tolist() == [[0, 1], [1, -2], [2, 0]]
    heights = found.mean + (found.coefficients @ np.exp(2j * np.pi * (found.orders @ np.array([0.3, 0.17])))).real
    np.testing.assert_allclose(heights, [face.height(0.3, 0.17) for face in faces], atol=1e-14)
    assert stack_of(*faces)._faces.orders == (orders, (), ((2, 0),))


def are_apart(*faces):
    """Return the verdict on traced faces."""
    return jax.jit(lambda faces: faces_are_apart(None).holds(Faces(faces)))(faces).tolist()


def test_flat_conformal_and_single_faces():
    wavy = Surface(0, [(1, 1)], [0.3])
    assert are_apart(wavy) == [] and are_apart(*map(Surface.flat, [2, 1, 3])) == [True, False]
    assert are_apart(wavy, wavy.shifted(-0.002), Surface.flat(-0.301)) == [True, False]


@pytest.mark.parametrize(
    ("orders", "sizes"),
    [
        ([(1, 0), (2, 0), (7, 0)], 1),
        ([(0, 3)], 1),
        (half_plane(2, 2), 1),
        ([(2, 1), (1, -1)], [1, 1e-4]),
        ([(5, 0), (0, 5), (6, 1), (1, 2)], [1, 1, 0.02, 0.02]),
    ],
    ids=["ridges", "across", "dense", "valley", "many minima"],
)
def test_a_crossing_between_samples_is_seen(orders, sizes):
    for seed in range(3):
        surface = Surface(0, orders, *np.random.default_rng(seed).normal(size=(2, len(orders))) * sizes)
        floor = lowest(surface)
        assert [are_apart(surface, Surface.flat(floor + gap)) for gap in (-1e-9, 1e-9)] == [[True], [False]]
        with pytest.raises(ValueError, match="cross"):
            stack_of(surface, Surface.flat(floor + 1e-6))
