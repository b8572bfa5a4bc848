"""How much memory a solve needs, and how much the machine has."""

import os
from pathlib import Path

import jax
import numpy as np

from qpjax._core.mesh import nominal_lattice
from qpjax._core.settings import Coupling, Settings
from qpjax._system.model import Layout

_COMPLEX = 16  # bytes


def _disc(settings: Settings, radius: float) -> float:
    """Return about how many coupled orders lie within a radius, without listing them."""
    lattice = nominal_lattice(settings.shape)
    along = 2 * radius * np.linalg.norm(lattice[0]) + 1
    return (1, along, max(along, np.pi * radius**2 * abs(np.linalg.det(lattice))))[len(settings.basis)]


def unknowns_per_face(settings: Settings, layout: Layout) -> int:
    return round(2 * layout.physics.parts * _disc(settings, settings.modes))


def predicted_bytes(settings: Settings, layout: Layout, interior: bool) -> float:
    """Return a bound, in practice, on the arrays that a forward solve holds at once."""
    parts, curved = layout.physics.parts, len(layout.curved)
    modes, channels = _disc(settings, settings.modes), _disc(settings, settings.channels)
    order_by_order = channels * parts**2 * (48 * (curved + 1) + 600 * len(layout.flat))
    if not curved:
        return _COMPLEX * order_by_order
    sources = settings.grid**2 * np.prod(np.linalg.norm(nominal_lattice(settings.shape), axis=1))
    targets = sources if len(settings.basis) == 2 else np.sqrt(sources)
    direct = any(coupling != Coupling.APART for coupling in settings.couplings)
    block, size = 4 * modes**2, 2 * parts * modes
    rank = 0 if curved == 1 else size if direct or 3 * channels >= 2 * modes else 2 * parts * channels
    row = block * (2 + 2 * direct) + 24 * modes * channels + (parts > 1) * block
    factor = size**2 + 4 * size * rank
    assembly = 20 * targets * modes + 30 * max(50_000, 8 * sources) + 40 * settings.up * sources
    proxies = 24 * settings.proxies**2 + 6 * settings.across**2 * settings.proxies
    repeated = 8 * modes * channels + 2 * size * rank
    kept = curved * (row + factor - repeated) + 10 * layout.faces * size * (1 + (parts > 1)) if interior else 0
    far = curved * settings.across**3
    return _COMPLEX * (max(assembly + 5 * row + 6 * factor, proxies) + kept + far + order_by_order)


def free_bytes() -> float:
    """Return the memory that is free on the default device, or infinity if that cannot be told."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return min(_host_bytes(), _container_bytes())


def _read_numbers(path: str) -> dict[str, int]:
    """Return the lines of a Linux status file that hold a name and a number."""
    rows = (line.replace(":", " ").split() for line in Path(path).read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1}


def _host_bytes() -> float:
    try:
        return 1024 * _read_numbers("/proc/meminfo")["MemAvailable"]
    except (OSError, KeyError, ValueError):
        pass
    try:  # other systems tell only the total
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, OSError, ValueError):
        return np.inf


def _container_bytes() -> float:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text()) - _read_numbers("/sys/fs/cgroup/memory.stat")["anon"]
    except (OSError, KeyError, ValueError):  # no control group, or one whose limit reads "max"
        return np.inf
