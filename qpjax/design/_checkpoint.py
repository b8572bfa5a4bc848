"""A design run's state in one .npz file, which holds only numbers and text."""

import hashlib
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qpjax._files.atomic import atomic_path
from qpjax.design._step import is_key

FORMAT, VERSION = "qpjax.checkpoint", 2  # version 1 lacks the last entry of the state: where GMRES starts
MAX_BYTES = 2**30

_ROUNDING = 1e-9  # between machines, in the numbers that identify a run


def outline(tree: Any) -> str:
    """Return a digest of a pytree's structure and shapes, which is the same in every process."""
    text = f"{jax.tree.structure(tree)} {[np.shape(leaf) for leaf in jax.tree.leaves(tree)]}"
    return hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", text).encode()).hexdigest()


def _plain(leaf: Any) -> np.ndarray:
    """Return a leaf in a type that NumPy can store: not a random key, and not bfloat16."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(float) if array.dtype.kind == "V" else array


def _like(leaf: Any, array: np.ndarray) -> Any:
    if is_key(leaf):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
    if not isinstance(leaf, np.ndarray):
        return array.item()
    return array.astype(leaf.dtype) if leaf.dtype.kind == "V" else array


class Checkpoint:
    """A file that belongs to one run. It is read when it is opened, and never written if it is another's."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._identity: dict[str, np.ndarray] = {}
        self._stored = self._read() if self._path.exists() else None

    def claim(self, identity: dict[str, Any], slack: float = 1e-15) -> None:
        """Add facts that identify the run, and raise if the file records others. Numbers may be off by `slack`."""
        for name, fact in identity.items():
            fact = self._identity[f"identity/{name}"] = np.asarray(fact)
            if self._stored is not None and not _agree(self._stored.get(f"identity/{name}"), fact, slack):
                raise ValueError(
                    f"The checkpoint {self._path} is of a different problem: it differs in its {name}. It was left "
                    "as it is. Give another path, or delete it to start again."
                )

    def load(self, fresh: Any) -> Any:
        """Return the stored pytree, which has the structure of `fresh`; or `fresh` if there is no file."""
        if self._stored is None:
            return fresh
        leaves, tree = jax.tree.flatten(fresh)
        if str(self._stored["version"]) == "1":
            self._stored[f"state/{len(leaves) - 1}"] = leaves[-1][:0]
        if any(f"state/{i}" not in self._stored for i in range(len(leaves))):
            raise self._unreadable("a part of it is missing")
        return jax.tree.unflatten(tree, [_like(leaf, self._stored[f"state/{i}"]) for i, leaf in enumerate(leaves)])

    def save(self, state: Any) -> None:
        """Replace the file, atomically."""
        arrays: dict[str, Any] = self._identity | {
            f"state/{i}": _plain(leaf) for i, leaf in enumerate(jax.tree.leaves(state))
        }
        with atomic_path(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, format=FORMAT, version=VERSION, **arrays)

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
        if str(stored.get("format")) != FORMAT:
            raise self._unreadable("design.run did not write it")
        if str(stored.get("version")) not in ("1", str(VERSION)):
            raise self._unreadable(f"its version is {stored.get('version')}, and this qpjax reads up to {VERSION}")
        return stored

    def _unreadable(self, reason: str) -> ValueError:
        return ValueError(
            f"{self._path} cannot be read as a checkpoint: {reason}. It was left as it is. Give another path."
        )


def _agree(stored: np.ndarray | None, fact: np.ndarray, slack: float) -> bool:
    if stored is None or stored.shape != fact.shape or stored.dtype.kind != fact.dtype.kind:
        return False
    if fact.dtype.kind == "U":
        return bool((stored == fact).all())
    return np.allclose(stored, fact, rtol=_ROUNDING, atol=slack)
