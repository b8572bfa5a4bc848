"""Tables as people save them give the same numbers, or a message that names the line."""

import numpy as np
import pytest

from qpjax._io.tables.parse import MAX_LINES, parse_table, parse_tables
from qpjax._io.text import read_text
from qpjax._problem.units import find_length_unit

CLEAN = "x (µm),z (nm)\n0,1.5\n0.5,-2.25\n1,3e-2\n"
VALUES = [[0, 1.5], [0.5, -2.25], [1, 0.03]]
FORMS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": '"x (µm)","z (nm)"\n0,"1,5"\n"0,5","-2,25"\n1,"3e-2"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "a commented header": "# " + CLEAN.replace(",", " "),
    "a row of units": CLEAN.replace("x (µm),z (nm)", "x,z\n(µm),(nm)"),
    "titles": "2024 samples\n25.12.2024\nScan 3,\n\n" + CLEAN,
    "a footer": CLEAN + "\nMean,0.2\nEnd of data\n",
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "a column of notes": "x (µm),note,z (nm)\n0,run 1,1.5\n0.5,,-2.25\n1,dust,3e-2\n",
    "comments": CLEAN.replace("1.5\n", "1.5 # first\n# the rest\n"),
    "a typographic minus": CLEAN.replace("-2.", "\u22122."),
    "Fortran's exponent": CLEAN.replace("3e-2", "3.0D-02"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "padding": CLEAN + "\x1a\0\0\0",
    "returns": CLEAN.replace("\n", "\r"),
}


def assert_reads_as_clean(path):
    table = parse_table(read_text(path), "file")
    assert table.values.tolist() == VALUES
    assert [find_length_unit(label) for label in table.labels] == ["um", "nm"]


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    (tmp_path / "a").write_bytes(FORMS[form].encode())
    assert_reads_as_clean(tmp_path / "a")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "a").write_bytes(CLEAN.encode(encoding))
    assert_reads_as_clean(tmp_path / "a")


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "***", "Bad"])
def test_missing_values(mark):
    values = parse_table(CLEAN.replace("-2.25", mark), "file").values
    np.testing.assert_array_equal(values[:, 1], [1.5, np.nan, 0.03])


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [("1.5", "1.5x", 2), ("-2.25", "oops", 3), (",-2.25", "", 3), ("3e-2", "3,0", 4), ("3e-2", "inf", 4)]
    + [
        ("0,1.5", "about 0.0,1.5", 2),
        ("0,1.5", "about 0,1.5", 2),
        ("0.5", "#DIV/0!", 3),
        ("0.5", "O.5", 3),
        ("1,3e-2", "1;3e-2", 4),
        ("1,3e-2", '"1,000",3', 4),
    ],
)
def test_a_damaged_row_is_never_skipped(old, new, line):
    with pytest.raises(ValueError, match=f"line {line}"):
        parse_table(CLEAN.replace(old, new), "file")


@pytest.mark.parametrize(
    "first", ["400,2.1,O.2", "4OO,2.1,0.2", "400,2.l,O.2", "400,two,0.2", "400,2.1 0.2", "400,2.1,0.2x"]
)
@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_a_typo_in_the_first_row_is_not_taken_for_a_title(first, header):
    with pytest.raises(ValueError, match=f"line {1 + bool(header)}"):
        parse_table(f"{header}{first}\n600,2.0,0.1\n800,1.9,0\n", "file")


def test_thousands_marks_are_not_taken_for_decimal_commas():
    with pytest.raises(ValueError, match="'1,020' may mark the thousands"):
        parse_table("980\t990\n1,020\t1,100\n", "file")


def test_an_empty_column_with_a_name_is_kept():
    assert parse_table("x,z,\n0,,\n1,,\n", "file").labels == ("x", "z")


@pytest.mark.parametrize("digits", range(3, 9))
def test_very_long_rows(digits):
    row = ",".join([f"{1.5:.{digits}e}"] * 4000)
    assert parse_table(f"{row}\n{row}\n", "file").values.sum() == 1.5 * 8000


def test_text_parts_tables():
    assert [table.labels for table in parse_tables("wl,n\n1,2\n3,4\n\nwl,k\n1,0\n", "file")] == [
        ("wl", "n"),
        ("wl", "k"),
    ]


def test_limits_and_binary_files(tmp_path):
    with pytest.raises(ValueError, match="more lines than"):
        parse_table("1\n" * (MAX_LINES + 1), "file")
    (tmp_path / "a.xlsx").write_bytes(b"PK\3\4\0\0" + bytes(range(256)))
    with pytest.raises(ValueError, match="spreadsheet"):
        read_text(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="folder"):
        read_text(tmp_path)
