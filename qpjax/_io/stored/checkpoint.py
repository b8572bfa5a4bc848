"""What the checkpoints of designs and of sweeps share: one owner at a time, and writes that cannot end the run."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from qpjax._io.atomic import atomic_path
from qpjax._io.text import FilePath
from qpjax._problem.errors import warn


class CheckpointFile:
    def __init__(self, path: FilePath) -> None:
        self.path, self._is_written = Path(path).expanduser(), False

    def replace(self, write: Callable[[Path], object]) -> None:
        """Replace the file, atomically. Once work is under way, a disk that fills is only a warning."""
        try:
            with atomic_path(self.path) as temporary:
                write(temporary)
        except OSError as error:
            if not self._is_written:
                raise
            warn(f"The checkpoint {self.path} could not be written ({error.strerror}). The run goes on without it.")
        self._is_written = True


@contextlib.contextmanager
def owned(path: FilePath | None) -> Iterator[CheckpointFile | None]:
    """Yield the file, or raise a ValueError if another run has it. The lock ends with the process."""
    if path is None:
        yield None
        return
    target = Path(os.path.realpath(Path(path).expanduser()))
    marker = target.with_name(f".{target.name}.lock")
    try:
        lock = filelock.FileLock(marker).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {path}. Give each run a checkpoint of its own."
        ) from None
    with lock:
        try:
            yield CheckpointFile(path)
        finally:
            with contextlib.suppress(OSError):  # Windows keeps a file that is open
                marker.unlink()
