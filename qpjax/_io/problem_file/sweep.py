"""The [sweep] table of a problem file."""

from dataclasses import replace

import numpy as np

from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.stack import wave_keys, wave_value
from qpjax._io.problem_file.table import Table
from qpjax._io.stored.dataset import MOST_POINTS


def axes_of(root: Table) -> dict[str, list[Value]]:
    """Return the values of each parameter or key of [wave] that is swept."""
    if not root.table("sweep", {}).data:
        raise root.error(None, "There is nothing to sweep. Add a [sweep] table, with a line like polar_deg = [0, 30].")
    table = replace(root.table("sweep").allow(*root.parameters, *wave_keys(root)), parameters={})
    return {key: _values(table, key) for key in table.data}


def _values(table: Table, key: str) -> list[Value]:
    given = table.data[key]
    if isinstance(given, dict):
        return _range(table.table(key).allow("start", "stop", "count"))
    if not (isinstance(given, list) and given):
        raise table.error(key, "Give a list of values, or a range such as { start = 0, stop = 60, count = 13 }.")
    return [wave_value(replace(table, data={key: value}), key) for value in given]


def _range(table: Table) -> list[Value]:
    ends, count = [table.numbers("start"), table.numbers("stop")], table.get("count", int)
    if any(isinstance(end, list) for end in ends):
        raise table.error(None, "`start` and `stop` must each be one number.")
    if not 2 <= count <= MOST_POINTS:
        raise table.error("count", f"It must be from 2 to {MOST_POINTS:,}, but is {count}.")
    values = np.linspace(ends[0], ends[1], count).tolist()
    # Rounded, so that the label is 0.7 and not 0.7000000000000001.
    return [float(f"{value:.15g}") if isinstance(value, float) else value for value in values]
