"""Reading problem files. Nothing here solves a curved stack."""

import codecs
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from fuzzing import damaged

import qpjax as qp

EXAMPLES = Path(__file__).parents[2] / "examples"
FILM = """\
version = 1
unit = "um"

[parameters]
thick = 0.1

[stack]
kind = "optical"
period = 1

[wave]
wavelength = 0.8
polarization = "s"

[[layers]]
index = 1

[[interfaces]]
shape = "flat"

[[layers]]
index = "2 + 0.5i"
thickness = "thick"

[[interfaces]]
shape = "conformal"

[[layers]]
index = 1.0

[sweep]
thick = { start = 0.1, stop = 0.7, count = 4 }
polarization = ["s", [1, "1i"]]

[design]
steps = 5
vary = { thick = [0.05, inf] }

[[design.goals]]
quantity = "absorptance"
layer = 1
aim = 0.5
weight = 2

[[design.goals]]
quantity = "reflectance"
order = [0, 0]
aim = "minimize"
"""


@pytest.fixture
def load(tmp_path):
    shutil.copytree(EXAMPLES / "data", tmp_path / "data")

    def load(contents):
        path = tmp_path / "problem.toml"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return qp.load(path)

    return load


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-15), tuple(first), tuple(second))


def film(thickness=0.1, **wave):
    faces = [qp.Surface.flat(0), qp.Surface.flat(-thickness)]
    return qp.Stack.optical(1, 0.8, [1, 2 + 0.5j, 1], faces), qp.PlaneWave(polarization="s", **wave)


def test_a_file_gives_what_python_would(load):
    problem = load(FILM)
    assert_same(problem, film())
    assert_same(problem.build(thick=0.3, polar_deg=20), film(0.3, polar_deg=20))
    assert problem.axes == {"thick": [0.1, 0.3, 0.5, 0.7], "polarization": ["s", [1, 1j]]}
    assert jax.grad(lambda thick: problem.build(thick=thick)[0].interfaces[1].z)(0.2) == -1
    with pytest.raises(ValueError, match="Did you mean thick"):
        problem.build(thik=1)


def test_the_examples_hold_what_they_say_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paper = qp.Stack(1, [10, 20], [qp.shapes.egg_box(0.2)]), qp.PlaneWave(polar_deg=30, azimuth_deg=45)
    assert_same(qp.load(EXAMPLES / "paper.toml"), paper)
    panel = qp.load(EXAMPLES / "acoustic-panel.toml").stack
    assert panel.wavenumbers[0] == pytest.approx(2 * np.pi * 3000 / 343e3)  # per millimetre
    grating = qp.load(EXAMPLES / "coated-grating.toml")
    assert grating.build(wavelength=600)[0].wavenumbers[1] == pytest.approx(2 * np.pi / 600 * (2.12 + 0.012j))
    assert [face.height(0, 0) for face in grating.stack.interfaces] == [25, -95]
    measured = qp.load(EXAMPLES / "height-map.toml")
    assert measured.stack.period == pytest.approx([360, 360]) and "1 missing points" in measured.notes[0]
    assert measured.stack.interfaces[0].height(0, 0) == pytest.approx(18, abs=0.3)
    assert [path.name for path in measured.files] == ["height-map.toml", "bumps.csv"]
    assert len(qp.load(EXAMPLES / "wide-cell.toml").stack.interfaces[0].orders) == 84
    assert qp.load(EXAMPLES / "slanted-coupler.toml").stack.interfaces[0].points[:, 1].max() == 300
    assert qp.load(EXAMPLES / "thick-substrate.toml").stack.incoherent == (1,)


@pytest.mark.parametrize(
    ("keys", "surface"),
    [
        (
            '"fourier"\norders = [[1, 0], [0, 2]]\nsin = [0.1, "thick"]',
            lambda: qp.Surface(0, [(1, 0), (0, 2)], sin=[0.1, 0.1]),
        ),
        ('"sinusoid"\namplitude = 0.1\norder = [1, 1]\nz = 2', lambda: qp.shapes.sinusoid(0.1, order=(1, 1), z=2)),
        ('"bumps"\nheight = 0.1\nwidth = 0.9', lambda: qp.shapes.bumps(0.1, 0.9, period=2)),
        ('"trapezoid"\nheight = 0.1\nduty = 0.4', lambda: qp.shapes.trapezoid(0.1, duty=0.4)),
        ('"blaze"\nheight = 0.1\nmax_order = 2', lambda: qp.shapes.blaze(0.1, max_order=2)),
        (
            '"rough"\nrms = 0.01\ncorrelation_length = 0.5\nseed = 3',
            lambda: qp.shapes.rough(0.01, 0.5, seed=3, period=2),
        ),
    ],
)
def test_each_shape(load, keys, surface):
    problem = load(FILM.replace('"flat"', keys).replace("period = 1", "period = 2"))
    assert_same(problem.stack.interfaces, [surface(), surface().shifted(-0.1)])


def test_a_saved_surface_and_a_lossless_material(load, tmp_path):
    qp.shapes.sinusoid(0.02).to_file(tmp_path / "face.json")
    text = FILM.replace('"flat"', '"file"\nfile = "face.json"')
    stack = load(text.replace("index = 1\n", "material = 'data\\coating.csv'\nlossless = true\n")).stack
    assert stack.interfaces[0].cos == 0.02 and stack.wavenumbers[0] == pytest.approx(2 * np.pi * 2.07 / 0.8)


def test_the_objective_is_the_sum_of_the_goals(load):
    design = load(FILM).design
    solutions = [qp.solve(*problem) for problem in design["build"](design["params"])]
    assert design["objective"](solutions, None) == pytest.approx(2 * (0.413221 - 0.5) ** 2 + 0.259068, abs=1e-6)
    assert design["bounds"] == ({"thick": 0.05}, {"thick": np.inf})
    band = FILM.replace("thick = { start", "polar_deg = { start").replace("steps = 5", "steps = 5\nover_sweep = true")
    assert len(load(band).design["build"]({"thick": 0.2})) == 8


@pytest.mark.parametrize(
    "saved",
    [
        FILM.replace("\n", "\r\n").encode(),
        FILM.replace("\n", "\r").encode(),
        codecs.BOM_UTF8 + FILM.encode(),
        FILM.encode("utf-16"),
        FILM.replace('"um"', '"µm"').encode("cp1252"),
        ("\n# A title\n" + FILM.replace("\n", "  \n\n\t").replace(" = ", "=")).encode(),
        FILM.replace("0.8", '"0.8"').replace("2 + 0.5i", "2+0.5j").encode(),
    ],
    ids=["crlf", "cr", "bom", "utf-16", "cp1252", "spaces", "quoted"],
)
def test_ordinary_variations_read_the_same(load, saved):
    assert_same(load(saved), film())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("thickness =", "thicknes =", r"line 23, layers\[1\].thicknes: .* Did you mean thickness\?"),
        ("wavelength =", "Wavelength =", r"line 12, wave.Wavelength: .* Did you mean wavelength\?"),
        ("[wave]", "[waves]", r"line 11, waves: .* Did you mean wave\?"),
        ('shape = "flat"', 'shap = "flat"', r"line 19, interfaces\[0\].shap: .* Did you mean shape\?"),
        ('"conformal"', '"conformel"', r"line 26, .* Did you mean conformal\?"),
        ('= "thick"', '= "thik"', r"line 23, .* Did you mean thick\?"),
        ('= "thick"', "= 0.1", "line 5, parameters.thick: Nothing uses it"),
        ('= "thick"', "= \"__import__('os')\"", "is not a number"),
        ("version = 1", "", "`version` is missing"),
        ("version = 1", "version = 2", "Upgrade"),
        ('unit = "um"', "", "`unit` is missing"),
        ('"um"', '"furlong"', "line 2, unit: .* not a unit"),
        ("0.8", "0,8", "line 12.* decimal point"),
        ("0.8", ".8", "digit on each side"),
        ("0.8", "800 nm", "number alone"),
        ("0.8", "nan", "line 12, .* finite"),
        ("0.8", "true", "not a number"),
        ('"2 + 0.5i"', "2 + 0.5i", "complex number in quotes"),
        ('"2 + 0.5i"', '"2 - 0.5i"', "layer 1 .* gain"),
        ('"optical"', "“optical”", "straight quotes"),
        ('"optical"', "optical", "text in quotes"),
        ("index = 1.0", "index = 1.0\nthickness = 3", "half-space"),
        ("index = 1.0", 'material = "none.yml"', r"line 29, layers\[2\].material: Cannot read .*none.yml"),
        ("index = 1.0", "index = 1.0\nlossless = true", "no such key"),
        ("[[layers]]\nindex = 1.0", "", r"There are 2, but 2 interface\(s\) need 3"),
        ('"conformal"', '"conformal"\nz = -1', "in one way"),
        ('"flat"', '"conformal"', "no interface above it"),
        ('"flat"', '"sinusoid"', "`amplitude` is missing"),
        ('"flat"', '"file"\nfile = "data/bumps.csv"\nmax_order = 1', "spans .*360.* but the period is"),
        ("thick = 0.1", "thick = -0.1", "interface"),
        ("period = 1", "period = " + "[" * 5000, "nested too deeply"),
        ("period = 1", "#" * 2**20, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    assert old in FILM
    with pytest.raises(ValueError, match=message):
        load(FILM.replace(old, new))


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("axes", "thick = { start", "polar = { start", r"line 32, sweep.polar: .* Did you mean polar_deg\?"),
        ("axes", "count = 4", "count = 10000000000", "line 32, sweep.thick.count: It must be from 2"),
        ("axes", "count = 4", "step = 0.2", "no such key"),
        ("axes", '["s", [', '["S", [', r"Did you mean s\?"),
        ("design", "{ thick = [", "{ thin = [", r"design.vary.thin: .* Did you mean thick\?"),
        ("design", "0.05, inf", "0.2, 1", "starts at 0.1, outside"),
        ("design", "0.05, inf", "1, 0", r"\[lower, upper\]"),
        ("design", "steps = 5", 'steps = 5\noptimizer = "adam"', "`learning_rate` is missing"),
        ("design", "steps = 5", "steps = 5\nover_sweep = true", "swept too"),
        ("design", "layer = 1", "layer = 2", r"line 41, design.goals\[0\].layer"),
        ("design", 'quantity = "abs', 'quantty = "abs', r"Did you mean quantity\?"),
        ("design", "aim = 0.5", "aim = 50", "from 0 to 1"),
        ("design", "[0, 0]", "[0]", "two whole numbers"),
    ],
)
def test_a_mistake_in_a_sweep_or_a_design_shows_only_when_that_is_used(load, table, old, new, message):
    problem = load(FILM.replace(old, new))
    with pytest.raises(ValueError, match=message):
        getattr(problem, table)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", ["film", *sorted(path.name for path in EXAMPLES.glob("*.toml"))])
def test_a_damaged_file_loads_or_gets_a_message(load, name):
    text = FILM if name == "film" else (EXAMPLES / name).read_text(encoding="utf-8")
    values = ["[]", "{}", "[[1]]", "[1, [2]]", "true", '""', '"a"', "-1", "0", "1e308", "9" * 400, "1979-05-27", '"1i"']
    lines = text.split("\n")
    retyped = [
        "\n".join([*lines[:i], f"{line.split(' = ')[0]} = {value}", *lines[i + 1 :]])
        for i, line in enumerate(lines)
        for value in values
        if " = " in line
    ]
    refused = 0
    for contents in [*damaged(text.encode(), 150), *retyped]:
        try:
            problem = load(contents)
            _ = "[sweep]" in text and problem.axes, "[design]" in text and problem.design
        except ValueError as error:
            assert "problem.toml" in str(error)
            refused += 1
    assert 100 < refused < 150 + len(retyped)


def test_sides_crystals_solids_and_incoherent_layers(load):
    tilted = "index = 1.5\nextraordinary = { material = 'data/coating.csv' }\naxis = [1, 0, 'thick']"
    problem = load(FILM.replace('index = "2 + 0.5i"', tilted).replace('"s"\n', '"s"\nside = "below"\n'))
    assert problem.stack.indices[1].axis.tolist() == [1, 0, 0.1] and problem.wave.side == "below"
    assert problem.build(side="above")[1].side == "above"
    tensor = 'permittivity = [[2, "0.1i", 0], ["-0.1i", 2, 0], [0, 0, 3]]'
    assert load(FILM.replace('index = "2 + 0.5i"', tensor)).stack.indices[1].permittivity[1, 0] == -0.1j
    thick = FILM.replace("thick = 0.1", "thick = 10").replace('0.5i"', '0.5i"\nincoherent = true')
    assert load(thick).stack.incoherent == (1,)
    sound = FILM.replace("optical", "acoustic").replace('wavelength = 0.8\npolarization = "s"', "frequency_hz = 1e9")
    sound = sound.replace('index = "2 + 0.5i"', "shear_speed_m_s = 500\nindex = 1.0")
    sound = re.sub("index = .*", "speed_m_s = 1500\ndensity_kg_m3 = 1000", sound)
    assert load(sound).stack.shear_speeds == (None, pytest.approx(5e8), None)


def test_a_photocurrent_as_a_goal(load):
    text = FILM.split("[sweep]")[0] + "[sweep]\nwavelength = [0.4, 0.7, 0.9]\npolar_deg = [0, 0]\n[design]\nsteps = 1\n"
    text += "over_sweep = true\nvary = { thick = [0, 1] }\n"
    text += 'goals = [{ quantity = "photocurrent", layer = 1, aim = "maximize" }]'
    design = load(text).design
    solutions = [qp.solve(*problem) for problem in design["build"](design["params"])]
    current = float(qp.photocurrent([0.4, 0.7, 0.9], [one.absorptance[1] for one in solutions[::2]]))
    assert design["objective"](solutions, None) == pytest.approx(-current)
    assert qp.design.maximize_photocurrent([0.4, 0.7, 0.9], 1)(solutions[::2], None) == pytest.approx(-current)
