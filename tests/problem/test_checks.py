"""Bad input: the errors on concrete values, and the flag on traced ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qpjax import Material, PlaneWave, Stack, Surface
from qpjax._problem.checks import is_valid, require_valid

FLAT = Surface.flat(0)
WAVE, LIGHT = PlaneWave(), PlaneWave(polarization="s")


def scalar(period=1, k=(1, 2, 3), densities=None, z=-1, amplitude=0.1):
    return Stack(period, k, [Surface(0, [(1, 2)], sin=[amplitude]), Surface.flat(z)], densities), WAVE


def optical(wavelength=1, n=(1, 2), **wave):
    return Stack.optical(1, wavelength, n, [FLAT]), PlaneWave(**{"polarization": "s", **wave})


def acoustic(frequency=1, speed=2):
    return Stack.acoustic(1, frequency, [1, speed], [1, 1], [FLAT]), WAVE


@pytest.mark.parametrize(
    ("build", "good", "bad", "message"),
    [
        (lambda x: scalar(period=x), 2, 0, "`period` must be positive"),
        (lambda x: scalar(period=(1, x)), 2, np.inf, "`period` must be positive and finite"),
        (lambda x: scalar(period=[[1, 2], [x, 6]]), 4, 3, "parallel"),
        (lambda x: scalar(period=[[1, 2], [x, 0]]), 4, 0, "parallel or zero"),
        (lambda x: scalar(k=[1, x, 3]), 2, np.nan, "layer 1 is nan.*finite"),
        (lambda x: scalar(k=[1, 2, x]), 2j, 0, "layer 2.*not be zero"),
        (lambda x: scalar(k=[1, 2, x]), 2, -2, "not be negative"),
        (lambda x: scalar(k=[x, 2, 3 + 1j]), 1, 1 + 1e-9j, "top layer is lossy"),
        (lambda x: scalar(densities=[1, x, 1]), 2, 0, "density of layer 1.*positive"),
        (lambda x: scalar(k=[1, 2 + 1j, 3], densities=[1, x, 1]), 2 + 0.1j, 2 - 0.1j, "gain"),
        (lambda x: scalar(k=[1, x, 3], densities=[1, 2 + 1j, 1]), (2 + 1j) ** 0.5, 2, "lossy wavenumber"),
        (lambda x: scalar(densities=[x, 1, 1]), 2, 2 + 1j, "gain"),
        (lambda x: scalar(z=x), -0.100001, -0.099999, "0 and 1 cross.*-1e-06"),
        (lambda x: scalar(z=x), -1, -0.1, "touch"),
        (lambda x: scalar(z=x, amplitude=0), -1e-9, 0, "touch"),
        (lambda x: scalar(z=x), -1, 1, "top down"),
        (lambda x: scalar(z=x), -1, -np.inf, "`z` must be finite"),
        (lambda x: scalar(amplitude=x), 0, np.nan, "`sin` must be finite"),
        (lambda x: optical(n=[1, x]), 1.5 + 0.1j, 1.5 - 0.1j, r"gain.*exp\(-iωt\)"),
        (lambda x: optical(n=[x, 1 + 1j]), 1.5, 1.5 + 1e-8j, "lossless"),
        (lambda x: optical(wavelength=x), 1, -1, "`wavelength` must be positive"),
        (lambda x: optical(polar_rad=x), -1.57, 30, "polar_deg=30"),
        (lambda x: optical(polar_rad=x), 1.57, -np.pi / 2, "-90 degrees"),
        (lambda x: optical(polar_deg=x), 89.999, 90, "90 degrees"),
        (lambda x: optical(azimuth_deg=x), 720, np.nan, "azimuth.*finite"),
        (lambda x: optical(polarization=(0, x)), 1j, 0, "Jones pair"),
        (lambda x: acoustic(frequency=x), 1, 0, "`frequency` must be positive"),
        (lambda x: acoustic(speed=x), 2 - 0.1j, 2 + 0.1j, r"Im\(speed\) < 0"),
    ],
)
def test_each_rule_raises_on_concrete_values_and_flags_traced_ones(build, good, bad, message):
    require_valid(*build(good))
    with pytest.raises(ValueError, match=message):
        build(bad)

    @jax.jit
    def traced(x):
        problem = build(x)
        require_valid(*problem)
        return problem, is_valid(*problem)

    good, bad = np.array([good, bad])
    problem, valid = traced(bad)
    assert traced(good)[1] and not valid
    with pytest.raises(ValueError, match=message):
        require_valid(*problem)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Surface(0, [(1, 0)], [1, 2]), "2 entries but `orders` has 1"),
        (lambda: Surface(0, [(0.5, 0)]), "pairs of integers"),
        (lambda: Surface(0, (1, 0)), "pairs of integers"),
        (lambda: Surface(0, [(np.nan, 0)]), "pairs of integers"),
        (lambda: Surface(0, [(10**6, 0)]), "limit of 256"),
        (lambda: jax.jit(lambda m: Surface(0, [(m, 0)]))(1), "static"),
        (lambda: Surface([0, 1]), "do not broadcast"),
        (lambda: Surface(1j), "must be real"),
        (lambda: Surface("1"), "must be a number"),
        (lambda: Surface(None), "must be a number"),
        (lambda: FLAT.shifted(np.nan), "`dz` must be finite"),
        (lambda: Surface.from_samples([[1, 2], [3]], 1), "regular array"),
        (lambda: Surface.from_samples([], 1), "1-D or 2-D"),
        (lambda: Surface.from_samples(np.ma.masked_equal([1, 2, 9], 9), 1), "finite"),
        (lambda: Surface.from_samples([1, 2], -1), "at least 0"),
        (lambda: Surface.from_samples([1, 2], (1, 2, 3)), "number or a pair"),
        (lambda: Surface.from_function(lambda s, t: s[0], 1), "one height a point"),
        (lambda: Surface.from_function(3, 1), "must be a function"),
        (lambda: Stack(1, [1, 2, 3], [FLAT]), "3 entries.*need 2"),
        (lambda: Stack(1, [1, 2], [FLAT], backing="soft"), "2 entries.*need 1"),
        (lambda: Stack(1, [], [FLAT]), "0 entries"),
        (lambda: Stack(1, [1, 2], [FLAT], [1]), "`densities` has 1"),
        (lambda: Stack(1, [1], []), "empty"),
        (lambda: Stack(1, [1, 2], FLAT), "list of Surfaces"),
        (lambda: Stack(1, [1, 2], [0.0]), "Surface.flat"),
        (lambda: Stack((1, 1, 1), [1, 2], [FLAT]), r"shape \(3,\)"),
        (lambda: Stack(1, [1], [FLAT], backing="pec"), '"rigid", "soft"'),
        (lambda: Stack.optical(1, 1, [1], [FLAT], backing="rigid"), '"pec"'),
        (lambda: Stack.optical(1, [1, 2], [1, 2], [FLAT]), "do not broadcast"),
        (lambda: Stack.optical(1, 1, [1, "glass"], [FLAT]), "glass"),
        (lambda: Stack.optical(1, 1, [1, 2], [FLAT], unit="eV"), "not a unit of length"),
        (lambda: Material(1.5), "from_file"),
        (lambda: PlaneWave(polar_deg=1, polar_rad=1), "only one"),
        (lambda: PlaneWave(polarization="TE"), "Unknown polarization"),
        (lambda: PlaneWave(polarization=(1, 0, 0)), "Jones pair"),
        (lambda: require_valid(scalar()[0], LIGHT), "takes no polarization"),
        (lambda: require_valid(optical()[0], WAVE), "needs a polarization"),
        (lambda: require_valid(WAVE, WAVE), "must be a Stack"),
        (lambda: require_valid(*jax.vmap(scalar)(jnp.ones(2))), "batch of shape"),
    ],
)
def test_static_faults_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_concrete_values_are_checked_inside_jit():
    crossing, wave = jax.jit(lambda z: scalar(z=z))(-0.05)
    with pytest.raises(ValueError, match="cross"):
        jax.jit(lambda: require_valid(crossing, wave))()
    with pytest.raises(ValueError, match="gain"):
        jax.jit(lambda z: scalar(k=[1, 2 - 1j, 3], z=z))(-1.0)
    assert not jax.jit(lambda: is_valid(crossing, wave))()


def test_a_clear_error_when_64_bit_mode_is_off():
    problem = scalar()
    jax.config.update("jax_enable_x64", False)
    try:
        for call in (scalar, PlaneWave, lambda: require_valid(*problem)):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                call()
    finally:
        jax.config.update("jax_enable_x64", True)
