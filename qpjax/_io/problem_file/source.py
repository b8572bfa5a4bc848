"""A problem file's text, the place of each key in it, and the files that it names."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qpjax._io.text import FilePath, read_text

MAX_BYTES = 2**20

Value = Any  # what `tomllib` gives, or what a parameter stands for
Place = tuple[str | int, ...]  # such as ("layers", 1, "index")

_HEADER = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?$")
_KEY = re.compile(r"\s*([^=#\[{]+)=")
_SLIPS = {
    r"[“”‘’„]": 'Use straight quotes, as in "text".',
    r"\u00a0": "It holds a no-break space. Type the spaces again.",
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a comma.",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
    r"=\s*[-+]?[\d.]+\s*[-+]\s*[\d.]+[ij]": 'Put a complex number in quotes, as in "1.5+0.1i".',
    r"=\s*[-+]?[\d.]+\s*[^\d\s.eE#,]": "Give the number alone, with no unit and no arithmetic.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*[^\W\d]": "Put text in quotes.",
}


class Source:
    """A parsed file. `files` lists it and every data file that has been read for it."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser()
        self.files = [self.path.absolute()]
        self._text = read_text(path, MAX_BYTES)
        self._read: dict[str, Value] = {}
        try:
            self.data = tomllib.loads(self._text)
        except RecursionError:
            raise ValueError(f"{path} is nested too deeply to be a problem file. Remove some brackets.") from None
        except ValueError as error:
            raise ValueError(f"{path} is not valid TOML: {error}.{self._hint(str(error))}") from None

    def read(self, reader: Callable[..., Value], name: str, **options: Value) -> Value:
        """Return `reader(path, **options)` for a path relative to this file. Each is read once."""
        key = repr((reader, name, options))
        if key not in self._read:
            path = self.files[0].parent / os.path.expanduser(name.replace("\\", "/"))
            try:
                self._read[key] = reader(path, **options)
            except OSError as error:
                raise ValueError(
                    f"Cannot read {path}: {error.strerror}. Give its path from the problem file's folder."
                ) from None
            self.files.append(path)
        return self._read[key]

    def error(self, place: Place, message: str) -> ValueError:
        """Return an error that starts with the file, the line and the key."""
        lines = self._lines()
        line = next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), None)
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        return ValueError(f"{self.path}{f', line {line}' if line else ''}{f', {name}' if name else ''}: {message}")

    def _lines(self) -> dict[Place, int]:
        """Return the line of each header and of each key that starts a line. tomllib keeps no positions."""
        lines: dict[Place, int] = {}
        table: Place = ()
        counts: Counter[Place] = Counter()
        for number, line in enumerate(self._text.split("\n"), start=1):
            if header := _HEADER.match(line[:200]):
                table = _parts(header[2])
                if header[1] == "[[":
                    lines.setdefault(table, number)
                    counts[table] += 1
                    table += (counts[table] - 1,)
                lines.setdefault(table, number)
            elif key := _KEY.match(line[:200]):
                lines.setdefault(table + _parts(key[1]), number)
        return lines

    def _hint(self, error: str) -> str:
        found = re.search(r"at line (\d+)", error)
        line = self._text.rstrip().split("\n")[-1] if not found else self._text.split("\n")[int(found[1]) - 1]
        cure = next((cure for slip, cure in _SLIPS.items() if re.search(slip, line[:200])), "Mend that line.")
        return f" The line is {line.strip()[:80]!r}. {cure}"


def _parts(dotted: str) -> Place:
    return tuple(part.strip(" \t\"'") for part in dotted.split("."))
