"""A design run's state in one .npz file, which holds only numbers and text."""

import zipfile
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from qpjax._io.stored.checkpoint import CheckpointFile
from qpjax._problem.errors import warn

FORMAT, VERSION = "qpjax.checkpoint", 2
MAX_BYTES = 2**30

_ROUNDING = 1e-9  # between machines, in the numbers that identify a run

# Version 1 numbered its entries: the point, the optimiser's leaves, and then these.
_HISTORY_1 = [f"history/{name}" for name in ("error_estimate", "gradient_norm", "modes", "step", "value")]
_LAST_ENTRIES_1 = ["points", "refinements", "best", *_HISTORY_1, "is_fresh", "obstructed", "ending"]


class Stored(NamedTuple):
    entries: dict[str, np.ndarray]
    optimizer: PyTree | None  # None if the optimiser must start afresh


def is_key(leaf: object) -> bool:
    """Return whether a leaf is a random key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: jax.Array) -> np.ndarray:
    """Return a leaf in a type that NumPy can store: not a random key, and not bfloat16."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(float) if array.dtype.kind == "V" else array


def _like(leaf: jax.Array, array: np.ndarray) -> jax.Array | np.ndarray:
    if is_key(leaf):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
    return array.astype(leaf.dtype)


def leaf_names(tree: PyTree) -> str:
    """Return the way to each leaf, with its shape. Unlike a printed tree, it holds no name of a class."""
    return str([(jax.tree_util.keystr(path), np.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(tree)])


class DesignCheckpoint:
    """A file that belongs to one run. It is read when it is opened, and never written if it is another's."""

    def __init__(self, file: CheckpointFile) -> None:
        self._file, self._path = file, file.path
        self._identity: dict[str, np.ndarray] = {}
        self._stored = self._read() if self._path.exists() else None

    def claim(self, identity: Mapping[str, ArrayLike | str], slack: float = 1e-15) -> None:
        """Add facts that identify the run, and raise if the file records others. Numbers may be off by `slack`."""
        for name, fact in identity.items():
            array = self._identity[f"identity/{name}"] = np.asarray(fact)
            if self._stored is not None and not _agree(self._stored.get(f"identity/{name}", array), array, slack):
                raise self._foreign(name)

    def load(self, entries: Mapping[str, object], optimizer: PyTree) -> Stored | None:
        """Return what the file holds in place of a new run's entries and optimiser, or None if there is no file."""
        if (stored := self._stored) is None:
            return None
        if any(f"state/{name}" not in stored for name in entries):
            raise self._unreadable("a part of it is missing")
        found = {name: stored[f"state/{name}"] for name in entries}
        leaves, tree = jax.tree.flatten(optimizer)
        old = [stored[f"optimizer/{i}"] for i in range(sum(name.startswith("optimizer/") for name in stored))]
        has_shapes = [array.shape for array in old] == [_plain(leaf).shape for leaf in leaves]
        is_upgraded = str(stored["optax"]) != version("optax")
        if not is_upgraded and str(stored["optimizer"]) != leaf_names(optimizer):
            raise self._foreign("optimiser tree")
        if not has_shapes:
            warn(f"The optimiser's memory in {self._path} does not fit this one. The run goes on from its last point.")
        return Stored(found, jax.tree.unflatten(tree, map(_like, leaves, old)) if has_shapes else None)

    def save(self, entries: Mapping[str, object], optimizer: PyTree) -> None:
        arrays = {"format": FORMAT, "version": VERSION, "optax": version("optax"), "optimizer": leaf_names(optimizer)}
        arrays |= self._identity | {f"state/{name}": entry for name, entry in entries.items()}
        arrays |= {f"optimizer/{i}": _plain(leaf) for i, leaf in enumerate(jax.tree.leaves(optimizer))}

        def write(path: Path) -> None:
            with path.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]

        self._file.replace(write)

    def _read(self) -> dict[str, np.ndarray]:
        if not (self._path.is_file() and zipfile.is_zipfile(self._path)):
            raise self._unreadable("it is not an .npz file")
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_BYTES:
                    raise ValueError(f"it passes the limit of {MAX_BYTES // 2**20} MiB")
                stored = {name: np.asarray(archive[name]) for name in archive.files}
        except (ValueError, OSError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
            raise self._unreadable(str(error)) from None
        if str(stored.get("format")) != FORMAT or "identity/start" not in stored:
            raise self._unreadable("design.run did not write it")
        if str(stored.get("version")) not in ("1", str(VERSION)):
            raise self._unreadable(f"its version is {stored.get('version')}, and this qpjax reads up to {VERSION}")
        return _from_version_1(stored) if str(stored["version"]) == "1" else stored

    def _foreign(self, name: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is of a different problem: it differs in its {name}. It was left "
            "as it is. Give another path, or delete it to start again."
        )

    def _unreadable(self, reason: str) -> ValueError:
        return ValueError(
            f"{self._path} cannot be read as a checkpoint: {reason}. It was left as it is. Give another path."
        )


def _from_version_1(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the entries by name. The digests of printed trees are dropped, since no later program can repeat them."""
    count = sum(name.startswith("state/") for name in stored)
    optimizer = [f"optimizer/{i}" for i in range(count - 1 - len(_LAST_ENTRIES_1))]
    names = ["state/x", *optimizer, *(f"state/{name}" for name in _LAST_ENTRIES_1)]
    renamed = {name: stored[f"state/{i}"] for i, name in enumerate(names) if f"state/{i}" in stored}
    kept = {name: fact for name, fact in stored.items() if name.startswith("identity/") and not name.endswith("tree")}
    added = {"state/unknowns": np.zeros(0, complex), "state/stage": np.array(0), "state/since": np.array(0)}
    return kept | renamed | added | {"optax": np.array("unknown")}


def _agree(stored: np.ndarray, fact: np.ndarray, slack: float) -> bool:
    if stored.shape != fact.shape or stored.dtype.kind != fact.dtype.kind:
        return False
    return bool((stored == fact).all()) if fact.dtype.kind == "U" else np.allclose(stored, fact, _ROUNDING, slack)
