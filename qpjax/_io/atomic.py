"""Writing a file so that a reader, or a crash, finds the old contents or the new and never a part."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from qpjax._io.text import FilePath


def write_file(path: FilePath, data: bytes | memoryview) -> None:
    """Write contents that are whole in memory, atomically.

    No library is given the file itself. When a disk fills, HDF5 crashes, and NumPy leaves a short file in silence.
    """
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block ends without an error.

    Missing folders are made, a symbolic link is written through, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write to {path}: it is a folder or a device. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".qpjax-{secrets.token_hex(8)}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
