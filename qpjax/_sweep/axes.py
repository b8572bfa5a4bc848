"""The axes of a sweep: the values that `build` gets, and the labels that a file can hold."""

import itertools
import math
import numbers
import reprlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qpjax._io.stored.dataset import MOST_POINTS

_LONGEST_LABEL = 200


class Axis(NamedTuple):
    name: str
    values: list[object]
    labels: np.ndarray  # real numbers, booleans or text


def as_axes(axes: object) -> list[Axis]:
    if not isinstance(axes, Mapping):
        raise ValueError(f'`axes` is {reprlib.repr(axes)}. Map names to values, as in {{"polar_deg": [0, 10]}}.')
    found = [_axis(name, values) for name, values in axes.items()]
    shape = shape_of(found)
    if math.prod(shape) > MOST_POINTS:
        raise ValueError(f"Axes of shape {shape} pass the limit of {MOST_POINTS:,} points. Split the sweep.")
    return found


def shape_of(axes: list[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.values) for axis in axes)


def points_of(axes: list[Axis]) -> Iterator[dict[str, object]]:
    """Yield the arguments of each point, the last axis running fastest."""
    for values in itertools.product(*(axis.values for axis in axes)):
        yield {axis.name: value for axis, value in zip(axes, values)}


def plain_text(text: str) -> str:
    """Return `text` on one line, without the characters that netCDF cannot hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _axis(name: object, given: object) -> Axis:
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"An axis is named {name!r}. Name it after an argument of `build`.")
    if isinstance(given, Mapping):
        values, shown = list(given.values()), list(given)
    else:
        values = shown = _listed(name, given)
    if not values:
        raise ValueError(f"Axis {name!r} is empty. Give it at least one value.")
    if len(values) > MOST_POINTS:
        raise ValueError(f"Axis {name!r} passes the limit of {MOST_POINTS:,} points. Split the sweep.")
    return Axis(name, values, _labels(shown))


def _listed(name: str, given: object) -> list[object]:
    if hasattr(given, "__array__") and np.ndim(given):
        array = np.asanyarray(given)[: MOST_POINTS + 1]
        return array.tolist() if array.ndim == 1 else list(array)
    if isinstance(given, str | bytes | set | frozenset) or hasattr(given, "__array__") or not np.iterable(given):
        raise ValueError(f"Axis {name!r} is {reprlib.repr(given)}. Give a list of values, even for one.")
    return [_plain(value) for value in itertools.islice(given, MOST_POINTS + 1)]


def _plain(value: object) -> object:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def _labels(values: list[object]) -> np.ndarray:
    """Return real values as they are, and others as text; or positions, where text cannot tell them apart."""
    if all(isinstance(value, numbers.Real) for value in values):
        array = np.array(values)
        return array.astype(float) if array.dtype == object else array
    texts = [plain_text(str(value).strip("()") if isinstance(value, complex) else str(value)) for value in values]
    readable = len(set(texts)) == len(texts) and all(len(t) <= _LONGEST_LABEL and " at 0x" not in t for t in texts)
    return np.array(texts) if readable or all(isinstance(value, str) for value in values) else np.arange(len(values))
