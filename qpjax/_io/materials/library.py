"""The materials that ship with qpjax. They are from refractiveindex.info, whose data are in the public domain (CC0)."""

import json
from functools import cache
from importlib import resources

from qpjax._io.stored.envelope import Json
from qpjax._io.stored.records import built
from qpjax._problem.material import Material


@cache
def library() -> dict[str, Json]:
    """Return the record of each, with its `source`, by name."""
    return json.loads(resources.files(__package__).joinpath("library.json").read_text(encoding="utf-8"))


def named_material(name: str) -> Material:
    if not (isinstance(name, str) and name in library()):
        raise ValueError(
            f"There is no material named {name!r}. The choices are {', '.join(library())}. For another, download its "
            "file from refractiveindex.info, and use Material.from_file."
        )
    return _material(name)


@cache  # one object, so that a stack holds it once however many layers name it
def _material(name: str) -> Material:
    record = dict(library()[name], name=name)
    source = record.pop("source")
    return built(record, name, [], Material)._replace(source=source)
