"""From the results that exist to the pages of the manual. A section with no results keeps what its page has."""

import json
import re
from pathlib import Path

from benchmarks import pictures, tables
from benchmarks.measure import VERSION
from qpjax._io.atomic import atomic_path

_PAGES = ("benchmarks.md", "paper.md")
_PLACE = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_CAPTIONS = {
    "published": "Error against time for qpjax and for the scheme as printed",
    "fmmax": "Error against time for qpjax and for fmmax",
    "convergence": "Error against the number of unknowns, for three heights",
    "layers": "The field in the top and bottom twelve of 101 layers",
    "spectra": "Reflectance and transmittance of eleven layers against the angle",
}


def _records(folder: Path, section: str) -> list[dict]:
    records = {path: json.loads(path.read_text(encoding="utf-8")) for path in folder.glob(f"{section}-*.json")}
    for path, record in records.items():
        if record.get("version") != VERSION:
            raise ValueError(f"{path} has version {record.get('version')}, not {VERSION}. Run its section again.")
    return [records[path] for path in sorted(records)]


def _picture(folder: Path, section: str, rows: pictures.Rows, docs: Path) -> list[str]:
    """Draw a section's picture, unless its job did, and copy it to the docs. Return any link to it."""
    path = folder / f"{section}.png"
    if hasattr(pictures, section):
        pictures.save(getattr(pictures, section)(rows), path)
    if not path.exists():
        return []
    with atomic_path(docs / "images" / f"benchmark-{path.name}") as temporary:
        temporary.write_bytes(path.read_bytes())
    return [f"![{_CAPTIONS[section]}](images/benchmark-{path.name})"]


def write_up(folder: Path, source: Path, docs: Path) -> None:
    """Write the pages of `source` to `docs`, with the results in `folder` between their markers."""
    for page in _PAGES:
        text = (source / page).read_text(encoding="utf-8")
        for place in reversed(list(_PLACE.finditer(text))):
            section, records = place[2], _records(folder, place[2])
            if rows := {name: row for record in records for name, row in record["rows"].items()}:
                machines = "; and on ".join(sorted({record["machine"] for record in records}))
                parts = getattr(tables, section)(rows), f"*On {machines}.*", *_picture(folder, section, rows, docs)
                text = text[: place.end(1)] + "\n" + "\n\n".join(parts) + "\n\n" + text[place.start(3) :]
        with atomic_path(docs / page) as temporary:
            temporary.write_text(text, encoding="utf-8")
        print("Wrote", docs / page)
