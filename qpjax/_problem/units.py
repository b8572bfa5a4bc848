"""Units of length, as people and instruments spell them."""

import re
import unicodedata

EV_MICROMETRES = 6.62607015e-34 * 299792458 / 1.602176634e-19 * 1e6  # h c / e, exact in the SI
METRES = {"pm": 1e-12, "angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254}

_PREFIXES = {"pico": "pm", "nano": "nm", "micro": "um", "mikro": "um", "milli": "mm", "centi": "cm", "": "m"}
_SPELLINGS = {
    **{unit: unit for unit in METRES},
    **{prefix + metre: unit for prefix, unit in _PREFIXES.items() for metre in ("meter", "metre", "meters", "metres")},
    **dict.fromkeys(("μm", "micron", "microns"), "um"),
    **dict.fromkeys(("å", "ångström", "ångstrom", "angstroms", "angstroem"), "angstrom"),
    "inches": "inch",
}
_FACTORS = (
    r"(?<![^\W_xnkz])(\d(\.\d*)?e[-+−]?\d|10 ?(\^|\*\*|[-−]\d))",  # 1e-3, 10^3
    r"([x×*·/] ?(10+|0\.0*1)\b|[(\[](10+|0\.0*1)[)\]]|\b(10+|0\.0*1) ?[x×*·]? ?[nkz]\b(?!\)))",  # x1000, 100 k
    r"%|\bppm\b",
)


def _fold(text: str) -> str:
    """Return `text` in lower case, with one form of the micro and angstrom signs."""
    return unicodedata.normalize("NFKC", text.replace("Âµ", "µ")).casefold()  # Âµ is µ decoded twice


def as_length_unit(word: str) -> str | None:
    """Return the key in METRES that `word` spells ("µm", "[Microns]"), or None."""
    return _SPELLINGS.get(_fold(word).strip(" \t()[]{}\"'."))


def length_unit(name: str) -> str:
    """Return the key in METRES for a unit that the user gave, or raise a ValueError that lists the units."""
    unit = as_length_unit(name) if isinstance(name, str) else None
    if unit is None:
        raise ValueError(f"{name!r} is not a unit of length. Use one of {', '.join(METRES)}.")
    return unit


def find_length_unit(label: str) -> str | None:
    """Return the key in METRES that a label such as "Height (µm)" or "x_nm" names; None if none, or several."""
    text = re.sub(r"[(\[]a[)\]]", " angstrom ", _fold(label))
    text = re.sub(r"[(\[]in[)\]]", " inch ", text)
    units = {_SPELLINGS[word] for word in re.findall(r"[^\W\d_]+", text) if word in _SPELLINGS}
    return units.pop() if len(units) == 1 else None


def is_scaled(label: str) -> bool:
    """Return whether a label such as "k (x1e-3)" or "z [10^-6 m]" has a factor, which may multiply or divide."""
    text = _fold(re.sub("10(?=[⁻⁺⁰¹²³⁴-⁹])", "10^", label))
    return any(re.search(factor, text) for factor in _FACTORS)
