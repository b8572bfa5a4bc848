"""Material files of either kind, turned into curves of n and k over a common range."""

import os
import re

import numpy as np

from qpjax._io.materials.curves import Entry
from qpjax._io.materials.database import yaml_entries
from qpjax._io.materials.table import spectral_unit, table_entries
from qpjax._io.text import FilePath, read_text
from qpjax._problem.arrays import as_real
from qpjax._problem.dispersion import Table
from qpjax._problem.material import Material

MAX_BYTES = 4 * 2**20


def read_material(path: FilePath, unit: str | None) -> Material:
    """Return the material over the range that both n and k cover."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`path` must be the name of a file, but is {path!r}.")
    unit = None if unit is None else spectral_unit(unit)
    text, source = read_text(path, MAX_BYTES), os.fspath(path)
    is_yaml = source.lower().endswith((".yml", ".yaml")) or re.search(r"^DATA:\s+- ", text, re.MULTILINE)
    if is_yaml and unit not in (None, "um"):
        raise ValueError(
            f"{source} is a refractiveindex.info file, always in µm, but `unit` is {unit!r}. Leave it out."
        )
    with np.errstate(all="ignore"):
        return _combined(yaml_entries(text, source) if is_yaml else table_entries(text, source, unit), source)


def _combined(entries: list[Entry], source: str) -> Material:
    n = [entry.curve for entry in entries if entry.quantity == "n"]
    k = [entry.curve for entry in entries if entry.quantity == "k" and isinstance(entry.curve, Table)]
    if len(n) != 1 or len(k) > 1:
        raise ValueError(
            f"{source} holds {len(n)} set(s) of n and {len(k)} of k. A material needs one of n and at most one of k."
        )
    low, high = max(entry.low for entry in entries), min(entry.high for entry in entries)
    if low > high:
        ranges = " and ".join(f"{entry.quantity} covers {entry.low:g} to {entry.high:g} µm" for entry in entries)
        raise ValueError(f"{source}: {ranges}, so no wavelength has both. Check their units.")
    span = as_real([low, high], "range")
    return Material._unchecked(_n=n[0], _k=k[0] if k else None, range_um=span, _name=os.path.basename(source))
