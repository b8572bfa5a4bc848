"""How much memory is free: on the device, on the host, and under the limits of the process and of Slurm."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import psutil

from qpjax._problem.errors import AccuracyError

# For each version of control groups: the folder under their root, the file of the limit, and the entry of
# memory.stat that counts what cannot be reclaimed.
_GROUP_FILES = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}


def free_bytes() -> float:
    """Return the memory that is free for the default device."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return max(min(psutil.virtual_memory().available, slurm_bytes(), control_group_bytes(), address_bytes()), 1.0)


def address_bytes() -> float:
    """Return what is left under a limit on the address space, as `ulimit -v` sets it."""
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    return limit - process.memory_info().vms if 0 <= limit < 2**62 else np.inf


def slurm_bytes() -> float:
    """Return what this process has left of a Slurm job's allocation. Slurm gives it in mebibytes, and 0 for all."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0

    allowed = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * max(number("SLURM_CPUS_ON_NODE"), 1)
    return 2**20 * allowed - psutil.Process().memory_info().rss if allowed else np.inf


def control_group_bytes(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the least that is left in the process's control group or in any above it, of either version."""
    free = np.inf
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, path = line.split(":", 2)
        for folder, limit, used in (_GROUP_FILES[name] for name in controllers.split(",") if name in _GROUP_FILES):
            for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
                # A container sees only part of the path, and a group without a limit has the word "max".
                with contextlib.suppress(OSError, KeyError, ValueError):
                    stat = dict(map(str.split, (root / folder / group / "memory.stat").read_text().splitlines()))
                    free = min(free, int((root / folder / group / limit).read_text()) - int(stat[used]))
    return free


@contextlib.contextmanager
def reporting_exhaustion() -> Iterator[None]:
    """Turn a failure to allocate into an AccuracyError."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)):
            raise
        raise AccuracyError(
            "The solve ran out of memory. Loosen tol, use interior=False if the faces are many, or free some memory."
        ) from error
