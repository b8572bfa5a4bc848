"""Surfaces from height maps and line scans, and out again."""

import collections
import sys
import warnings

import numpy as np
import pandas
import pytest
from fuzzing import damaged

import qpjax as qp

TRUE = qp.Surface(0.3, [(1, 0), (0, 1), (1, -2)], cos=[0.1, 0.0, 0.02], sin=[0.03, 0.05, 0.0])
RIDGE = qp.Surface(0.0, [(1, 0), (2, 0)], cos=[0.1, 0.0], sin=[0.02, 0.03])
S, T = np.meshgrid(np.arange(16) / 16, np.arange(12) / 12, indexing="ij")
MAP = TRUE.height(S, T)
POINTS = np.stack([2 * S, 3 * T, MAP], axis=-1).reshape(-1, 3)
X = np.arange(64) / 64
LINE = np.column_stack([10 * X, RIDGE.height(X, 0)])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def write_and_read(values, header="", max_order=3, fmt="%.17g", **options):
        np.savetxt(tmp_path / "scan.csv", values, fmt, ",", header=header, comments="", encoding="utf-8")
        return qp.Surface.from_file(tmp_path / "scan.csv", max_order, **options)

    return write_and_read


def assert_same(surface, expected, atol=1e-12):  # rounding in the transforms, and in 13 digits of XYZ
    s, t = np.random.default_rng(0).random((2, 50))
    np.testing.assert_allclose(surface.height(s, t), expected.height(s, t), rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("header", "scale", "period"),
    [
        ("", 1, None),
        ("Heights in nm", 1e3, None),
        ("# Channel: Z\n# Width: 3,0 µm\n# Height: 2000 nm\n# Value units: m", 1e-6, (2, 3)),
        ("h=16 w=12\npixel size=5e-007 m\ndata unit=rad\nheight conversion factor (-> m)=2e-008", 50, (8, 6)),
        ("Pixel size (nm),250\nZ unit,nm", 1e3, (4, 3)),
        ("Scan size: 5 um\nWidth: 12\nHeight: 16\nUnits: um", 1, (5, 5)),
    ],
)
def test_matrix_headers(read, header, scale, period):
    surface = read(MAP * scale, header)
    assert_same(surface, TRUE)
    assert surface.report.period == pytest.approx(period)


def test_points_in_any_order_and_units(read):
    shuffled = np.random.default_rng(1).permutation(POINTS)
    surface = read(shuffled[:, ::-1] * [1e3, 1e-3, 1], "Z [nm],Y [mm],X [µm]")
    assert_same(surface, TRUE)
    assert surface.report.period == pytest.approx((2, 3))


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    ("values", "surface", "period"), [(MAP, TRUE, None), (POINTS, TRUE, (2, 3)), (LINE, RIDGE, 10)]
)
def test_tables_that_pandas_saved(tmp_path, index, values, surface, period):
    pandas.DataFrame(values).to_csv(tmp_path / "a.csv", index=index)
    found = qp.Surface.from_file(tmp_path / "a.csv", 3)
    assert_same(found, surface)
    assert found.report.period == pytest.approx(period)


def test_metres_and_maps_that_the_file_does_not_declare_get_a_warning(read):
    with pytest.warns(UserWarning, match="smaller than an atom"):
        read(1e-6 * LINE)
    assert_same(read(1e-6 * LINE, height_unit="m", lateral_unit="m"), RIDGE)
    with pytest.warns(UserWarning, match="map of 16 by 16"):
        read(np.tile(np.cos(2 * np.pi * S[:, 0]), 16))


@pytest.mark.parametrize("corner", [np.nan, 0, 12])
def test_a_matrix_with_coordinates_round_it(read, corner):
    surface = read(np.block([[corner, 3 * T[0]], [2 * S[:, :1], MAP]]))
    assert_same(surface, TRUE)
    assert surface.report.period == pytest.approx((2, 3))


@pytest.mark.parametrize("values", [LINE, LINE[::-1], LINE[:, 1], LINE[None, :, 1], np.insert(LINE, 1, 7.0, axis=1)])
def test_line_scans_give_ridges(read, values):
    surface = read(values)
    assert_same(surface, RIDGE)
    assert surface.orders == ((1, 0), (2, 0), (3, 0))


def test_the_labels_say_which_column_is_the_position(read):
    assert_same(read(LINE[:, ::-1], "Raw um,Lateral um"), RIDGE)


def test_a_stylus_scan_with_rounded_positions(tmp_path):
    rows = "".join(f"{x:.1f},{z * 1e3:.17g},,\r\n" for x, z in LINE)  # steps of 0.15625 read 0.1 or 0.2
    header = "Parameters\r\r\nTip,Radius: 2 µm\r\nRa,1.0 um,0.5 um\r\n\r\r\nLateral um,Raw Nanometer,\r\n"
    (tmp_path / "a.csv").write_bytes((header + rows).encode("latin-1"))
    surface = qp.Surface.from_file(tmp_path / "a.csv", 2)
    assert_same(surface, RIDGE)
    assert surface.report.period == pytest.approx(10, abs=0.02)


def test_absent_rows_do_not_shift_the_others(read):
    surface = read(np.delete(np.column_stack([np.arange(64), LINE[:, 1]]), 31, axis=0))
    assert_same(surface, RIDGE, 2e-4)  # one sample of 64 is interpolated linearly
    assert surface.report.period == pytest.approx(64)
    assert "uneven x" in str(surface.report)


@pytest.mark.parametrize("mark", [np.nan, -9999, -9999.9, -999.99, 32767, -1e10, 1.70141e38])
def test_missing_points_are_filled_and_counted(read, mark):
    heights = MAP.copy()
    heights[3, 4] = heights[9, 1] = mark
    surface = read(heights)
    assert_same(surface, TRUE, 5e-3)  # linear interpolation across a sixth of the period
    assert surface.report.filled == 2


def test_other_units_and_sizes(read):
    surface = read(MAP, height_unit="um", unit="nm", size=(400, 300))
    assert_same(surface, qp.Surface.from_samples(1e3 * MAP, 3), 1e-9)
    assert surface.report.period == pytest.approx((400, 300))


def test_crop_takes_one_period_of_several(read):
    surface = read(np.tile(MAP, (3, 2))[:-5], "pixel size = 0.5", crop=((8, 16), (0, 6)))
    assert_same(surface, TRUE)
    assert surface.report.period == pytest.approx((8, 6))


def test_level_removes_just_the_plane(read):
    even = 0.1 * np.cos(2 * np.pi * (S + 1 / 32))  # symmetric about the middle, so it has no tilt of its own
    plane = 5 + 2 * S - T
    surface = read(even + plane, level=True)
    assert_same(surface, qp.Surface.from_samples(even, 3))
    assert surface.report.changes["level"] == pytest.approx(plane.max())


def test_blend_closes_the_seam_and_leaves_the_middle(read):
    with pytest.warns(UserWarning, match="ends differ"):
        read(X)
    surface = read(X, max_order=32, periodic="blend")
    heights = surface.height(X, 0)
    np.testing.assert_allclose(heights[7:-7], X[7:-7], atol=1e-12)
    assert abs(heights[0] - heights[-1]) < 0.15
    assert surface.report.changes["periodic"] == pytest.approx(abs(heights - X).max())
    assert read(LINE, periodic="blend").report.changes["periodic"] < 1e-4  # what is periodic stays


def test_mirror_doubles_the_period(read):
    surface = read(np.column_stack([X, X]), max_order=64, periodic="mirror")
    np.testing.assert_allclose(surface.height(np.arange(128) / 128, 0), np.r_[X, X[::-1]], atol=1e-12)
    assert surface.report.period == pytest.approx(2)


def test_smooth_is_a_gaussian_and_truncation_is_reported(read):
    damping = np.exp(-2 * (np.pi * 0.5 * np.array([1, 2]) / 10) ** 2)
    assert_same(read(LINE, smooth=0.5), qp.Surface(0, RIDGE.orders, RIDGE.cos * damping, RIDGE.sin * damping))
    assert read(LINE, max_order=1).report.changes == {"max_order": pytest.approx(0.03)}


def test_a_repeated_end_is_pointed_out(read):
    closed = np.vstack([LINE, [10, LINE[0, 1]]])
    with pytest.warns(UserWarning, match="repeats the first"):
        read(closed)
    assert_same(read(closed, crop=(0, 10)), RIDGE)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (MAP, {"max_order": None}, "max_order=8"),
        (MAP, {"header": "pixel size = 1 um"}, "no height unit"),
        (MAP, {"header": "data unit=rad"}, "which is no length"),
        (MAP, {"header": "Sample 4 (nm)"}, "names a unit"),
        (MAP[:-1], {"header": "h=16 w=12"}, "cut short"),
        (MAP, {"header": "Width: 3,000 nm\nHeight: 2,000 nm\nValue units: nm"}, "3,000 nm.*thousands"),
        (MAP, {"header": "Value units: 0.1 nm"}, "which is no length"),
        (LINE, {"header": "x (um),z (10^-3 um)"}, "which is no length"),
        (MAP.ravel(), {"header": "Points: 12\nLines: 16"}, "12 by 16"),
        (np.vstack([3 * T[0], MAP]), {}, "first row looks like coordinates"),
        (np.where(S + T == 0, -7777, MAP), {}, "-7777 lies far"),
        (MAP, {"channel": 1}, "no channels"),
        (MAP, {"unit": "furlong"}, "not a unit"),
        (MAP, {"crop": (0, 4)}, "for a map"),
        (MAP, {"smooth": -1}, "positive"),
        (MAP, {"periodic": "yes"}, "blend"),
        (MAP, {"columns": (0, 12)}, "columns 0 to 11"),
        (np.where(S > 0.3, np.nan, MAP), {}, "at most half"),
        (LINE, {"header": "x,z (nm)"}, "no lateral unit"),
        (LINE, {"header": "x (um),z (V)"}, "'V'"),
        (LINE, {"crop": (5, 20)}, "spans 0 to 10"),
        (LINE[[0, 2, 1, 3]], {}, "rise or fall"),
        (np.column_stack([LINE, LINE[:, 1], LINE[:, 1]]), {}, "looks like positions"),
        (np.column_stack([POINTS, MAP.ravel()]), {}, "looks like positions"),
        (np.vstack([POINTS, [0, 0, 9]]), {}, "two heights"),
        (np.random.default_rng(0).random((30, 3)), {}, "rectangular grid"),
    ],
)
def test_what_cannot_be_told_is_refused(read, values, options, message):
    with pytest.raises(ValueError, match=message):
        read(values, **options)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, 1], object))
    with pytest.raises(ValueError, match="not a .npy array of numbers"):
        qp.Surface.from_file(tmp_path / "a.npy", 1)


@pytest.mark.parametrize(("name", "mebibytes"), [("a.txt", 64), ("a.npy", 256), ("a.gwy", 256), ("a.json", 32)])
def test_large_files_are_refused(tmp_path, name, mebibytes):
    with open(tmp_path / name, "wb") as file:
        file.truncate(mebibytes * 2**20 + 1)
    with pytest.raises(ValueError, match=f"limit .* {mebibytes} MiB"):
        qp.Surface.from_file(tmp_path / name)


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".xyz", ".npy"])
@pytest.mark.parametrize("surface", [TRUE, RIDGE])
def test_exports_read_back(tmp_path, surface, suffix):
    path = (tmp_path / "a").with_suffix(suffix)
    surface.to_file(path, period=(2, 3), unit="nm", samples=(21, 13))
    again = qp.Surface.from_file(path, 2, unit="nm")
    assert_same(again, surface)
    assert any(n for _, n in again.orders) == (surface is TRUE)
    assert again.report.period == (None if suffix == ".npy" else pytest.approx((2, 3)))


@pytest.mark.parametrize("period", [[[2, 0], [0, 3]], [[1, 0], [0.5, -0.8]]])
def test_stl_is_a_closed_solid_of_the_right_volume(tmp_path, period):
    TRUE.to_file(tmp_path / "a.stl", period=period, samples=(16, 12), thickness=0.5)
    data = (tmp_path / "a.stl").read_bytes()
    corners = np.frombuffer(data[84:], [("v", "<f4", (4, 3)), ("", "<u2")])["v"][:, 1:].astype(float)
    assert int.from_bytes(data[80:84], "little") == len(corners)
    edges = collections.Counter((tuple(t[i - 1]), tuple(t[i])) for t in corners for i in range(3))
    assert all(count == 1 and edges[b, a] == 1 for (a, b), count in edges.items())
    volume = abs(np.linalg.det(period)) * (0.3 - MAP.min() + 0.5)
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(volume, rel=1e-6)  # STL holds 32-bit floats


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("a.stl", {}, "period"), ("a.png", {}, "suffix"), ("a.txt", {"samples": 4}, "samples")]
    + [("a.txt", {"samples": 10**6}, "1024"), ("a.stl", {"period": 1, "thickness": 0}, "thickness")],
)
def test_a_refused_export_writes_nothing(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        TRUE.to_file(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["gwy", "x3p"])
def test_instrument_formats(tmp_path, suffix):
    library = pytest.importorskip("SurfaceTopography")
    path = tmp_path / f"a.{suffix}"
    stored = MAP[:, ::-1] if suffix == "gwy" else MAP  # Gwyddion stores the top row of the picture first
    getattr(library.Topography(stored * 1e3, (2e3, 3e3), unit="nm"), f"to_{suffix}")(str(path))
    surface = qp.Surface.from_file(path, 3)
    assert_same(surface, TRUE)
    assert surface.report.period == pytest.approx((2, 3))
    assert_same(qp.Surface.from_file(path, 3, channel=0), TRUE)
    with pytest.raises(ValueError, match="channel='Phase'. Give a name or a number from: 0 "):
        qp.Surface.from_file(path, 3, channel="Phase")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="could not be read"):
        qp.Surface.from_file(path, 3)


def test_instrument_formats_name_their_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "SurfaceTopography.IO", None)
    (tmp_path / "a.gwy").write_bytes(b"GWYP")
    with pytest.raises(ValueError, match="`instruments` extra"):
        qp.Surface.from_file(tmp_path / "a.gwy", 3)


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".xyz", ".npy", ".json"])
def test_fuzzing_gives_a_finite_surface_or_a_value_error(tmp_path, suffix):
    path = (tmp_path / "a").with_suffix(suffix)
    TRUE.to_file(path, period=2, samples=(4, 5))
    if suffix == ".csv":
        np.savetxt(path, LINE[::4], "%.3f", ",", header="x (um),z (nm)")
    options = {} if suffix == ".json" else {"max_order": 2, "level": True, "periodic": "blend", "smooth": 0.1}
    outcomes = collections.Counter()
    for data in damaged(path.read_bytes(), 300):
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore"):
                outcomes[bool(np.isfinite(qp.Surface.from_file(path, **options).height(0.1, 0.2)))] += 1
        except ValueError as error:
            assert path.name in str(error)
            outcomes["refused"] += 1
    assert set(outcomes) == {True, "refused"}
