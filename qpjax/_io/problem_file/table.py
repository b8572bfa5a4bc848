"""Checked access to a table of a problem file. Each complaint names its place."""

import cmath
import contextlib
import difflib
import inspect
import re
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

from qpjax._io.problem_file.arithmetic import evaluated
from qpjax._io.problem_file.source import Place, Source, Value

MOST_REPEATED = 2001

_REQUIRED: Value = object()
_WHOLE = ("layer", "order", "orders", "max_order", "seed", "corners")  # static, so no parameter may stand for them
_KINDS = {str: "text in quotes", int: "a whole number", bool: "true or false", list: "a list", dict: "a table"}


def _nearest(word: object, known: Collection[str]) -> str | None:
    """Return the known word that a wrong one may have been meant for."""
    folded = {name.lower(): name for name in known}
    found = difflib.get_close_matches(str(word)[:100].lower().strip(), folded, n=1, cutoff=0.5)
    return folded[found[0]] if found else None


def suggestion(word: object, known: Collection[str]) -> str:
    choices = f"The choices are {', '.join(known)}." if known else "There are none."
    return f"Did you mean {meant}? {choices}" if (meant := _nearest(word, known)) else choices


def keys_of(make: Callable[..., Value], *others: str) -> list[str]:
    return [key for key in inspect.signature(make).parameters if key not in others]


@dataclass(frozen=True)
class Table:
    """`parameters` gives the value of each name that may stand for a number, and `used` collects those that do."""

    data: Mapping[str, Value]
    source: Source
    place: Place = ()
    parameters: Mapping[str, Value] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def error(self, key: str | None, message: str) -> ValueError:
        return self.source.error(self.place + (() if key is None else (key,)), message)

    @contextlib.contextmanager
    def blamed(self, key: str | None = None) -> Iterator[None]:
        """Give this place to a ValueError from the block."""
        try:
            yield
        except ValueError as error:
            raise self.error(key, str(error)) from None

    def allow(self, *keys: str) -> "Table":
        for key in self.data:
            if key not in keys:
                raise self.error(key, f"There is no such key here. {suggestion(key, keys)}")
        return self

    def call(self, make: Callable[..., Value], *others: str, **given: Value) -> Value:
        """Return what `make` gives. It takes those of `given` that it knows, and its other arguments are the keys here.

        `others` are the keys that the caller reads.
        """
        arguments, keys = inspect.signature(make).parameters, keys_of(make, *given, *others)
        self.allow(*others, *keys)
        wanted = [key for key in keys if key in self or arguments[key].default is inspect.Parameter.empty]
        values = {key: self.get(key) if key in _WHOLE else self.numbers(key) for key in wanted}
        with self.blamed():
            return make(**values, **{key: value for key, value in given.items() if key in arguments})

    def get(self, key: str, kind: type = object, default: Value = _REQUIRED) -> Value:
        if key not in self.data:
            if default is _REQUIRED:
                raise self.error(None, f"`{key}` is missing. Add it.")
            return default
        value = self.data[key]
        if kind is not object and type(value) is not kind:
            raise self.error(key, f"It must be {_KINDS[kind]}, but is {reprlib.repr(value)}.")
        return value

    def choice(self, key: str, choices: Collection[str], default: Value = _REQUIRED) -> Value:
        if key not in self.data and default is _REQUIRED:
            raise self.error(None, f"`{key}` is missing. {suggestion('', choices)}")
        value = self.get(key, str, default)
        if key in self.data and value not in choices:
            raise self.error(key, f"{reprlib.repr(value)} is not known. {suggestion(value, choices)}")
        return value

    def kind(self, key: str, kinds: Collection[str]) -> str:
        """Return the choice on which the other keys depend. If it is missing, first look for a misspelling of it."""
        if key not in self:
            self.allow(key, *(other for other in self.data if not _nearest(other, [key])))
        return self.choice(key, kinds)

    def table(self, key: str, default: Value = _REQUIRED) -> "Table":
        return replace(self, data=self.get(key, dict, default), place=(*self.place, key))

    def tables(self, key: str) -> list["Table"]:
        entries = self.data.get(key)
        if not (isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)):
            header = ".".join(map(str, (*self.place, key)))
            raise self.error(key, f"Give at least one, and start each with the line [[{header}]].")
        return [replace(self, data=entry, place=(*self.place, key, i)) for i, entry in enumerate(entries)]

    def repeated(self, key: str) -> list["Table"]:
        """Return `tables`, with each that has a `repeat` given so many times, or else the `group` that it holds."""
        tables: list[Table] = []
        for table in self.tables(key):
            count = table.get("repeat", int, 1)
            lone = replace(table, data={name: value for name, value in table.data.items() if name != "repeat"})
            group = table.allow("repeat", "group").tables("group") if "group" in table else [lone]
            if count < 1 or len(tables) + count * len(group) > MOST_REPEATED and "repeat" in table:
                raise table.error(
                    "repeat", f"It must be at least 1, and give at most {MOST_REPEATED:,} entries in all."
                )
            tables += count * group
        return tables

    def positive(self, key: str, default: Value = _REQUIRED) -> float:
        """Return a positive number that is given as such, and not by a parameter."""
        value = replace(self, parameters={}).numbers(key, default)
        if not (isinstance(value, float) and value > 0):
            raise self.error(key, f"It must be a positive number, but is {reprlib.repr(value)}.")
        return value

    def numbers(self, key: str, default: Value = _REQUIRED) -> Value:
        """Return a number or nested lists of them, with each parameter or formula replaced by its value."""
        value = self.get(key, default=default)
        return self._numbers(key, value, depth=3) if key in self.data else value

    def _numbers(self, key: str, value: Value, depth: int) -> Value:
        if isinstance(value, list) and depth:
            return [self._numbers(key, entry, depth - 1) for entry in value]
        if isinstance(value, str) and value in self.parameters:
            return self._parameter(value)
        if (number := _as_number(value)) is not None:
            return number
        cause = ""
        if isinstance(value, str) and not value.isidentifier():
            try:
                return evaluated(value, self._parameter)
            except ValueError as error:
                cause = f": {error}"
        names = f", or a parameter. {suggestion(value, self.parameters)}" if self.parameters else "."
        wanted = 'Give a finite one, such as 0.5, "1.5+0.1i" or "1 / 3"'
        raise self.error(key, f"{reprlib.repr(value)} is not a number{cause}. {wanted}{names}")

    def _parameter(self, name: str) -> Value:
        value = self.parameters[name]
        self.used.add(name)
        return value


def _as_number(value: Value) -> float | complex | None:
    if type(value) not in (int, float, str):
        return None
    if isinstance(value, str):
        value = re.sub(r"i$", "j", re.sub(r" ?([-+]) ?", r"\1", value.strip().replace("\u2212", "-")))
        if not re.search(r"\d", value):  # "j" is more likely a name than the root of -1
            return None
    try:
        number = complex(value)
    except (ValueError, OverflowError):
        return None
    return None if not cmath.isfinite(number) else number if number.imag else number.real
