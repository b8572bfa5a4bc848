"""Tables of numbers, as people and instruments save them.

    table = parse_table(text, str(path))        # or parse_tables, where text lines part several blocks
    table.labels, table.values                  # ("wavelength (nm)", "n", "k"), floats of shape (rows, 3)

Cells may be parted by tabs, semicolons, commas, bars or spaces, be quoted, and have decimal points or commas.
Empty rows, comments, title rows, footers, columns of notes and empty columns at the edges are passed over.
A missing value is NaN. A damaged row is never skipped: it gets a ValueError that names the line.
"""

import dataclasses
import re
from array import array

import numpy as np
from jaxtyping import Float, Int

from qpjax._io.tables.dialect import MISSING, STARTS_AS_NUMBER, Dialect, choose_dialect
from qpjax._problem.units import as_length_unit

MAX_LINES = 2_000_000
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")

_SPREADSHEET_ERROR = r"#(N/A|NV|NAME\?|[A-Z/0]+!)"
_COMMENT = re.compile(rf"[\s\"]*(?!{_SPREADSHEET_ERROR})(#|%|//|!)")
_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}


@dataclasses.dataclass(frozen=True)
class Table:
    """One block of rows of numbers, and the text above it."""

    header: tuple[str, ...]  # the lines of text above the numbers, comments included
    labels: tuple[str, ...]  # one a column, with a row of units joined on; () if the columns have no names
    values: Float[np.ndarray, "rows columns"]  # NaN where missing, never infinite
    lines: Int[np.ndarray, " rows"]  # each row's line in the file, from 1, for messages
    dialect: Dialect = Dialect(None, ".")


@dataclasses.dataclass
class _Block:
    """A table while it is being read. Rows lie end to end in `values`, because they may differ in length."""

    header: list[str] = dataclasses.field(default_factory=list)
    values: "array[float]" = dataclasses.field(default_factory=lambda: array("d"))
    widths: list[int] = dataclasses.field(default_factory=list)
    lines: list[int] = dataclasses.field(default_factory=list)


def parse_tables(text: str, source: str) -> list[Table]:
    """Return every block of numbers in `text`; a line of text starts a new one. `source` names the file in errors."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"{source} has more lines than the limit of {MAX_LINES:,}. Save fewer points.")
    for typed, plain in _TYPOGRAPHY.items():
        text = text.replace(typed, plain)
    lines = text.split("\n")
    dialect = choose_dialect(lines)
    blocks = [_Block()]
    for number, line in enumerate(lines, start=1):
        if line.strip(' \t,;|"'):
            _add_line(blocks, line, number, dialect, source)
    tables = [_finish(block, lines, dialect, source) for block in blocks if block.lines]
    if not tables:
        raise ValueError(f"{source} has no rows of numbers. Export it as text or CSV, with only numbers in the rows.")
    return tables


def parse_table(text: str, source: str) -> Table:
    """Return the one block of numbers in `text`. Lone rows of numbers in the header count as header."""
    *earlier, table = parse_tables(text, source)
    for other in earlier:
        if len(other.lines) > 1 or other.values.shape[1] == table.values.shape[1]:
            raise ValueError(
                f"{source}: the text {table.header[0][:60]!r} interrupts the numbers before line {table.lines[0]}. "
                "Mend or remove that line, or keep one table in each file."
            )
    return dataclasses.replace(table, header=tuple(line for part in (*earlier, table) for line in part.header))


def _add_line(blocks: list[_Block], line: str, number: int, dialect: Dialect, source: str) -> None:
    block = blocks[-1]
    cells = dialect.cells(line)
    row = dialect.numbers(cells)
    if row is None and "#" in line and not _COMMENT.match(line):  # a comment after the numbers
        row = dialect.numbers(dialect.cells(re.split(r"\s#\s", line)[0].rstrip()))
    if row and dialect.notes and not "".join(cells).strip():  # a note alone
        return
    if row:
        block.values.extend(row)
        block.widths.append(len(row))
        block.lines.append(number)
    elif _COMMENT.match(line):
        if not block.lines:
            block.header.append(line)
    elif _is_damaged_row(cells, dialect, after_rows=bool(block.lines)):
        i = next(i for i, cell in enumerate(cells) if dialect.number(cell) is None)
        place = f"cell {i + 1}" if i else "the first cell"
        raise ValueError(
            f"{source}, line {number}: {cells[i].strip()[:40]!r} in {place} is not a number like the others. Use one "
            f"separator and one decimal mark (here {dialect.decimal!r}), with no units or thousands separators."
        )
    elif block.lines:
        blocks.append(_Block(header=[line]))
    else:
        block.header.append(line)


def _is_damaged_row(cells: list[str], dialect: Dialect, after_rows: bool) -> bool:
    """Tell a row with a bad cell from a title or a footer, which may start with a year or a count."""
    cells = [cell.strip() for cell in cells if cell.strip()]
    if not cells:
        return False
    numbers = [dialect.number(cell) is not None for cell in cells]
    if numbers[0] and (after_rows or not (cells[0].isdigit() or cells[0].lower() in MISSING)):
        return True
    if all(STARTS_AS_NUMBER.match(cell) for cell in cells):
        return any(numbers) or not re.search(r"\d[-/:]\d|\d\.\d+\.\d{2}|[^\W\deE]{2}", cells[0])  # a date, or words
    if len(cells) > 1 and all(numbers[1:]) and re.search(rf"\d[.,]\d|{_SPREADSHEET_ERROR}", cells[0]):
        return True
    return (
        len(cells) > 3
        and sum(numbers) == len(cells) - 1
        and (after_rows or numbers[0] or bool(re.search(r"\d", cells[0])))
    )


def _finish(block: _Block, lines: list[str], dialect: Dialect, source: str) -> Table:
    flat, widths, numbers = np.array(block.values), np.array(block.widths), np.array(block.lines)
    if len(widths) > 2 and widths[0] != widths[1] and widths[0] <= 2 and len(widths) - 1 in flat[: widths[0]]:
        flat, widths, numbers = flat[widths[0] :], widths[1:], numbers[1:]  # a first line that counts the rows
    values = _rectangle(flat, widths, numbers, source)
    _require_whole_first_row(block, lines, dialect, source)
    _require_no_thousands_marks([lines[number - 1] for number in numbers[:1000]], dialect, source)
    if np.isinf(values).any():
        line = numbers[np.isinf(values).any(axis=1)][0]
        raise ValueError(f"{source}, line {line}: a value is infinite. Mend it, or write NaN if it is missing.")
    # A spreadsheet pads a table with empty columns. One that says NaN is data, and so is a gap inside a matrix.
    first = dialect.cells(lines[numbers[0] - 1])[: values.shape[1]]
    used = np.flatnonzero(~np.isnan(values).all(axis=0) | [bool(cell.strip()) for cell in first])
    named = [i for i, cell in enumerate(dialect.cells(block.header[-1])) if cell.strip()] if block.header else []
    if dialect.separator and set(used) < set(named) and named[-1] < values.shape[1]:  # so is one with a name
        used = np.array(named)
    if not len(used):
        raise ValueError(f"{source}, line {numbers[0]}: this row has no numbers. Remove it.")
    if len(used) > 4:
        used = np.arange(used[0], used[-1] + 1)
    return Table(tuple(block.header), _labels(block.header, dialect, used), values[:, used], numbers, dialect)


def _require_whole_first_row(block: _Block, lines: list[str], dialect: Dialect, source: str) -> None:
    """Refuse a line just above the rows that is too like them to be a title."""
    line = block.header[-1] if block.header else "#"
    cells = [cell.strip() for cell in dialect.cells(line) if cell.strip()]
    if _COMMENT.match(line) or re.search(r"[=:]", line) or abs(len(cells) - block.widths[0]) > 1:
        return
    words = [cell for cell in cells if 2 * len(re.findall(r"[-+.,\d]", cell)) < len(cell)]
    starts_as_row = dialect.number(cells[0]) is not None and len(cells) >= block.widths[0]
    is_like_a_row = starts_as_row and len(words) == 1 and (len(cells) > 2 or dialect.separator)
    is_like_a_row = (
        is_like_a_row
        or (
            len(cells) == block.widths[0] > 1
            and len(block.header) > 1  # so it stands under the names
            and bool(re.search(r"\d", cells[0]))
            and dialect.numbers(cells[1:]) is not None
        )
    )
    if is_like_a_row or (not words and any(dialect.number(cell) is not None for cell in cells)):
        raise ValueError(
            f"{source}, line {lines.index(line) + 1}: {line[:60]!r} looks like a row with a cell that is not a number. "
            'Mend it, or start it with "# " if it is a title.'
        )


def _require_no_thousands_marks(rows: list[str], dialect: Dialect, source: str) -> None:
    """Refuse numbers such as 1,250 among others such as 980, where the comma is as likely to mark the thousands."""
    cells = [cell.strip() for row in rows for cell in dialect.cells(row[:2000])] if dialect.decimal == "," else []
    marked = [cell for cell in cells if "," in cell]
    if marked and all(map(THOUSANDS.fullmatch, marked)) and any(re.fullmatch(r"-?\d{3}", cell) for cell in cells):
        raise ValueError(f"{source}: the comma in {marked[0]!r} may mark the thousands. Save it with no such marks.")


def _rectangle(
    flat: Float[np.ndarray, " cells"], widths: Int[np.ndarray, " rows"], lines: Int[np.ndarray, " rows"], source: str
) -> Float[np.ndarray, "rows columns"]:
    """Return the rows cut to the shortest, provided that only empty cells are cut."""
    column = np.arange(len(flat)) - np.repeat(np.cumsum(widths) - widths, widths)
    inside = column < widths.min()
    if not np.isnan(flat[~inside]).all():
        usual = np.bincount(widths).argmax()
        odd = np.flatnonzero(widths != usual)[0]
        raise ValueError(
            f"{source}, line {lines[odd]}: this row has {widths[odd]} values where others have {usual}. "
            "Give every row the same number, and write NaN for a missing one."
        )
    return flat[inside].reshape(len(widths), -1)


def _labels(header: list[str], dialect: Dialect, used: Int[np.ndarray, " columns"]) -> tuple[str, ...]:
    """Return the names of the columns, from the nearest line above that has one for each."""
    rows = [row for line in header[-3:] if (row := _split_labels(line, dialect, used))]
    last = {cell.strip("()[]").lower() for cell in rows[-1]} if len(rows) > 1 else set()
    if (any(map(as_length_unit, last)) or last & {"ev", "kev"}) and not last & {"n", "k", "delta", "beta"}:
        return tuple(f"{name} {unit}".strip() for name, unit in zip(rows[-2], rows[-1]))
    return rows[-1] if rows else ()


def _split_labels(line: str, dialect: Dialect, used: Int[np.ndarray, " columns"]) -> tuple[str, ...]:
    line = line[:2000].lstrip("#%/! ")
    cells = [cell.strip() for cell in dialect.cells(line)]
    if dialect.separator and len(cells) > used[-1] and sum(map(bool, cells)) == sum(bool(cells[i]) for i in used):
        names = tuple(cells[i] for i in used)
        if sum(map(bool, names)) >= min(2, len(used)) or any(map(as_length_unit, names)):
            return names
    # Names hold spaces of their own, so try the surer separators first. A unit stays with its name.
    units = r"(?![(\[/]|in\s|(?:[nuµμmc]m|k?eV|microns?)\b)(?<!/ )(?<!\sin )"
    for pattern in (r'"\s+"', r"[\t;,|]", r"\s{2,}", r"\s+" + units + r"(?=\S)", r"\s+"):
        names = tuple(name.strip(' "') for name in re.split(pattern, line.strip()) if name.strip(' "'))
        if len(names) == len(used):
            return names
    return ()
