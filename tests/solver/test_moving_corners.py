"""A lossy rod over a sawtooth, with every number free to move: its gradients and its fields."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_gradients
from problems import amplitudes, approx, central_difference

import qpjax as qp

TEETH = np.array([[0.0, 0.0], [0.7, 0.3]])


def teeth(values):
    """Return a lossy rod over a sawtooth. The values move each number of the problem."""
    rod = qp.Inclusion(0, 5 + values[4] + 0.5j, circle=jnp.array([0.2, 0.55, 0.15]) + values[5:8], density=2.0)
    faces = [qp.Profile(TEETH + values[:4].reshape(2, 2))]
    stack = qp.Stack(
        1 + values[8], jnp.array([7.0, 9.0]) + values[9:11], faces, [1, 1.5 + values[11]], inclusions=[rod]
    )
    return stack, qp.PlaneWave(polar_rad=0.4 + values[12], azimuth_rad=0.5 + values[13])


@cache
def teeth_resolution():
    return qp.choose_resolution(*teeth(np.zeros(14)), tol=1e-6)


@pytest.mark.long
def test_gradients_agree_with_differences_and_impossible_input_is_flagged():
    resolution = teeth_resolution()

    def outputs(values):
        solution = qp.solve(*teeth(values), resolution)
        return solution.reflectance + 2 * solution.absorptance[0], solution.valid

    both, zero = jax.jit(jax.value_and_grad(outputs, has_aux=True)), np.zeros(14)
    (_, valid), gradient = both(zero)
    differences = [central_difference(lambda x: both(x)[0][0], zero, step, 1e-4) for step in np.eye(14)]
    assert valid and gradient == approx(differences, abs=3e-5)
    (value, valid), gradient = both(-0.4 * np.eye(14)[6])  # the rod sinks into the teeth
    assert not valid and np.isnan(value) and np.isnan(gradient).any()


@pytest.mark.long
def test_gradients_after_random_moves():
    miss, estimate = np.transpose(list(random_gradients.misses(0, moves=3)))
    assert len(miss) == 3 and (miss <= np.maximum(estimate, 1e-6)).all()


def test_a_resolution_stays_valid_as_the_shapes_move():
    rng = np.random.default_rng(0)
    for values in rng.uniform(-0.03, 0.03, (4, 14)):
        solution = qp.solve(*teeth(values), teeth_resolution())
        assert solution.flux_error < solution.error_estimate < 2e-5 and solution.absorptance[0] > 0.01
    shifted = qp.solve(*teeth(2.37 * np.isin(np.arange(14), [0, 2, 5])), teeth_resolution())
    assert abs(amplitudes(shifted)) == approx(
        abs(amplitudes(qp.solve(*teeth(np.zeros(14)), shifted.resolution))), abs=1e-8
    )


def test_the_field_meets_the_conditions_on_each_face_and_has_its_gradient():
    solution = qp.solve(*teeth(np.zeros(14)), tol=1e-6)
    on = np.array([[0.35, 0.2, 0.15], [0.175, 0, 0.075], [1.85, 0, 0.15], [0.2, 0, 0.7], [0.05, 0, 0.55]])
    normals, densities = np.array([[-3, 0, 7], [-3, 0, 7], [5, 0, 5], [0, 0, 7], [-7, 0, 0]]) / 7, [1.5] * 3 + [2] * 2
    points = np.stack([on, on + 1e-7 * normals, on - 1e-7 * normals])
    (at, outside, inside), slopes = solution.field(points), (solution.field_gradient(points) * normals).sum(axis=-1)
    assert at == approx(outside, abs=2e-5) and at == approx(inside, abs=2e-5) and abs(at).min() > 0.1
    assert slopes[0] == approx(slopes[1], abs=1e-3) and slopes[0] == approx(slopes[2] / np.array(densities), abs=1e-3)
    apart = np.array([[0.5, 0.1, 0.35], [0.2, 0, 0.5], [0.6, 0, 0.1], [0.3, 0, 2], [0.3, 0, -1]])
    differences = [central_difference(solution.field, apart, step, 1e-4) for step in np.eye(3)]
    assert solution.field_gradient(apart) == approx(np.transpose(differences), abs=1e-4)
