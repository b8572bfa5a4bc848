"""How a table parts its cells and writes its numbers, and how to tell that from its lines."""

import collections
import csv
import math
import re
from typing import NamedTuple

MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "bad", "nodata", "-", "--", "---", "***", "?"}
STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")


class Dialect(NamedTuple):
    separator: str | None  # None is any run of white space
    decimal: str
    notes: tuple[int, ...] = ()  # columns that hold words, which read as empty

    def cells(self, line: str) -> list[str]:
        cells = self._split(line)
        for i in self.notes:
            if i < len(cells) and not STARTS_AS_NUMBER.match(cells[i].strip()):
                cells[i] = ""
        return cells

    def with_notes(self, lines: list[str]) -> "Dialect":
        """Return the dialect that passes over columns with words and no number, in lines of two numbers or more."""
        rows = [[cell.strip() for cell in self._split(line)] for line in lines]
        rows = [row for row in rows if sum(bool(cell) and self.number(cell) is not None for cell in row) > 1]
        words = {i for row in rows for i, cell in enumerate(row) if self.number(cell) is None}
        numbers = {i for row in rows for i, cell in enumerate(row) if STARTS_AS_NUMBER.match(cell)}
        return self._replace(notes=tuple(sorted(words - numbers))[:8]) if self.separator else self

    def _split(self, line: str) -> list[str]:
        if self.separator is None:
            return line.replace('"', " ").split()
        if '"' in line:
            try:
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                return [line]
        return line.split(self.separator)

    def number(self, cell: str) -> float | None:
        """Return the cell's value: NaN if it is marked as missing, and None if it is not a number."""
        if "_" in cell or (self.decimal == "," and "." in cell):
            return None
        try:
            return float(cell.replace(",", ".") if self.decimal == "," else cell)
        except ValueError:
            word = cell.strip().lower()
        if word in MISSING:
            return math.nan
        fortran = re.fullmatch(r"([-+]?\d+[.,]\d*)d([-+]?\d+)", word)
        return self.number(f"{fortran[1]}e{fortran[2]}") if fortran else None

    def numbers(self, cells: list[str]) -> list[float] | None:
        """Return the row's values, or None if it holds text."""
        values = []
        for cell in cells:
            value = self.number(cell)
            if value is None:
                return None
            values.append(value)
        return values


_DIALECTS = [Dialect(separator, decimal) for decimal in ".," for separator in ("\t", ";", ",", "|", None)]


def _first_cells(line: str, length: int = 20_000) -> str:
    """Return the line, or if it is very long, its start up to a separator."""
    return line if len(line) < length else line[: max(0, *(line.rfind(mark, 0, length) for mark in "\t ,;|"))]


def choose_dialect(lines: list[str]) -> Dialect:
    """Return the first dialect under which the most lines are rows of numbers, all of one length."""
    rows = [line for line in lines if line]
    rows = [_first_cells(line) for line in rows[:: max(1, len(rows) // 200)] if re.search(r"\d", line)]
    longest = max(map(len, rows), default=1)
    rows = rows[:: max(1, len(rows) * longest // 100_000)]

    def score(dialect: Dialect) -> int:
        numbers = (dialect.numbers(dialect.cells(line)) for line in rows)
        return max(collections.Counter(len(row) for row in numbers if row).values(), default=0)

    return max([*_DIALECTS, *(dialect.with_notes(rows) for dialect in _DIALECTS)], key=score)
