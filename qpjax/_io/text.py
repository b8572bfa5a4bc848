"""Text files, in the encodings that people and instruments save them in. Every reader starts here."""

import os
import re
from pathlib import Path

import chardet

FilePath = str | os.PathLike[str]

MAX_BYTES = 64 * 2**20

_PADDING = b"\0\x1a"  # with which instruments end their files
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def checked_size(path: FilePath, max_bytes: int) -> Path:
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


def read_text(path: FilePath, max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a file, with every line end as "\\n"."""
    data = checked_size(path, max_bytes).read_bytes()
    unpadded = data[: len(data.rstrip(_PADDING)) // 4 * 4 or None]  # to a whole character of any width
    encoding = chardet.detect(unpadded, max_bytes=len(data), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None or "\0" in (text := data.decode(encoding, "replace").rstrip("\0")):
        raise ValueError(
            f"{path} is a spreadsheet or another binary file, not text. Export it as text or CSV in UTF-8."
        )
    return re.sub("\r\r\n|\r\n?", "\n", text)
