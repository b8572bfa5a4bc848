"""qpjax's own JSON files: their envelope and version. Floats keep every bit."""

import contextlib
import json
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from qpjax._io.atomic import write_file
from qpjax._io.text import FilePath, read_text

Json = Any  # what `json` gives, before it is checked

MAX_BYTES = 32 * 2**20
SURFACE, PROFILE, DESIGN = "qpjax.surface", "qpjax.profile", "qpjax.design"

# Each version of a design adds keys. A design is written as the oldest version that can hold it.
_NEWEST = {SURFACE: 1, PROFILE: 1, DESIGN: 3}
_READERS = {SURFACE: "Surface.from_file", PROFILE: "Profile.from_file", DESIGN: "qpjax.load_design"}


def is_stored(path: FilePath) -> bool:
    """Return whether the name is that of a JSON file."""
    return str(path).lower().endswith(".json")


def write_stored(path: FilePath, kind: str, record: dict[str, Json], version: int = 1) -> None:
    """Write a record whose values may be arrays. `kind` is SURFACE, PROFILE or DESIGN."""
    entries = {"format": kind, "version": version, **record}
    lines = (f'  "{key}": {json.dumps(value, default=_listed)}' for key, value in entries.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"{path} would pass the limit of {MAX_BYTES // 2**20} MiB. Keep fewer terms.")
    write_file(path, text.encode())


def _listed(value: Json) -> Json:
    array = np.asarray(value)
    if not np.isfinite(array).all():
        raise ValueError(f"Cannot save {reprlib.repr(array.tolist())}: every number must be finite.")
    if array.dtype.kind == "c":
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return array.tolist()


@contextlib.contextmanager
def reading_stored(path: FilePath, kind: str) -> Iterator[dict[str, Json]]:
    """Yield the file's record. A ValueError in the block, where the record is checked, gains the file's name."""
    text = read_text(path, MAX_BYTES)
    try:
        yield _opened(text, kind)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a {kind} file. Save it again.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _opened(text: str, kind: str) -> dict[str, Json]:
    try:
        record = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"this is not JSON ({error}). Mend it, or save it again.") from None
    found = record.pop("format", None) if isinstance(record, dict) else None
    if found != kind:
        cure = f"Read it with {_READERS[str(found)]}." if str(found) in _READERS else "Give a file that qpjax saved."
        raise ValueError(f"its format is {reprlib.repr(found)}, not {kind!r}. {cure}")
    version = record.pop("version", None)
    if type(version) is not int or not 1 <= version <= _NEWEST[kind]:
        cure = "Upgrade qpjax." if type(version) is int and version > 0 else "Mend it, or save it again."
        raise ValueError(f"its version is {reprlib.repr(version)}, and this qpjax reads up to {_NEWEST[kind]}. {cure}")
    return record


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError(f"a key is repeated among {reprlib.repr([key for key, _ in pairs])}. Keep one.")
    return record
