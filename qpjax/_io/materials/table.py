"""Tables of wavelength, n and k, as people export them; or of the permittivity; or for X-rays, of delta and beta."""

import dataclasses
import re

import numpy as np

from qpjax._io.materials.curves import Entry, is_mostly_negative, tabulated
from qpjax._io.tables.parse import Table, parse_table, parse_tables
from qpjax._problem.units import EV_MICROMETRES, METRES, as_length_unit, find_length_unit, is_scaled

_ELECTRONVOLTS = {"eV": 1, "keV": 1000}
_X_RAYS_UM, _LEAST_X_RAY_INDEX = 0.03, 0.4  # at shorter wavelengths, n is near 1 in every material
_AXIS_WORDS = {"wavelength", "wavelengths", "wave", "wl", "wvl", "lambda", "lam", "λ", "energy", "wellenlänge"}
_N_WORDS = {"n", "index", "refractive", "real", "re"}
_K_WORDS = {"k", "kappa", "κ", "extinction", "imag", "imaginary", "im"}
_DELTA = re.compile(r"delta|δ|decrement|\b1 ?[-−] ?n\b", re.IGNORECASE)
_BETA = re.compile(r"beta|β", re.IGNORECASE)
_ONE_LESS_DELTA = re.compile(r"\b1 ?[-−] ?(delta|δ)", re.IGNORECASE)
_OTHER_SIGN = re.compile(r"\bn'? ?[-−–] ?([ij][ *·]?[kκ]|[kκ][ *·]?[ij])\b", re.IGNORECASE)
_PERMITTIVITY = re.compile(r"\beps|ε|ϵ|permittivity|dielectric|\be_?[12]\b|\be1e2\b", re.IGNORECASE)
_EPSILON = r"(?:eps(?:ilon)?|[eεϵ]|(?:relative )?permittivity)"
_PARTS_OF_PERMITTIVITY = [
    re.compile(rf"{_EPSILON}[ _]?[(\[]?(?:{mark}|{word})[)\]]?|(?:{word})[ _]?\(?{_EPSILON}\)?", re.IGNORECASE)
    for mark, word in (("[1₁'′r]", "re|real"), ("[2₂″\"i]|''|′′", "im|imag|imaginary"))
]
_PERMITTIVITY_TITLE = re.compile(
    r"\beps(ilon)?(\b|_|[12ri])|ε|ϵ|permittivit|diele[ck]tri\w* ?(fun|[ck]onst|resp)|\be_?[12]\b|\be1e2\b",
    re.IGNORECASE,
)
_NAMES_THE_INDEX = re.compile(r"(?<![^\W\d_])(nk?|k|index|extinction)(?![^\W\d_])", re.IGNORECASE)
_ABOUT_VALUES = re.compile(
    r"\b(k|extinction( coefficient)?)( values?| is| in| units| of| times| multiplied| by)* ?[(\[]?[x×*/]? ?1\S+"
)
_NOT_A_WAVELENGTH = re.compile(r"wave ?number|freq|hz\b|1 ?/ ?\w?m\b|m[ ^({]*[-⁻]|\bmev\b", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"\W*#[A-ZÜ/0]{3,9}[!?]")
_STATED_UNIT = re.compile(
    r"\b(?:wavelengths?|lambda|λ|energy|units?)(?:[ :=(\[/_,\"]|\b(?:in|is|are|units?)\b){1,8}([^\W\d_]+)\b(?![-^⁻/])",
    re.IGNORECASE,
)


def spectral_unit(name: str) -> str:
    """Return "eV", "keV" or the key in METRES for a unit that the user gave."""
    unit = _as_unit(name) if isinstance(name, str) else None
    if unit is None:
        raise ValueError(f"{name!r} is not a unit of wavelength. Use one of eV, keV, {', '.join(METRES)}.")
    return unit


def table_entries(text: str, source: str, unit: str | None) -> list[Entry]:
    """Return the curves of one table, or of named tables for n and for k, one after the other."""
    tables = parse_tables(text, source)
    if len(tables) > 1 and not all(any(map(_role, table.labels)) for table in tables):
        tables = [parse_table(text, source)]
    _require_no_lost_row(text, tables, source)
    tables = [_tidied(_as_indices(table)) for table in tables]
    entries = []
    for table in tables:
        for quantity, (axis, column) in _columns(table, source).items():
            # A second table may rely on the unit stated above the first.
            first_axis = next(iter(_columns(tables[0], source).values()))[0]
            stated = _stated_unit(table, axis, source) or _stated_unit(tables[0], first_axis, source)
            rows = ~np.isnan(table.values[:, [axis, column]]).all(axis=1)  # tables side by side may differ in length
            given, values = table.values[rows][:, [axis, column]].T
            wavelengths = _micrometres(given, _settled_unit(stated, unit, given, source))
            quantity, values = _as_index(quantity, values, tables[0].header + table.header)
            if quantity == "n" and (values[wavelengths < _X_RAYS_UM] < _LEAST_X_RAY_INDEX).any():
                raise ValueError(
                    f"{source} has n = {np.nanmin(values):g} for X-rays, where n is near 1. If the columns hold delta "
                    'and beta, name them as in "energy (eV), delta, beta".'
                )
            entries.append(tabulated(quantity, wavelengths, values, table.lines[rows], source))
    return entries


def _as_indices(table: Table) -> Table:
    """Return the table with n and k in place of two columns whose names say plainly that they are a permittivity."""
    found = [
        [j for j, label in enumerate(table.labels) if part.fullmatch(label.strip())] for part in _PARTS_OF_PERMITTIVITY
    ]
    if list(map(len, found)) != [1, 1] or {"n", "k"} & set(map(_role, table.labels)):
        return table
    ([real], [imag]), values, labels = found, table.values.copy(), list(table.labels)
    index = np.sqrt(values[:, real] + 1j * values[:, imag])
    values[:, real], values[:, imag], labels[real], labels[imag] = index.real, index.imag, "n", "k"
    return dataclasses.replace(table, values=values, labels=tuple(labels))


def _as_index(quantity: str, values: np.ndarray, header: tuple[str, ...]) -> tuple[str, np.ndarray]:
    """Return a column as the n or the k of n + ik."""
    if quantity == "delta":
        return "n", 1 - values
    if quantity == "n":
        return "n", values
    # Under the title n - ik, some list k, which is positive, and some the imaginary part.
    has_other_sign = is_mostly_negative(values) and any(_OTHER_SIGN.search(line[:500]) for line in header)
    return "k", 0 - values if has_other_sign else values


def _require_no_lost_row(text: str, tables: list[Table], source: str) -> None:
    """Refuse a row whose first cell is damaged, which with so few columns passes for a title or a comment."""
    rows = {line for table in tables for line in table.lines.tolist()}
    values = rf"(?:[\s,;|]+\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?){{{min(2, tables[0].values.shape[1] - 1)}}}[\s,;|]*$"
    for number, line in enumerate(text.split("\n"), start=1):
        touches_rows = number not in rows and (number - 1 in rows or number + 1 in rows)
        is_row = touches_rows and line[:1].isalpha() and re.search(values, line[-80:]) and re.search(r"\d[.,]\d", line)
        if is_row or _SPREADSHEET_ERROR.match(line[:40]):
            raise ValueError(
                f"{source}, line {number}: {line[:60]!r} looks like a row whose first cell is not a number. "
                'Mend it, or start it with "# " if it is a comment.'
            )


def _tidied(table: Table) -> Table:
    """Return the table without rows that hold no value, such as dashes for units, or a title taken for names."""
    kept = ~np.isnan(table.values).all(axis=1)
    if kept.any():
        table = dataclasses.replace(table, values=table.values[kept], lines=table.lines[kept])
    return dataclasses.replace(table, labels=()) if _is_title(table.labels) else table


def _as_unit(word: str) -> str | None:
    energies = (unit for unit in _ELECTRONVOLTS if word.strip(' \t()[]",;#').lower() == unit.lower())
    return next(energies, None) or as_length_unit(word.strip(",;#\t "))


def _words(label: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", label.casefold()))


def _label_unit(label: str) -> str | None:
    return next((unit for unit in _ELECTRONVOLTS if unit.lower() in _words(label)), None) or find_length_unit(label)


def _role(label: str) -> str | None:
    """Return "axis", "n", "k", "delta" or "beta" for a column's name, or None if it is something else."""
    words = _words(label)
    if _PERMITTIVITY.search(label) or _NOT_A_WAVELENGTH.search(label) or {"n", "k"} <= words:
        return None
    if words & _AXIS_WORDS:
        return "axis"
    if _ONE_LESS_DELTA.search(label):
        return "n"
    if bool(_DELTA.search(label)) != bool(_BETA.search(label)):
        return "delta" if _DELTA.search(label) else "beta"
    if words & _K_WORDS:
        return "k"
    if words & _N_WORDS:
        return "n"
    return "axis" if _label_unit(label) else None


def _is_title(labels: tuple[str, ...]) -> bool:
    """Tell the columns' names from a title that has one word a column, such as "Wavelength in nm"."""
    roles = [_role(label) for label in labels]
    if not any(roles) or {"n", "k", "delta", "beta"} & set(roles):
        return False
    is_phrase = all(label.lower() == "in" or _as_unit(label) for label in labels[1:])
    return is_phrase or (roles[0] is None and not _NOT_A_WAVELENGTH.search(labels[0]))


def _columns(table: Table, source: str) -> dict[str, tuple[int, int]]:
    """Return for each quantity the place of its wavelengths, and its own."""
    width, roles = table.values.shape[1], [_role(label) for label in table.labels]
    cure = 'Name the columns as in "wavelength (nm), n, k" or "energy (eV), delta, beta", and leave out the others.'
    _require_plain_indices(table, roles, source, cure)
    if not any(roles):
        if width not in (2, 3) or any(map(_NOT_A_WAVELENGTH.search, table.labels)):
            raise ValueError(f"{source} has {width} column(s), and no names that tell which is which. {cure}")
        return {quantity: (0, column) for quantity, column in zip("nk", range(1, width))}
    if "axis" not in roles and roles[0] is None and not _NOT_A_WAVELENGTH.search(table.labels[0]):
        roles[0] = "axis"
    if roles in (["axis", "n", "axis", "k"], ["axis", "k", "axis", "n"]):
        return {str(roles[column]): (column - 1, column) for column in (1, 3)}
    is_x_ray = {"delta", "beta"} <= set(roles) and not {"n", "k"} <= set(roles)
    found = [quantity for quantity in (("delta", "beta") if is_x_ray else "nk") if quantity in roles]
    # A column with another name may be the missing k under a name that we do not know, so it cannot be passed over.
    is_clear = "axis" in roles and (len(found) == 2 or (found and set(roles) == {"axis", *found}))
    axis_units = [_label_unit(label) for label, role in zip(table.labels, roles) if role == "axis"]
    if not is_clear or max(map(roles.count, found)) > 1 or len(set(axis_units)) < len(axis_units):
        raise ValueError(f"{source}: cannot tell wavelength, n and k from the columns {table.labels[:8]}. {cure}")
    return {quantity: (roles.index("axis"), roles.index(quantity)) for quantity in found}


def _require_plain_indices(table: Table, roles: list[str | None], source: str, cure: str) -> None:
    """Refuse a table whose titles or names say that it holds something other than n and k as they are."""
    lines = [line[:500] for line in table.header[-200:]]
    names_the_index = any(_NAMES_THE_INDEX.search(line) for line in table.labels or lines[-1:])
    if not names_the_index and any(map(_PERMITTIVITY_TITLE.search, lines)):
        raise ValueError(
            f'{source} seems to hold permittivities. Name its columns as in "wavelength (nm), eps1, eps2", with no '
            "other and no scale factor."
        )
    if not any(roles) and any(_DELTA.search(line) and _BETA.search(line) for line in lines):
        raise ValueError(f"{source} speaks of delta and beta, but does not say which column is which. {cure}")
    names = [label for label, role in zip(table.labels, roles) if role not in ("axis", None)]
    for text in [*names, *(found[0] for line in lines if (found := _ABOUT_VALUES.search(line)))]:
        if is_scaled(text):
            raise ValueError(f"{source}: {text!r} has a scale factor. Save n and k as they are, with no factor. {cure}")


def _stated_unit(table: Table, axis: int, source: str) -> str | None:
    """Return the unit in the axis's name, or else in a line such as "eV" or "wavelength in nm" above the table."""
    label = table.labels[axis] if any(map(_role, table.labels)) else ""
    if re.search(r"\d", label):  # a factor, as in "wavelength (1e-6 m)", or a title such as "20 nm film"
        return None
    if unit := _label_unit(label):
        return unit
    lines = [line[:500] for line in table.header[:200]]
    units = {_as_unit(word) for line in lines for word in (line, *_STATED_UNIT.findall(line))} - {None}
    if len(units) > 1:
        named = " and ".join(sorted(map(str, units)))
        raise ValueError(f'{source} names both {named}. Put the unit in the column\'s name, as in "wavelength (nm)".')
    return units.pop() if units else None


def _settled_unit(stated: str | None, given: str | None, values: np.ndarray, source: str) -> str:
    if stated and given and stated != given:
        raise ValueError(f"{source} states its wavelengths in {stated}, but `unit` is {given!r}. Leave `unit` out.")
    if unit := stated or given:
        return unit
    raise ValueError(
        f"{source} does not state the unit of its wavelengths, which run from {values.min():g} to {values.max():g}. "
        'Pass unit="nm", "um" or "eV", or name the column as in "wavelength (nm)".'
    )


def _micrometres(values: np.ndarray, unit: str) -> np.ndarray:
    if unit in _ELECTRONVOLTS:
        return EV_MICROMETRES / (values * _ELECTRONVOLTS[unit])
    return values * (METRES[unit] / METRES["um"])
