"""Reading material files: the forms that people save, faults, limits and fuzzing."""

import numpy as np
import pytest

from qpjax import Material
from qpjax._io.materials.read import MAX_BYTES

TABLE = "wavelength (nm),n,k\n400,1.7,0.3\n500,1.6,0.2\n800,1.5,0\n"
BARE = TABLE.partition("\n")[2]
YAML = "DATA:\n  - type: tabulated nk\n    data: |\n        0.4 1.7 0.3\n        0.5 1.6 0.2\n        0.8 1.5 0\n"
FORMULA = "DATA:\n  - type: formula 1\n    wavelength_range: 0.3 2\n    coefficients: 0 0.7 0.07 0.4 9\n"
K_ONLY = "  - type: tabulated k\n    data: |\n        3 0.1\n        4 0.2\n"
EV = "".join(f"{1.2398419843320026 / w},{n},{k}\n" for w, n, k in [(0.8, 1.5, 0), (0.5, 1.6, 0.2), (0.4, 1.7, 0.3)])
SCALED = ["k (x1e-3)", "k x 1000", "k*10^3", "1000 k", "k (10⁻³)", "k [1E-6]", "k (%)", "k/100"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="medium.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Material.from_file(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        (TABLE, None),
        (TABLE, "nanometres"),
        (BARE, "nm"),
        (EV, "ev"),
        ("Energy [eV],n,k\n" + EV, None),
        ("A 20 nm film\neV\nnk\n" + EV, None),
        ("# Wavelength in nm\n" + BARE, None),
        ("Units: nm\nlambda,n,k\n" + BARE, None),
        ("Wavelength,n,k\nnm,,\n" + BARE, None),
        (TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"), None),
        (TABLE.replace(",", "\t").upper(), None),
        (TABLE.replace(",", "  ") + "500 1.6 0.2\n", None),
        ("λ (µm),Im(n),Re(n),R\n0.8,0,1.5,9\n0.5,0.2,1.6,9\n0.4,0.3,1.7,9\n", None),
        ("k,n,wl_nm,E (eV)\n0.3,1.7,400,3.1\n0.2,1.6,500,2.5\n0,1.5,800,1.5\n", None),
        ("wl,n\n0.4,1.7\n0.5,1.6\n0.8,1.5\n\nwl,k\n0.4,0.3\n0.5,0.2\n0.8,0\n", "um"),
        ("nm,n,k\n-,-,-\n# 300,1.8,0.4\n" + BARE, None),
        ("wl (nm),n,wl (um),k\n400,1.7,0.4,0.3\n500,1.6,0.5,0.2\n800,1.5,0.8,0\n900,1.5,,\n", None),
        ("From the dielectric function of a 100 nm film\n" + TABLE, None),
        ("Dielectric coating, 300 K\n" + BARE, "nm"),
        (TABLE.replace(",k", ",k (100 nm film)"), None),
        (YAML, None),
        (YAML.replace("\n", "\r\n").encode("utf-8-sig"), "um"),
    ],
)
def test_every_form_gives_the_same_material(read, content, unit):
    material = read(content, unit=unit)
    np.testing.assert_allclose(material.range_um, [0.4, 0.8], rtol=1e-14)
    np.testing.assert_allclose(material.index(wavelength_um=[0.4, 0.5, 0.8]), [1.7 + 0.3j, 1.6 + 0.2j, 1.5], atol=1e-13)


@pytest.mark.parametrize("content", [TABLE, YAML])
def test_noise_below_zero_and_joined_ranges_are_read_with_a_warning(read, content):
    with pytest.warns(UserWarning, match="taken for noise"):
        assert read(content.replace("0\n", "-3e-9\n")).index(wavelength_um=0.8) == 1.5
    last = content.splitlines()[-1]
    with pytest.warns(UserWarning, match="more than once at 0.8"):
        assert read(f"{content}{last}.004\n").index(wavelength_um=0.8) == pytest.approx(1.5 + 0.002j)


def test_a_missing_k_is_zero(read):
    assert read("nm n\n400 1.7\n500 1.6\n").index(wavelength_um=0.45) == pytest.approx(1.65, abs=1e-14)


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        (BARE, None, "does not state the unit.*400 to 800"),
        ("Film of 20 nm\n" + BARE, None, "does not state the unit"),
        ("wavelength (1e-9 m),n,k\n" + BARE, None, "does not state the unit"),
        ("wavelength in nm\nenergy in eV\nx,n,k\n" + BARE, None, "both eV and nm"),
        (TABLE, "um", "states its wavelengths in nm"),
        (TABLE, "furlong", "not a unit"),
        (YAML, "nm", "always in µm"),
        ("wavenumber (cm-1),n,k\n" + BARE, None, "cannot tell"),
        ("1/cm,n,k\n" + BARE, None, "cannot tell"),
        ("energy (meV),n,k\n" + BARE, None, "cannot tell"),
        ("nm,<eps1>,<eps2>\n" + BARE, None, "permittivities"),
        ("nm\ne1e2\n" + BARE, None, "permittivities"),
        ("Dielectric function, real and imaginary parts\nnm\n" + BARE, None, "permittivities"),
        ("# Relative permittivity of gold\n# 2024\nwavelength (nm),real,imag\n" + BARE, None, "permittivities"),
        ("k values in units of 1e-3\n" + TABLE, None, "scale factor"),
        *((TABLE.replace(",k", f",{k}"), None, "scale factor") for k in SCALED),
        (BARE.replace(",0.3", ",-3e-4").replace(",0.2", ",-2e-4"), "nm", "gain"),
        ("nm,n,alpha (1/cm)\n" + BARE, None, "cannot tell"),
        ("nm,n_o,n_e\n" + BARE, None, "cannot tell"),
        ("1 2 3 4\n5 6 7 8\n", "um", "4 column"),
        (TABLE.replace("0.2", "-0.2"), None, "line 3.*gain"),
        (TABLE.replace("1.6", "-1.6"), None, "line 3.*negative"),
        (TABLE.replace("1.6", ""), None, "line 3.*missing"),
        (TABLE.replace("500", "0"), None, "line 3.*wavelength must"),
        (TABLE + "500,2.6,0.2\n", None, "different value"),
        (TABLE.replace("500", "#DIV/0!"), None, "line 3.*first cell"),
        (TABLE.replace("400", "about 400"), None, "line 2.*not a number"),
        (TABLE.replace("800", "about 800"), None, "line 4.*first cell"),
        (TABLE + TABLE, None, "2 set"),
        (YAML.replace("0.2", "-0.2"), None, "line 5.*gain"),
        (YAML.replace("1.6 ", ""), None, "line 5.*2 values"),
        (YAML.replace("1.6", "1,6"), None, "line 5.*'1,6'"),
        (YAML.replace("nk", "n2"), None, "not a refractive index"),
        (YAML + FORMULA, None, "one `DATA`.*has 2"),
        ("DATA:\n" + K_ONLY, None, "0 set"),
        (FORMULA + K_ONLY, None, "no wavelength has both"),
        (FORMULA.replace("0.3 2", "2 0.3"), None, "shorter first"),
        (FORMULA.replace("formula 1", "formula 8"), None, "1 to 4 coefficients"),
        (FORMULA.replace("wavelength_range", "span"), None, "wavelength_range"),
        (FORMULA + "]", None, "not valid YAML"),
        (FORMULA + "a: &a [1, 1]\nb: [*a, *a]\n", None, "aliases"),
        pytest.param(FORMULA + "a: " + "[" * 500, None, "limit of 20 levels", id="deep"),
        pytest.param(FORMULA + "a: [" + "1," * 100_000 + "]", None, "20,000 items", id="long"),
        pytest.param(b"1" * (MAX_BYTES + 1), None, "limit", id="large"),
    ],
)
def test_faults_are_named(read, content, unit, message):
    with pytest.raises(ValueError, match=message):
        read(content, unit=unit)


def test_yaml_tags_construct_nothing(read, tmp_path):
    target = tmp_path / "made"
    material = read(YAML + f"EXTRA: !!python/object/apply:os.mkdir [{target}]\n")
    assert material.index(wavelength_um=0.8) == 1.5 and not target.exists()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("sample", "name"), [(TABLE, "a.csv"), (YAML, "a.yml"), (FORMULA, "a.yml")], ids=range(3))
def test_fuzzed_files_give_a_passive_index_or_a_value_error(read, sample, name):
    random = np.random.default_rng(len(sample))
    pieces = [bytes([byte]) for byte in b"\n\t ,;:-.#|[]{}&*!\"'%0159enk\0\xff"] + [
        b"",
        b"1e308",
        b"1e-320",
        b"nan",
        b"- ",
    ]
    accepted = 0
    for _ in range(600):
        content = sample.encode()
        for _ in range(random.integers(1, 4)):
            start = random.integers(len(content))
            content = content[:start] + pieces[random.integers(len(pieces))] + content[start + random.integers(4) :]
        try:
            material = read(content, name)
            index = material.index(wavelength_um=np.linspace(*material.range_um, 9))
        except ValueError as error:
            assert name in str(error) or "formula gives" in str(error), content
        else:
            accepted += 1
            assert np.isfinite(index).all() and (index.imag >= 0).all(), content
    assert 0 < accepted < 600


@pytest.mark.parametrize("title", ["n - ik", "# Gold, N = n-jk", "Convention: n − i*k"])
@pytest.mark.parametrize("sign", ["-", ""])
def test_a_table_that_is_said_to_be_in_n_minus_ik_keeps_its_loss(read, title, sign):
    material = read(f"{title}\nnm,n,k\n400,2.3,{sign}0.035\n500,2.2,{sign}0.02\n600,2.1,0\n")
    assert material.index(wavelength_um=0.5) == pytest.approx(2.2 + 0.02j, abs=1e-14)


@pytest.mark.parametrize("k", [(-0.035, -0.02, -0.008, 1e-5), (-0.03, 0, 0, 0), (-2e-7, -1e-7, 1e-9, 1e-9)])
@pytest.mark.parametrize("head", ["um n k", "DATA:\n  - type: tabulated nk\n    data: |"])
def test_loss_of_the_other_sign_is_never_taken_for_noise(read, head, k):
    with pytest.raises(ValueError, match="sign convention"):
        read(head + "".join(f"\n        0.{4 + i} 2.1 {value}" for i, value in enumerate(k)))


@pytest.mark.parametrize(
    ("names", "axis"),
    [
        (" Mo Density=10.22\n Wavelength (nm), Delta, Beta", [13, 13.5, 14]),
        (" Si3N4 Density=3.44\n Energy(eV), Delta, Beta", 1239.8419843320026 / np.array([13, 13.5, 14])),
        ("E (keV)  δ  β", 1.2398419843320026 / np.array([13, 13.5, 14])),
        ("lambda (A), 1-n, beta (absorption index)", [130, 135, 140]),
    ],
)
def test_x_ray_tables_give_one_less_delta_and_beta(read, names, axis):
    rows = zip(axis, [0.068, 0.0762, -0.01], [0.0055, 0.00644, 0.0076])
    material = read(names + "".join(f"\n  {x}  {delta}  {beta}" for x, delta, beta in rows))
    assert material.index(wavelength_um=0.0135) == pytest.approx(0.9238 + 0.00644j, abs=1e-12)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("nm,n,k", "near 1"),
        ("nm", "near 1"),
        ("Delta and beta of Mo against nm", "which column"),
        ("nm,Psi,Delta", "cannot tell"),
        ("nm,n,beta", "cannot tell"),
        ("nm,delta (x1e-3),beta", "scale factor"),
    ],
)
def test_delta_is_never_taken_for_the_index(read, names, message):
    with pytest.raises(ValueError, match=message):
        read(f"{names}\n13,0.068,0.0055\n14,0.085,0.0076\n")
