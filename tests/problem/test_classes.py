"""Surfaces, stacks and waves as pytrees: casting, reading back, batching and derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qpjax import PlaneWave, Stack, Surface

EGG = Surface(z=0, orders=[(1, 1), (1, -1)], cos=[0, 0.02], sin=[0.1, 0.1])
FACES = [EGG, Surface.flat(-1)]


def examples(x):
    faces = [Surface(x, [(1, 0), (0, 1)], [x / 10, 0], [0, 0.1]), Surface.flat(-1)]
    return [
        faces[0],
        Stack(x, [10, 20 * x, 10 + 1j], faces, [1, x, 3]),
        Stack.acoustic((x, 2), 1000 * x, [343, 1480], [1.2, 1000], faces, "rigid"),
        Stack.optical([[x, 0], [0.5, 1]], x, [1, 2 * x, 3j], faces),
        PlaneWave(polar_deg=30 * x, azimuth_rad=x),
        PlaneWave(polarization=(x, 1j)),
        PlaneWave(polarization="unpolarized"),
    ]


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b)):
        assert left.dtype == right.dtype
        np.testing.assert_allclose(left, right, rtol=1e-15)


def test_traced_pickled_and_concrete_problems_agree():
    assert_same(jax.jit(examples)(1.0), examples(1))
    assert_same(pickle.loads(pickle.dumps(examples(1))), examples(1))


@pytest.mark.parametrize("one", [1, 1.0, np.float32(1), jnp.float32(1), np.int8(1)], ids=repr)
def test_leaves_are_strong_64_bit_numbers(one):
    number = lambda x: [Surface(x, [(1, 0)], [x]), Stack(x, [x, x], [Surface.flat(x)]), PlaneWave(polar_deg=x)]
    for built in (number(one), jax.eval_shape(number, one)):
        for leaf in jax.tree.leaves(built):
            assert leaf.dtype in (np.float64, np.complex128) and not getattr(leaf, "weak_type", False)


def test_new_values_and_polarizations_share_a_compilation():
    traces = []
    use = jax.jit(lambda stack, wave: traces.append(1) or stack.wavenumbers[0] * wave.jones[0])
    for k, polarization in [(10, "s"), (10.0, "p"), (np.float32(3), (1, 1j))]:
        use(Stack(1, [k, 2, 3], FACES), PlaneWave(polarization=polarization))
    assert len(traces) == 1


def test_placeholders_pass_through_and_print():
    for example in examples(1):
        for fill in (None, "leaf", -1.0, jax.ShapeDtypeStruct((), float)):
            rebuilt = jax.tree.map(lambda _, fill=fill: fill, example)
            assert repr(rebuilt).startswith(type(example).__name__)
    assert "wavenumbers=[10, 20, 10]" in repr(Stack(1, [10, 20, 10], FACES))


def test_nothing_can_change_a_problem():
    cos = np.array([0.1])
    surface = Surface(0, [(1, 0)], cos)
    cos[0] = 5
    assert surface.cos[0] == 0.1
    with pytest.raises(AttributeError, match="immutable"):
        surface.z = 1
    with pytest.raises(ValueError, match="read-only"):
        surface.cos[0] = 1


def test_arguments_read_back():
    _, scalar, acoustic, optical, wave, jones, unpolarized = examples(1)
    assert scalar.period.shape == () and scalar.densities.tolist() == [1, 1, 3] and not scalar.is_optical
    assert (acoustic.frequency, acoustic.speeds.tolist(), acoustic.backing) == (1000, [343, 1480], "rigid")
    assert (optical.wavelength, optical.indices.tolist(), optical.unit) == (1, [1, 2, 3j], "um")
    np.testing.assert_allclose(acoustic.wavenumbers, 2000 * np.pi / np.array([343, 1480]))
    np.testing.assert_allclose(optical.wavenumbers, 2 * np.pi * np.array([1, 2, 3j]))
    lattices = [stack.lattice.tolist() for stack in (scalar, acoustic, optical)]
    assert lattices == [[[1, 0], [0, 1]], [[1, 0], [0, 2]], [[1, 0], [0.5, 1]]]
    assert_same(Stack(1, [1, 2, 3], FACES).interfaces, tuple(FACES))
    assert wave.polar_rad == pytest.approx(np.pi / 6) and wave.polarization is None and wave.jones is None
    np.testing.assert_allclose(jones.jones, np.array([1, 1j]) / 2**0.5)
    np.testing.assert_allclose(PlaneWave(polarization=(3e-200, 4e-200)).jones, [0.6, 0.8])
    assert unpolarized.polarization == "unpolarized" and unpolarized.is_unpolarized and unpolarized.jones is None
    assert PlaneWave(polarization="p").polarization == "p" and PlaneWave(polarization="p").jones.tolist() == [0, 1]
    assert not hasattr(scalar, "wavelength")


def test_batches_read_back_with_their_axes_first():
    batch, single = jax.vmap(examples)(jnp.array([1.0, 2.0])), examples(2)
    for many, one in zip(batch[1:4], single[1:4]):
        for name in ("lattice", "wavenumbers", "densities", "interfaces"):
            assert_same(jax.tree.map(lambda leaf: leaf[1], getattr(many, name)), getattr(one, name))
    np.testing.assert_allclose(batch[5].jones[1], single[5].jones)


def test_gradients_read_back():
    loss = lambda stack: stack.wavenumbers[1].real + 3 * stack.interfaces[0].height(0, 0) + stack.lattice.sum()
    gradient = jax.grad(loss)(Stack.optical(1, 0.5, [1, 2, 1], FACES))
    np.testing.assert_allclose([gradient.wavelength, gradient.indices[1], gradient.period], [-16 * np.pi, 4 * np.pi, 2])
    assert gradient.interfaces[0].cos.tolist() == [3, 3]


def test_the_leaves_do_not_grow_with_the_interfaces():
    tall = Stack(1, np.ones(1001), [EGG.shifted(-i) for i in range(1000)])
    assert len(jax.tree.leaves(tall)) == len(jax.tree.leaves(Stack(1, [1, 2, 3], FACES)))
    assert tall.interfaces[999].z == -999


def test_a_negative_zero_is_not_kept():
    assert not np.signbit(Stack(1, [1, complex(2, -0.0)], [EGG]).wavenumbers.imag).any()


def test_height_follows_the_definition():
    s, t = np.linspace(0, 1, 5)[:, None], np.linspace(0, 1, 7)
    expected = 2 + 0.2 * np.sin(2 * np.pi * s) * np.cos(2 * np.pi * t) + 0.02 * np.cos(2 * np.pi * (s - t))
    for height in (Surface.height, jax.jit(Surface.height)):
        np.testing.assert_allclose(height(EGG.shifted(2), s, t), expected, atol=1e-15)
        np.testing.assert_array_equal(height(Surface.flat(3), s, t), np.full((5, 7), 3))


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (8,), (1, 4), (4, 4), (5, 6), (6, 5), (2, 2), (3, 3)])
def test_samples_are_met_exactly(shape):
    heights = np.random.default_rng(0).normal(size=shape)
    surface, grid = Surface.from_samples(heights, 10), heights.reshape(shape[0], -1)
    s, t = (np.arange(size) / size for size in grid.shape)
    np.testing.assert_allclose(surface.height(s[:, None], t), grid, atol=1e-14)
    assert surface.smoothing_error == 0
    assert len(shape) == 2 or all(n == 0 for _, n in surface.orders)


def test_the_highest_order_of_even_samples_is_a_symmetric_cosine():
    surface = Surface.from_samples([[1, -1], [-1, 1]], 1)
    assert surface.height(0.1, 0.2) == pytest.approx(np.cos(0.2 * np.pi) * np.cos(0.4 * np.pi), abs=1e-15)


def test_a_function_is_cut_without_aliasing_and_says_by_how_much():
    kept = lambda s, t: 0.3 + 0.1 * np.sin(2 * np.pi * (2 * s - t))
    surface = Surface.from_function(lambda s, t: kept(s, t) + 0.01 * np.cos(2 * np.pi * 33 * s), 2)
    assert len(surface.orders) == 12
    np.testing.assert_allclose([surface.height(0.13, 0.4), surface.smoothing_error], [kept(0.13, 0.4), 0.01])
    assert Surface.from_function(kept, (2, 0)).orders == ((1, 0), (2, 0))
    assert Surface.from_function(lambda s, t: 2, 0).z == 2
    assert surface.shifted(1).smoothing_error == surface.smoothing_error
    assert jax.tree.structure(surface) == jax.tree.structure(Surface(0, surface.orders))


def test_a_function_can_be_differentiated():
    height = lambda a: Surface.from_function(lambda s, t: jnp.exp(a * jnp.cos(2 * np.pi * s)), (8, 0)).height(0, 0)
    assert jax.jit(jax.grad(height))(0.2) == pytest.approx(np.exp(0.2), abs=1e-11)  # the tail past order 8
