"""Loading a problem file."""

import reprlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from qpjax._io.problem_file.design import design_of
from qpjax._io.problem_file.interfaces import reports_of
from qpjax._io.problem_file.source import Source, Value
from qpjax._io.problem_file.stack import problem_of, wave_keys
from qpjax._io.problem_file.sweep import axes_of
from qpjax._io.problem_file.table import Table, suggestion
from qpjax._io.text import FilePath
from qpjax._problem.arrays import require_x64
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for
from qpjax._problem.wave import PlaneWave

VERSION = 1
_KEYS: tuple[str, ...] = (
    "version",
    "unit",
    "tol",
    "parameters",
    "stack",
    "wave",
    "layers",
    "interfaces",
    "inclusions",
    "pillars",
    "patterns",
    "etch",
)
_KEYS += ("sweep", "design", "outputs")


def load(path: FilePath) -> "ProblemFile":
    """Read the TOML file that the command line takes. The result unpacks as (stack, wave)::

        problem = qp.load("grating.toml")
        qp.solve(*problem, tol=problem.tol)
        qp.sweep(problem.build, problem.axes, tol=problem.tol)
        qp.design.run(**problem.design)

    Raises:
        ValueError: with the line and the key, for a mistake in the file or in one that it names.
    """
    require_x64()
    source = Source(path)
    root = Table(source.data, source)
    if "version" not in root:
        root.allow(*_KEYS)
        raise root.error(None, f"`version` is missing. Start the file with the line version = {VERSION}.")
    version = root.get("version", int)
    if version != VERSION:
        cure = "Upgrade qpjax." if version > VERSION else f"Write version = {VERSION}."
        raise root.error("version", f"It is {reprlib.repr(version)}, and this qpjax reads {VERSION}. {cure}")
    table = root.allow(*_KEYS).table("parameters", {})
    for name in table.data:
        if not name.isidentifier():
            raise table.error(name, "Name a parameter with letters, digits and _, and start with a letter.")
    return ProblemFile(replace(root, parameters={name: table.numbers(name) for name in table.data}))


class ProblemFile:
    """What `load` returns. The [sweep] and [design] tables are read only when `axes` or `design` is asked for.

    Attributes:
        stack, wave: the problem as the file gives it.
        tol: the file's tolerance, or else the default for its stack.
        unit: the unit of every length.
        files: the file itself and the data files that it names.
        notes: a line for each measured surface, on what was changed in it.
    """

    def __init__(self, root: Table) -> None:
        self._root = root
        self.stack, self.wave = self.build()
        for name in sorted(set(root.parameters) - root.used):
            raise root.table("parameters").error(name, f'Nothing uses it. Write "{name}" in place of a number.')
        self.tol: float = root.positive("tol", tolerance_for(None, [self.stack]))
        self.unit: str = root.get("unit")
        self.files: tuple[Path, ...] = tuple(root.source.files)
        self.notes = tuple(reports_of(root))

    def build(self, /, **values: Value) -> tuple[Stack, PlaneWave]:
        """Return the problem with other values for some parameters or keys of [wave]. They may be traced."""
        parameters, known = self._root.parameters, [*self._root.parameters, *wave_keys(self._root)]
        for name in values:
            if name not in known:
                raise ValueError(f"`{name}` is neither a parameter nor a key of [wave]. {suggestion(name, known)}")
        root = replace(self._root, parameters={name: values.get(name, given) for name, given in parameters.items()})
        return problem_of(root, {name: value for name, value in values.items() if name not in parameters})

    @property
    def axes(self) -> dict[str, list[Value]]:
        """The [sweep] table, for `sweep(problem.build, problem.axes)`."""
        return axes_of(self._root)

    @property
    def outputs(self) -> dict[str, Value]:
        """The [outputs] table: any of `band`, `matrix`, `per_order` and `photocurrent`."""
        table = self._root.table("outputs", {}).allow("band", "matrix", "per_order", "photocurrent")
        kinds = {"matrix": bool, "photocurrent": int, "per_order": list}
        return {key: table.get(key, kinds[key]) if key in kinds else table.numbers(key) for key in table.data}

    @property
    def design(self) -> dict[str, Value]:
        """The [design] table, as keyword arguments of `design.run`."""
        return design_of(self._root, self.build) | {"tol": self.tol}

    def __iter__(self) -> Iterator[Value]:
        return iter((self.stack, self.wave))

    def __repr__(self) -> str:
        return f"ProblemFile({str(self._root.source.path)!r})"
