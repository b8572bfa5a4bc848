"""Text files, in the encodings that people and instruments save them in. Every reader starts here."""

import codecs
import os
from pathlib import Path

MAX_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins with the mark of UTF-16, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def checked_size(path: str | os.PathLike[str], max_bytes: int) -> Path:
    """Return the path of a regular file that is neither empty nor over `max_bytes`, without reading it."""
    file = Path(path).expanduser()
    size = file.stat().st_size  # a missing file raises FileNotFoundError
    if not file.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the name of a file.")
    if size > max_bytes:
        raise ValueError(
            f"{path} has {size / 2**20:.1f} MiB, and the limit for this kind of file is {max_bytes / 2**20:g} MiB. "
            "Save a smaller part, or fewer points."
        )
    if size == 0:
        raise ValueError(f"{path} is empty. Save it again.")
    return file


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a file in UTF-8, -16 or -32, Windows-1252 or Latin-1, with every line end as "\\n"."""
    data = checked_size(path, max_bytes).read_bytes()
    text = _decode(data).lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        kind = "a spreadsheet or an archive" if data.startswith((b"PK", b"\xd0\xcf")) else "a binary file"
        raise ValueError(f"{path} is {kind}, not text. Export it as text or CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    start = data[:200]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):  # with no mark, every other byte is zero
        if start[offset::2].count(0) > 0.4 * len(start):
            encodings.append(encoding)
    for encoding in (*encodings, "utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
