"""What each plot draws, read back from its axis."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import qpjax as qp


@pytest.fixture(scope="module")
def glass():
    stack = qp.Stack.optical(1.0, 0.8, [1.0, 1.5], [qp.Surface.flat()])
    return qp.solve(stack, qp.PlaneWave(polarization="unpolarized")), stack


def test_history_marks_refinements_on_the_given_axis():
    entries = {"step": np.arange(4), "value": np.array([1, 0.1, 1e-2, 1e-5]), "modes": np.array([9, 9, 13, 13])}
    ax = plt.subplots()[1]
    assert qp.plot.history(entries, ax=ax) is ax and len(plt.get_fignums()) == 1
    curve, mark = ax.lines
    assert list(curve.get_ydata()) == list(entries["value"]) and mark.get_xdata()[0] == 2 and ax.get_yscale() == "log"
    assert qp.plot.history(entries | {"value": -entries["value"]}).get_yscale() == "linear"


def test_a_surface_is_drawn_on_its_lattice():
    lattice = np.array([[2.0, 0.0], [1.0, 1.5]])
    mesh = qp.plot.surface(qp.shapes.sinusoid(0.1, order=(0, 1)), lattice).collections[0]
    expected = qp.shapes.sinusoid(0.1).height(np.asarray(mesh.get_coordinates())[..., 1] / 1.5, 0)
    np.testing.assert_allclose(mesh.get_array(), expected, atol=1e-14)


def test_a_section_follows_each_interface_and_names_the_layers():
    faces = [qp.shapes.egg_box(0.1), qp.Surface.flat(-0.5)]
    ax = qp.plot.section(qp.Stack.optical((2.0, 1.0), 0.8, [1, 2 + 0.1j], faces, backing="pec"), t=0.3)
    for line, face in zip(ax.lines, faces, strict=True):
        np.testing.assert_allclose(line.get_ydata(), face.height(line.get_xdata() / 2, 0.3), atol=1e-14)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["n = 1", "n = 2 + 0.1i"]


def test_spectra_come_from_solutions_or_curves(glass):
    ax = qp.plot.spectrum([1, 2], [glass[0], glass[0]])
    assert {line.get_label(): line.get_ydata()[0] for line in ax.lines} == pytest.approx(
        {"reflectance": 0.04, "transmittance": 0.96}
    )
    qp.plot.spectrum([1, 2], {r"$\nonsense$": [0.1, 0.2]}).figure.canvas.draw()  # a label is never a formula


def test_orders_are_bars_of_efficiency(glass):
    ax = qp.plot.orders(glass[0])
    specular = [label.get_text() for label in ax.get_xticklabels()].index("(0, 0)")
    assert [bars[specular].get_height() for bars in ax.containers] == pytest.approx([0.04, 0.96])


def test_a_field_cut_shows_the_standing_wave(glass):
    mesh = qp.plot.field(*glass, z=(-0.2, 0.2), samples=3).collections[0]
    np.testing.assert_allclose(mesh.get_array()[:, 0], [0.64, 0.64, 1.44], atol=1e-10)
    real = qp.plot.field(glass[0].for_polarization("s"), glass[1], "real", z=(-0.2, 0.2), samples=3).collections[0]
    np.testing.assert_allclose(real.get_array()[1], 0.8, atol=1e-10)


def test_bad_input_is_named(glass):
    for draw, message in [
        (lambda: qp.plot.history({"value": [1]}, "loss"), "no 'loss'"),
        (lambda: qp.plot.spectrum([1, 2], {"R": [0.1]}), "2 values"),
        (lambda: qp.plot.orders([glass[0]]), "One solution"),
        (lambda: qp.plot.orders(glass[0], "up"), "`side`"),
        (lambda: qp.plot.field(*glass, "phase"), "`part`"),
        (lambda: qp.plot.field(*glass, component=3), "`component`"),
        (lambda: qp.plot.section(glass[1], cells=0), "`cells`"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
    assert not plt.get_fignums()


def test_a_section_shows_overhangs_and_rods_in_every_cell():
    profile, rod = qp.shapes.lamellar(0.5, period=1.0, slant_deg=60), qp.Inclusion(0, 3, circle=(5.5, 1, 0.1))
    ax = qp.plot.section(qp.Stack.optical(1.0, 0.8, [1, 2], [profile], inclusions=[rod]))
    colour_at = lambda *point: [p for p in ax.patches if p.get_path().contains_point(point)][-1].get_facecolor()
    air, glass, wire = colour_at(0.1, 0.8), colour_at(0.1, -0.1), colour_at(0.5, 1)
    assert len({air, glass, wire}) == 3
    assert [colour_at(1.05, 0.45), colour_at(0.7, 0.05), colour_at(1.5, 1)] == [glass, air, wire]


def test_lengths_have_their_unit(glass):
    sound = qp.Stack(1.0, [1, 2], [qp.Surface.flat()])
    assert qp.plot.section(glass[1]).get_xlabel() == "x (µm)"
    assert qp.plot.section(sound, unit="mm").get_ylabel() == "z (mm)"
    assert qp.plot.surface(qp.shapes.egg_box(0.1), unit="nm").figure.axes[1].get_ylabel() == "height (nm)"


def test_a_map_of_the_orders_leaves_the_closed_ones_blank(glass):
    reflected, transmitted = (qp.plot.order_map(glass[0], side).collections[0] for side in ("reflected", "transmitted"))
    assert reflected.get_array().filled(-1) == pytest.approx(np.array([[-1, 0, -1], [0, 0.04, 0], [-1, 0, -1]]))
    assert transmitted.get_array().sum() == pytest.approx(0.96) and transmitted.get_array().count() == 9


def test_a_spectrum_map_draws_the_anomalies_of_the_grating_equation():
    def build(wavelength, polar_deg):
        stack = qp.Stack.optical(500, wavelength, [1], [qp.shapes.sinusoid(10)], backing="pec", unit="nm")
        return stack, qp.PlaneWave(polar_deg=polar_deg, polarization="s")

    axes = {"wavelength": np.linspace(900, 520, 20), "polar_deg": np.linspace(0, 40, 15)}
    values = xarray.DataArray(np.zeros((20, 15)), axes, name="reflectance")
    ax = qp.plot.spectrum_map(values, build)
    [line] = ax.collections[1:]
    wavelength, angle = line.get_paths()[0].vertices.T
    assert wavelength == pytest.approx(500 * (1 + np.sin(np.radians(angle))), abs=0.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wavelength (nm)", "polar angle (degrees)")
    with pytest.raises(ValueError, match="two axes"):
        qp.plot.spectrum_map(values[0])


def test_a_watched_run_keeps_one_picture_and_always_draws_the_result(monkeypatch):
    shown, drawn = [], []
    with pytest.warns(UserWarning, match="only in a notebook"):
        qp.plot.watch()
    monkeypatch.setattr("IPython.get_ipython", object)
    monkeypatch.setattr("IPython.display.DisplayHandle.display", lambda _, image: shown.append("new"))
    monkeypatch.setattr("IPython.display.DisplayHandle.update", lambda _, image: shown.append(image.data[1:4]))
    monkeypatch.setattr("qpjax.plot._watch._PAUSE", 1e9)
    watch = qp.plot.watch(lambda result, ax: drawn.append(result.params))
    entries = {"step": np.arange(2), "value": np.ones(2), "modes": np.ones(2)}
    for params, message in enumerate(["", "", "Done."]):
        watch(qp.design.Result(params, 1.0, 0.0, message, None, entries))
    assert shown == ["new", b"PNG"] and drawn == [0, 2] and not plt.get_fignums()


def test_a_section_stops_inside_an_incoherent_layer():
    faces = [qp.Surface.flat(1000.0), qp.shapes.sinusoid(0.1), qp.Surface.flat(-0.5)]
    stack = qp.Stack.optical(1.0, 0.6, [1, 1.5, 2, 1], faces, incoherent=[1])
    assert qp.plot.section(stack).get_ylim() == pytest.approx((-0.75, 0.35), abs=1e-3)
    assert qp.plot.section(stack, z=(1001, 999)).get_ylim() == (999, 1001)
    with pytest.raises(ValueError, match="two different heights"):
        qp.plot.section(stack, z=(0, 1, 2))


def test_orders_that_nothing_couples_to_have_no_bar(glass):
    assert [label.get_text() for label in qp.plot.orders(glass[0]).get_xticklabels()] == ["(0, 0)"]


def test_a_spectrum_takes_solutions_from_any_iterable(glass):
    for solutions in (iter([glass[0]]), {0.8: glass[0]}.values()):
        assert qp.plot.spectrum([0.8], solutions).lines[0].get_ydata() == pytest.approx([0.04])


def test_a_spectrum_takes_one_array():
    values = xarray.DataArray([0.1, 0.2], name="reflectance")
    (line,) = qp.plot.spectrum([1, 2], values).lines
    assert line.get_label() == "reflectance" and list(line.get_ydata()) == [0.1, 0.2]


def test_a_misplaced_argument_is_named(glass):
    with pytest.raises(ValueError, match="a Stack was given"):
        qp.plot.field(*glass[::-1])
    with pytest.raises(ValueError, match="without its wave"):
        qp.plot.section((glass[1], qp.PlaneWave()))
