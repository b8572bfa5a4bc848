"""The YAML files of refractiveindex.info.

The safe loader only composes the file's nodes. No object is constructed, and every value keeps its line.
"""

import math
import re

import numpy as np
import yaml

from qpjax._io.materials.curves import Entry, tabulated
from qpjax._problem.dispersion import FIXED_LENGTHS, Formula

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MOST_EVENTS = 20_000
_DEEPEST = 20
_MOST_COEFFICIENTS = 101


def yaml_entries(text: str, source: str) -> list[Entry]:
    """Return the curves under DATA. `source` names the file in errors."""
    try:
        _require_plain(text, source)
        root = yaml.compose(text, _LOADER)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML. Mend it or download it again: {error}") from None
    if root is None:
        raise ValueError(f"{source} holds no data. Download it again.")
    data = _field(root, source, "DATA")
    if not isinstance(data, yaml.SequenceNode):
        raise _fault(source, data, "DATA must be a list of entries, each starting with `- type:`.")
    return [entry for node in data.value for entry in _entries(node, source)]


def _require_plain(text: str, source: str) -> None:
    """Refuse aliases and deep or long structures, with which a small file can take any time or memory."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, _LOADER)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent):
            raise _fault(source, event, "YAML aliases (*name) are not read. Write the value out.")
        if depth > _DEEPEST or count > _MOST_EVENTS:
            limits = f"{_DEEPEST} levels or {_MOST_EVENTS:,} items"
            raise _fault(source, event, f"the YAML is past the limit of {limits}. Keep only DATA.")


def _entries(node: yaml.Node, source: str) -> list[Entry]:
    kind = " ".join(_text(_field(node, source, "type"), source).lower().split())
    if re.fullmatch("tabulated (n|k|nk)", kind):
        return _tables(kind.split()[1], _field(node, source, "data"), source)
    if re.fullmatch("formula [1-9]", kind):
        return [_formula(int(kind[-1]), node, source)]
    known = "tabulated nk, tabulated n, tabulated k, or formula 1 to formula 9"
    raise _fault(source, node, f"the type {kind[:40]!r} is not a refractive index. Use {known}.")


def _tables(quantities: str, node: yaml.Node, source: str) -> list[Entry]:
    first = node.start_mark.line + 1 + (getattr(node, "style", None) == "|")
    lines = enumerate(_text(node, source).split("\n"), start=first)
    rows = {i: row for i, line in lines if (row := _numbers(line.partition("#")[0], source, i))}
    if not rows:
        raise _fault(source, node, "`data` has no rows. Download the file again.")
    for i, row in rows.items():
        if len(row) != 1 + len(quantities):
            raise ValueError(
                f"{source}, line {i}: this row has {len(row)} values, but needs the wavelength and "
                f"{' and '.join(quantities)}. Write `data: |` and then one row a line."
            )
    wavelengths, *columns = np.array(list(rows.values())).T
    return [tabulated(q, wavelengths, column, np.array(list(rows)), source) for q, column in zip(quantities, columns)]


def _formula(number: int, node: yaml.Node, source: str) -> Entry:
    fields = (_field(node, source, "wavelength_range", "range"), _field(node, source, "coefficients"))
    span, coefficients = (_numbers(_text(field, source), source, field.start_mark.line + 1) for field in fields)
    if len(span) != 2 or not 0 < span[0] <= span[1]:
        raise _fault(source, fields[0], f"the range is {span[:4]}. Give two positive wavelengths, the shorter first.")
    while len(coefficients) > 1 and coefficients[-1] == 0:
        coefficients.pop()
    most = FIXED_LENGTHS.get(number, _MOST_COEFFICIENTS)
    if not 1 <= len(coefficients) <= most:
        raise _fault(source, fields[1], f"formula {number} takes 1 to {most} coefficients, not {len(coefficients)}.")
    return Entry("n", Formula(number, np.array(coefficients)), *span)


def _field(node: yaml.Node, source: str, *names: str) -> yaml.Node:
    """Return the one value under any of `names`, whatever their case."""
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    wanted = [name.lower() for name in names]
    found = [value for key, value in pairs if isinstance(key.value, str) and key.value.lower() in wanted]
    if len(found) != 1:
        raise _fault(source, node, f"a refractiveindex.info file has one `{names[0]}` here, but this has {len(found)}.")
    return found[0]


def _text(node: yaml.Node, source: str) -> str:
    """Return a scalar, or the scalars of a list joined by spaces."""
    parts = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(part, yaml.ScalarNode) for part in parts):
        raise _fault(source, node, "this value is nested. Write it as plain text, with spaces between numbers.")
    return " ".join(part.value for part in parts)


def _numbers(text: str, source: str, line: int) -> list[float]:
    values = []
    for word in text.replace("\u2212", "-").split():
        try:
            values.append(math.nan if "_" in word else float(word))
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise ValueError(
                f"{source}, line {line}: {word[:40]!r} is not a finite number. "
                "Use decimal points, and spaces between numbers."
            )
    return values


def _fault(source: str, place: yaml.Node | yaml.Event, fault: str) -> ValueError:
    line = place.start_mark.line + 1 if place.start_mark else 1
    return ValueError(f"{source}, line {line}: {fault}")
