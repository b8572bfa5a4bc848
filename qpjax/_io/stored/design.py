"""Saving a stack and its wave in one file that needs no other, and loading them without loss."""

import reprlib

from qpjax._io.stored.envelope import DESIGN, reading_stored, write_stored
from qpjax._io.stored.records import Writer, built, stack_kind
from qpjax._io.text import FilePath
from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import as_list
from qpjax._problem.checks import require_valid
from qpjax._problem.material import Material
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

_KEYS = ["stack", "wave", "interfaces", "materials"]


def save_design(path: FilePath, stack: Stack, wave: PlaneWave) -> None:
    """Write the stack and the wave to a JSON file, atomically, with the data of any materials inside it."""
    if is_traced(stack, wave):
        raise ValueError("Traced values cannot be saved. Call save_design outside jit, grad and vmap.")
    require_valid(stack, wave)
    writer = Writer()
    record = {"kind": stack_kind(stack)} | writer.record(stack)
    parts = record, writer.record(wave), record.pop("interfaces"), list(map(writer.record, writer.materials))
    write_stored(path, DESIGN, dict(zip(_KEYS, parts)), writer.version)


def load_design(path: FilePath) -> tuple[Stack, PlaneWave]:
    """Return the stack and the wave that `save_design` wrote, equal to the last bit."""
    with reading_stored(path, DESIGN) as record:
        if set(record) != set(_KEYS) or not isinstance(record["stack"], dict):
            raise ValueError(f"a design has a record for each of {_KEYS}, but this is {reprlib.repr(record)}.")
        listed = as_list(record["materials"], "materials", "materials")
        materials = [built(x, f"materials[{i}]", [], Material) for i, x in enumerate(listed)]
        kind = record["stack"].pop("kind", None)
        stack = built(record["stack"] | {"interfaces": record["interfaces"]}, "stack", materials, Stack)
        if kind != stack_kind(stack):
            raise ValueError(f"the kind is {reprlib.repr(kind)}, but the stack is {stack_kind(stack)}. Mend it.")
        wave = built(record["wave"], "wave", [], PlaneWave)
        require_valid(stack, wave)
        return stack, wave
