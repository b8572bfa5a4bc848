"""What the header of a height map says of its size and units."""

import itertools
import math
import re
from typing import NamedTuple

from qpjax._io.tables.parse import THOUSANDS
from qpjax._problem.units import METRES, find_length_unit

_NUMBER = r"(?<![\w.])[-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?"

# The words of each key, after units and punctuation are taken out.
_KEYS = {
    "step": r"(pixel|sample|point|grid) ?(size|spacing|pitch)|(lateral )?(resolution|spacing)|step( size)?",
    "column_step": r"dx|x (step|spacing|resolution|pixel size)|(step|pixel size) x|pixel width",
    "row_step": r"dy|y (step|spacing|resolution|pixel size)|(step|pixel size) y|pixel height",
    "size": r"scan ?size|(scan )?length",
    "width": r"w|width|breite|x ?(length|size|range|real)|(length|size) x",
    "height": r"h|height|höhe|y ?(length|size|range|real)|(length|size) y",
    "factor": r"height conversion factor",
    "height_unit": r"(value|data|z|height|vertical) ?units?|werteinheiten|(heights?|z|values)( are)? in",
    "lateral_unit": r"(x|xy|x y|lateral) ?units?",
    "unit": r"units?|(all )?(lengths|dimensions)( are)? in",
}


class Entry(NamedTuple):
    """The number and the unit of length on one line of a header. Either may be absent."""

    number: float | None
    unit: str | None
    line: str


def parse_header(lines: tuple[str, ...]) -> dict[str, Entry]:
    """Return the entries that lines such as "# Width: 10 µm" or "h=305 w=75" hold, by their names in _KEYS."""
    entries: dict[str, Entry] = {}
    for line in lines[:1000]:
        line = line[:300].strip('#%/! \t,;"')
        parts = re.split(r"(?<=\d)[\s,;]+(?=\w+\s*=)", line)
        for part in parts:
            key = _key(part)
            if key:
                numbers = {float(n.replace(",", ".")) for n in _numbers(part)}
                number = numbers.pop() if len(numbers) == 1 else None
                entries.setdefault(key, Entry(number, find_length_unit(part), part))
    return entries


def _numbers(text: str) -> list[str]:
    return re.findall(_NUMBER, re.sub(r"(?<=[^\W\d]),", " ", text), re.IGNORECASE)


def _key(text: str) -> str | None:
    name = re.split(r"[:=,;\t]|\d", text, maxsplit=1)[0]
    words = " ".join(word for word in re.findall(r"[^\W\d_]+", name) if not find_length_unit(word)).lower()
    return next((key for key, pattern in _KEYS.items() if re.fullmatch(pattern, words)), None)


def stated_unit(entries: dict[str, Entry], *keys: str) -> str | None:
    """Return the unit of the first of `keys` that states one."""
    return next((entries[key].unit for key in keys if key in entries and entries[key].unit), None)


def lateral_steps(entries: dict[str, Entry], shape: tuple[int, ...]) -> tuple[tuple[float, float] | None, str | None]:
    """Return the distances between rows and between columns, and their unit; None for what is not stated."""
    common = stated_unit(entries, "lateral_unit", "unit")
    found = []
    for count, extent, step in zip(shape, ("height", "width"), ("row_step", "column_step")):
        keys = {extent: count, step: 1, "size": count, "step": 1}
        if shape[1] == 1:  # a lone line runs along whichever axis the header names
            keys = {"size": shape[0], "width": shape[0], "column_step": 1, "height": shape[0], "step": 1}
        for key, divisor in keys.items():
            number, unit, _ = entries.get(key, Entry(None, None, ""))
            is_pixel_count = key in ("height", "width", "size") and unit is None and number in shape
            if number is not None and 0 < number < math.inf and not is_pixel_count:
                found.append((number / divisor, unit or common))
                break
    if len(found) < 2 or (found[0][1] is None) != (found[1][1] is None):
        return None, None
    (first, unit), (second, other) = found
    return (first, second * (METRES[other] / METRES[unit] if unit and other else 1)), unit


def require_stated_shape(entries: dict[str, Entry], shape: tuple[int, ...], source: str) -> None:
    """Raise if the header counts the pixels, as in "h=305 w=75", and the matrix has another shape."""
    counts = [entries[key] for key in ("height", "width") if key in entries]
    if len(counts) == 2 and all(re.fullmatch(r"[hw]\s*=\s*\d+", entry.line, re.IGNORECASE) for entry in counts):
        stated = tuple(entry.number for entry in counts)
        if stated != shape:
            raise ValueError(
                f"{source} has {shape[0]} rows of {shape[1]} heights, but its header says {counts[0].line} and "
                f"{counts[1].line}. The file may be cut short: export it again, or mend the header."
            )


def require_plain_sizes(lines: tuple[str, ...], decimal: str, source: str) -> None:
    """Refuse a size such as "3,000 nm", whose mark is not the decimal one of the rows and may part the thousands."""
    for key, entry in parse_header(lines).items():
        text = entry.line if decimal == "." else entry.line.translate({ord("."): ",", ord(","): "."})
        found = re.search(rf"(?<![\d.]){THOUSANDS.pattern}(?!\d)", text)
        if found and "unit" not in key:
            raise ValueError(
                f"{source}: in {entry.line!r} the mark may be a decimal one or part the thousands. Write the number "
                "without it, or give `size`."
            )


def stated_counts(lines: tuple[str, ...], points: int) -> tuple[int, int] | None:
    """Return two counts in the header, of lines or of pixels, whose product is this many points."""
    about = re.compile(r"line|sampl?e?s|point|pixel|row|col|res|size|dim|width|height|\bn?[xyhw]\b|\d ?[x×] ?\d", re.I)
    counts = [
        int(n)
        for line in lines[:1000]
        if about.search(line)
        for n in re.findall(r"(?<![\d.])\d{1,5}(?![\d.])", line[:300])
    ]
    return next(((a, b) for a, b in itertools.combinations(counts[:200], 2) if a * b == points and min(a, b) > 3), None)
