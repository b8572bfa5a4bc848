"""Incoherent layers, and the current in sunlight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_flats
import tmm
from problems import approx, central_difference

import qpjax as qp

FLAT = qp.Surface.flat
LIGHT = qp.PlaneWave(polar_deg=20, azimuth_deg=40, polarization=(1, 0.5j))


@pytest.mark.parametrize("thickness", [2, 1000, 1e6])
def test_a_glass_slide_reflects_a_thirteenth(thickness):
    faces = [FLAT(0), FLAT(-thickness)]
    light = qp.solve(qp.Stack.optical(1, 0.8, [1, 1.5, 1], faces, incoherent=[1]), qp.PlaneWave(polarization="s"))
    sound = qp.solve(qp.Stack(1, [8, 12, 8], faces, incoherent=[1]), qp.PlaneWave())
    assert [light.reflectance, sound.reflected.efficiency((0, 0))] == approx([1 / 13] * 2, abs=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_flat_stacks_agree_with_tmm(seed):
    rng, kinds = np.random.default_rng(seed), list("iciicici")
    is_thick, polar = np.array(kinds) == "i", rng.uniform(0, 1.3)
    indices = rng.uniform(1, 3, 8) + 1j * rng.uniform(0, 1, 8) * np.where(is_thick, 1e-3, 0.1) * (np.arange(8) > 0)
    thickness = np.where(is_thick, 30, 0.1)[1:-1] * rng.uniform(1, 2, 6)
    stack = qp.Stack.optical(1, 0.8, [1, *indices[1:]], map(FLAT, -np.cumsum([0, *thickness])), incoherent=[2, 3, 5])
    solution = qp.solve(stack, qp.PlaneWave(polar_rad=polar, polarization="unpolarized"))
    for polarization in "sp":
        known = tmm.inc_tmm(polarization, [1, *indices[1:]], [np.inf, *thickness, np.inf], kinds, polar, 0.8)
        one = solution.for_polarization(polarization)
        got = [one.reflectance, *one.absorptance[1:-1], one.transmittance]
        np.testing.assert_allclose(got, tmm.inc_absorp_in_each_layer(known), atol=1e-11)


@pytest.mark.parametrize(("family", "count"), [("module", 12), ("crystals_on_glass", 1)])
def test_random_stacks_are_within_their_estimates(family, count):
    error, estimate, rounding = np.transpose(list(random_flats.trials(getattr(random_flats, family), count)))
    assert (error <= estimate + rounding).all() and estimate.max() < 1e-10


def test_a_wave_that_crosses_a_layer_a_thousand_times_loses_no_power():
    water = qp.Stack(1, [8, 2, 8], [FLAT(0), FLAT(-100)], [1, 830, 1], incoherent=[1])
    once = 4 * 3320 / 3321**2
    assert qp.solve(water, qp.PlaneWave()).transmittance == approx(once / (2 - once), abs=1e-15)


@pytest.mark.long
def test_one_open_order_gives_the_mean_over_the_phase():
    """The two faces turn the polarisation, so this needs the coherence between s and p."""
    first, second = qp.shapes.sinusoid(0.06), qp.Surface(0, [(1, 0)], sin=[0.05])

    def stack(d, **options):
        faces = [first, FLAT(-0.2), FLAT(-0.2 - d), second.shifted(-0.4 - d)]
        return qp.Stack.optical(0.25, 0.8, [1, 2.2, 1.5, 2.2, 1], faces, **options)

    period = 0.4 / np.sqrt(1.5**2 - np.sin(np.radians(20)) ** 2)
    resolution = qp.choose_resolution(stack(5), LIGHT)
    mean = np.mean([qp.solve(stack(5 + period * j / 12), LIGHT, resolution).reflectance for j in range(12)])
    assert qp.solve(stack(5, incoherent=[2]), LIGHT).reflectance == approx(mean, abs=1e-6)


def wafer(depth=0.1, loss=0.0, thickness=100.0, period=0.7):
    faces = [qp.shapes.sinusoid(depth), qp.shapes.sinusoid(0.05, z=-thickness)]
    return qp.Stack.optical(period, 0.8, [1, 2 + 1j * loss, 1], faces, incoherent=[1])


def test_trapped_orders_lose_no_power_and_absorb_more():
    clear, lossy = (qp.solve(wafer(loss=loss), LIGHT, tol=1e-5) for loss in (0, 1e-5))
    assert clear.reflectance + clear.transmittance == approx(1, abs=1e-5) and lossy.flux_error < 1e-5
    assert lossy.absorptance[1] > 1.5 * 4 * np.pi * 1e-5 * 100 / 0.8  # that of one pass
    assert sum(map(clear.transmitted.efficiency, clear.transmitted.orders)) == approx(clear.transmittance)
    with pytest.raises(qp.AccuracyError, match="no digit"):  # more orders are open
        qp.solve(wafer(period=3.0), LIGHT, clear.resolution)
    for read in (lambda: clear.reflected.amplitude((0, 0)), lambda: clear.field([0, 0, 1])):
        with pytest.raises(ValueError, match="keeps no phase"):
            read()


@pytest.mark.long
def test_gradients_through_trapped_orders():
    def sound(x):
        faces = [qp.shapes.sinusoid(x[0]), FLAT(-x[2])]
        return qp.Stack(0.7, [8, 16 + 1j * x[1], 8], faces, incoherent=[1]), qp.PlaneWave(polar_deg=x[3])

    x = np.array([0.1, 0.01, 10, 15])
    resolution = qp.choose_resolution(*sound(x))
    value = jax.jit(lambda x: qp.solve(*sound(x), resolution).absorptance[1])
    expected = [central_difference(value, x, direction) for direction in np.eye(4)]
    assert jax.jit(jax.grad(value))(x) == approx(np.array(expected), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("thickness", "layers", "message"), [(0.3, [1], "too thin"), (9, [0], "inner layers are 1 to 1"), (9, 1, "a list")]
)
def test_a_layer_that_cannot_be_incoherent_is_refused(thickness, layers, message):
    with pytest.raises(ValueError, match=message):
        qp.Stack.optical(1, 0.8, [1, 1.5, 1], [FLAT(0), FLAT(-thickness)], incoherent=layers)


def test_sunlight_up_to_the_gap_of_silicon():
    assert qp.photocurrent([0.28, 1.107], [1, 1]) == approx(43.8, abs=0.05)
    wavelengths = np.array([0.9, 0.4, 0.6])
    slopes = jax.grad(lambda a: qp.photocurrent(wavelengths, a))(jnp.ones(3))
    assert slopes.sum() == approx(qp.photocurrent([0.4, 0.9], [1, 1]), rel=1e-9)
    with pytest.raises(ValueError, match="in micrometres"):
        qp.photocurrent([400, 900], [1, 1])


def test_another_spectrum_is_integrated_on_its_own_grid():
    line = [0.4, 0.499, 0.5, 0.501, 0.7], [0, 0, 1e3, 0, 0]  # 1 W/m² at 2.48 eV
    assert qp.photocurrent([0.4, 0.6], [0, 1], spectrum=line) == approx(0.5 / 2.479684 / 10, rel=1e-6)
