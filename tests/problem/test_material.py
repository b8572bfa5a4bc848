"""Materials: formulas, interpolation, ranges, and their place in a stack."""

import pickle

import jax
import numpy as np
import pytest

from qpjax import Material, PlaneWave, Stack, Surface
from qpjax._problem.checks import is_valid, require_valid

W = 0.7
FLAT = [Surface.flat(0.0)]


@pytest.fixture
def read(tmp_path):
    def read(text, name="medium.yml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return Material.from_file(tmp_path / name)

    return read


def formula(number, coefficients, span="0.3 2.5"):
    return f"DATA:\n  - type: formula {number}\n    wavelength_range: {span}\n    coefficients: {coefficients}\n"


def rows(kind, *lines):
    return f"  - type: tabulated {kind}\n    data: |\n" + "".join(f"        {line}\n" for line in lines)


@pytest.fixture
def glass(read):
    return read(
        formula(2, "0 1.04 0.006 0.23 0.02 1.01 103.6") + rows("k", "0.4 1e-8", "1 2e-8", "3 1e-6"), "glass.yml"
    )


@pytest.mark.parametrize(
    ("number", "coefficients", "expected"),
    [
        (1, "0.1 0.7 0.07 0.4 9", (1.1 + 0.7 * W**2 / (W**2 - 0.07**2) + 0.4 * W**2 / (W**2 - 81)) ** 0.5),
        (1, "0 0.7", 1.7**0.5),
        (2, "0.1 0.7 0.07 0.4 9", (1.1 + 0.7 * W**2 / (W**2 - 0.07) + 0.4 * W**2 / (W**2 - 9)) ** 0.5),
        (3, "2.2 -0.01 2 0.02 -2", (2.2 - 0.01 * W**2 + 0.02 / W**2) ** 0.5),
        (3, "-4", 2j),
        (
            4,
            "2 0.3 1.5 0.2 2 0.1 2 3 1.9 -0.01 2 0.001 -3",
            (2 + 0.3 * W**1.5 / (W**2 - 0.04) + 0.1 * W**2 / (W**2 - 3**1.9) - 0.01 * W**2 + 0.001 / W**3) ** 0.5,
        ),
        (5, "1.5 -0.003 2 0.004 -2", 1.5 - 0.003 * W**2 + 0.004 / W**2),
        (6, "1e-5 0.05 238 0.002 57", 1 + 1e-5 + 0.05 / (238 - W**-2) + 0.002 / (57 - W**-2)),
        (
            7,
            "3.4 0.1 0.01 -0.002 0.003 0.004",
            3.4 + 0.1 / (W**2 - 0.028) + 0.01 / (W**2 - 0.028) ** 2 - 0.002 * W**2 + 0.003 * W**4 + 0.004 * W**6,
        ),
        (8, "0.4 0.1 0.07 -0.01", (3 / (0.6 - 0.1 * W**2 / (W**2 - 0.07) + 0.01 * W**2) - 2) ** 0.5),
        (9, "2.5 0.02 0.03 0.04 1.5 0.9", (2.5 + 0.02 / (W**2 - 0.03) + 0.04 * (W - 1.5) / (0.64 + 0.9)) ** 0.5),
    ],
)
def test_formulas_and_their_slopes(read, number, coefficients, expected):
    material = read(formula(number, coefficients))
    index = lambda w: material.index(wavelength_um=w)
    value, slope = jax.jit(lambda w: jax.jvp(index, (w,), (1.0,)))(W)
    np.testing.assert_allclose([index(W), value], expected, rtol=1e-14)
    np.testing.assert_allclose(slope, (index(W + 1e-6) - index(W - 1e-6)) / 2e-6, atol=1e-8)  # rounding / step


def test_an_absent_term_has_no_pole(read):
    material = read(formula(4, "5.9 0.24 0 0.08 1"))
    value, slope = jax.value_and_grad(lambda w: material.index(wavelength_um=w).real ** 2)(1.0)
    np.testing.assert_allclose([value, slope], [5.9 + 0.24 / 0.92, -0.48 / 0.92**2], rtol=1e-13)


def test_a_pole_inside_the_range_is_an_error(read):
    with pytest.raises(ValueError, match="formula gives"):
        read(formula(2, "0 1 1")).index(wavelength_um=1.0)


@pytest.mark.parametrize("seed", range(5))
def test_interpolation_meets_the_rows_and_stays_between_them(read, seed):
    random = np.random.default_rng(seed)
    w = np.cumsum(10 ** random.uniform(-3, 0, 30))
    n, k = random.uniform(0.1, 4, 30), random.uniform(0, 5, 30) * random.integers(0, 2, 30)
    material = read("DATA:\n" + rows("nk", *(f"{a} {b} {c}" for a, b, c in random.permutation(np.c_[w, n, k]))))
    np.testing.assert_allclose(material.index(wavelength_um=w), n + 1j * k, atol=1e-14)
    between = material.index(wavelength_um=np.linspace(w[:-1], w[1:], 101)).imag
    assert between.min() >= 0
    assert (between >= np.minimum(k[:-1], k[1:]) - 1e-12).all() and (between <= np.maximum(k[:-1], k[1:]) + 1e-12).all()


def test_a_table_has_a_continuous_slope_at_its_rows(read):
    material = read("DATA:\n" + rows("nk", "0.4 1.7 0", "0.5 1.6 0.1", "0.8 1.55 0.5", "0.9 1.4 0.6"))
    slope = jax.vmap(jax.jacfwd(lambda w: material.index(wavelength_um=w)))(0.5 + np.array([-1e-9, 0, 1e-9]))
    np.testing.assert_allclose(slope, slope[1], atol=1e-6)
    assert slope[1].real < 0 < slope[1].imag


def test_one_row_serves_its_own_wavelength(read):
    assert read("DATA:\n" + rows("n", "0.5893 1.33")).index(wavelength_um=0.5893) == 1.33


def test_the_range_is_what_n_and_k_share(glass):
    assert glass.range_um.tolist() == [0.4, 2.5]
    with pytest.raises(ValueError, match=r"3 µm is outside the range of glass.yml, 0.4 to 2.5 µm"):
        glass.index(wavelength_um=[0.5, 3])
    assert np.isnan(jax.jit(jax.value_and_grad(lambda w: glass.index(wavelength_um=w).real))(3.0)).all()


def test_a_lossy_top_layer_names_lossless(glass):
    with pytest.raises(ValueError, match=r"lossless\(\)"):
        require_valid(Stack.optical(1, 0.6, [glass, 1], FLAT), PlaneWave(polarization="s"))
    stack = Stack.optical(1, 0.6, [glass.lossless(), 1], FLAT)
    np.testing.assert_allclose(stack.wavenumbers[0], 2 * np.pi / 0.6 * glass.index(wavelength_um=0.6).real, rtol=1e-15)


@pytest.mark.parametrize(
    ("unit", "wavelength"), [("um", 2.5), ("µm", 2.5), ("nm", 2500), ("mm", 2.5e-3), ("m", 2.5e-6)]
)
def test_units_reach_the_very_end_of_the_range(glass, unit, wavelength):
    stack = Stack.optical(1, wavelength, [1, glass], FLAT, unit=unit)
    np.testing.assert_allclose(stack.wavenumbers[1] * wavelength / (2 * np.pi), glass.index(wavelength_um=2.5))


def test_a_stack_is_differentiable_in_wavelength_and_invalid_out_of_range(glass):
    wave = PlaneWave(polarization="s")
    build = lambda w: Stack.optical(1, w, [1, glass], FLAT)
    k = lambda w: build(w).wavenumbers[1].real
    np.testing.assert_allclose(jax.jit(jax.grad(k))(W), (k(W + 1e-6) - k(W - 1e-6)) / 2e-6, rtol=1e-8)
    assert jax.jit(jax.vmap(lambda w: is_valid(build(w), wave)))(np.array([0.3, 0.6, 3])).tolist() == [
        False,
        True,
        False,
    ]
    with pytest.raises(ValueError, match="glass.yml in layer 1, 0.4 to 2.5"):
        build(3)
    with pytest.raises(ValueError, match="0.4 to 2.5"):
        require_valid(jax.jit(build)(3.0), wave)


def test_a_repeated_material_is_held_once_and_reads_back(glass):
    def build(pairs, wavelength=W):
        return Stack.optical(1, wavelength, [1, *[glass, 2] * pairs], [Surface.flat(-i) for i in range(2 * pairs)])

    assert len(jax.tree.leaves(build(1))) == len(jax.tree.leaves(build(20)))
    assert build(2).indices == (1, glass, 2, glass, 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(build(2))).wavenumbers, build(2).wavenumbers)
    batch = jax.vmap(lambda w: build(2, w))(np.array([0.5, W]))
    np.testing.assert_allclose(batch.wavenumbers[1], build(2).wavenumbers, rtol=1e-14)
