"""The finished points of a sweep, on disk: a line of JSON that says which sweep it is, then a line a point."""

import hashlib
import json
import time
from pathlib import Path

from qpjax._io.stored.checkpoint import CheckpointFile
from qpjax._io.stored.envelope import Json
from qpjax._solution.record import Record

_FORMAT, _VERSION = "qpjax.sweep-checkpoint", 1
_LONGEST_HEADER = 2**26
_PATIENCE = 10  # the wait between two writes, in units of the time that the last one took


class SweepCheckpoint:
    """Every write replaces the whole file, so that a kill leaves the old one or the new.

    `identity` holds what must be the same for a sweep to go on, and `digests` tells each point's problem.
    """

    def __init__(self, file: CheckpointFile | None, identity: dict[str, Json], digests: dict[int, str]) -> None:
        self.records: dict[int, Record] = {}
        self._file, self._path = file, file and file.path
        self._identity, self._digests = identity, digests
        self._body, self._written, self._due = bytearray(), -1, 0.0
        if self._path and self._path.is_file() and self._path.stat().st_size:
            self._restore(self._path)
        else:
            self.write()  # a path that cannot be written should show before any work is done

    def add(self, records: dict[int, Record]) -> None:
        self.records |= records
        if self._path:
            for index, record in records.items():
                self._body += _line([index, self._digests[index], record])
            if time.monotonic() >= self._due:
                self.write()

    def write(self) -> None:
        if self._file is None or self._written == len(self._body):
            return
        start = time.monotonic()
        header = {"format": _FORMAT, "version": _VERSION, **self._identity, "sha256": _hash(self._body)}
        self._file.replace(lambda temporary: temporary.write_bytes(_line(header) + self._body))
        self._written = len(self._body)
        self._due = time.monotonic() + _PATIENCE * (time.monotonic() - start)

    def _restore(self, path: Path) -> None:
        with path.open("rb") as file:
            header = self._checked_header(file.readline(_LONGEST_HEADER))
            self._body += file.read()
        if header.get("sha256") != _hash(self._body):
            raise self._refusal("is damaged: its points do not match its checksum")
        for index, digest, record in map(json.loads, self._body.splitlines()):
            if self._digests.get(index) != digest:
                raise self._refusal(f"belongs to another sweep: `build` gave another stack or wave at point {index}")
            self.records[index] = record
        self._written = len(self._body)

    def _checked_header(self, line: bytes) -> dict[str, Json]:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise self._refusal("is not the checkpoint of a sweep")
        if header.get("version") != _VERSION:
            raise self._refusal(f"has version {header.get('version')!r}, and this qpjax reads {_VERSION}")
        for key, value in self._identity.items():
            if _line(header.get(key)) != _line(value):
                raise self._refusal(
                    f"belongs to another sweep: it has {key}={header.get(key)!s:.100}, not {value!s:.100}"
                )
        return header

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self._path} {cause}. It is left as it was. Name another checkpoint, or delete this one.")


def _line(value: Json) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def _hash(body: bytearray) -> str:
    return hashlib.sha256(body).hexdigest()
