"""Compiled stages on disk, so that a new process neither traces nor compiles them again.

An entry is machine code, and whoever can write one can run anything. So the folder must be the user's alone.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

MOST_BYTES = 2**30
SWITCH = "QPJAX_DISK_CACHE"  # in the environment; 0 turns the cache off


def _folder() -> Path | None:
    """Return the folder, unless it is turned off, cannot be made, or is open to others."""
    if os.environ.get(SWITCH, "").lower() in ("0", "false", "no", "off"):
        return None
    try:
        parent = platformdirs.user_cache_path("qpjax")
        folders = parent, parent / "stages"
        for folder in folders:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.name == "posix" and ((stat := folder.stat()).st_uid != os.getuid() or stat.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):
        return None
    return folders[-1]


@cache
def _toolchain() -> str:
    """Return all that a stage depends on beside its arguments: qpjax's source, the compiler and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    device, features = jax.local_devices()[0], np.show_config("dicts").get("SIMD Extensions")
    versions = platform.python_version(), jax.__version__, jaxlib.__version__, np.__version__
    machine = platform.machine(), features, device.device_kind, device.client.platform_version
    return repr((source.hexdigest(), versions, machine, os.environ.get("XLA_FLAGS")))


def _path(key: object) -> Path | None:
    folder = _folder()
    return folder and folder / hashlib.sha256((_toolchain() + repr(key)).encode()).hexdigest()


def load(key: object) -> Any:
    """Return what was stored under an equal key; or None, if that is absent or damaged."""
    with contextlib.suppress(Exception):
        if path := _path(key):
            stored, entry = pickle.loads(zlib.decompress(path.read_bytes()))  # which checks a sum
            path.touch()
            return entry if stored == key else None
    return None


def store(key: object, entry: Callable[[], object]) -> None:
    """Keep an entry if that can be done, and drop those that were used longest ago if they take too much room."""
    with contextlib.suppress(Exception):
        if path := _path(key):
            data = zlib.compress(pickle.dumps((key, entry())), 1)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(data)
            os.replace(file.name, path)
            room = MOST_BYTES
            for other in sorted(path.parent.iterdir(), key=lambda other: -other.stat().st_mtime):
                if (room := room - other.stat().st_size) < 0:
                    other.unlink()
