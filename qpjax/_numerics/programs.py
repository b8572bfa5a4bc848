"""Compiled functions whose first call is quick, and whose executables do not pile up.

A solve is a few *stages*, each a `program`, with no JAX operation between them. A function of stages that is
`compiled_ahead` is first run on shapes alone, so that each stage compiles in a thread while the next is traced.
"""

import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from enum import IntEnum
from functools import cache, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from qpjax._numerics import disk_cache
from qpjax._numerics.trees import is_traced, pick, to_numpy

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

KEPT = 10  # executables of one function. Each holds many memory maps, of which a process may have only so many.
_LEVEL = "xla_backend_optimization_level"
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations", "jax_default_device")


class Effort(IntEnum):
    """How hard XLA works on a function that runs by itself. Inside another it is compiled with the rest."""

    LOW = 0  # it does little arithmetic
    MEDIUM = 1  # it runs once in a solve
    FULL = 2


@cache
def _options(effort: Effort) -> dict[str, Any]:
    """Return the compiler's options.

    LLVM's first level compiles up to four times as fast as its default, and the code is about as quick. At medium
    effort a user's own level wins. The older emitters compile in half the time, but not every XLA has them.
    """
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
    if effort == Effort.LOW or (effort == Effort.MEDIUM and _LEVEL not in os.environ.get("XLA_FLAGS", "")):
        options |= {_LEVEL: int(effort), "xla_llvm_disable_expensive_passes": True}
    try:
        jax.jit(lambda: None).lower().compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return options
    return options if effort == Effort.FULL else options | {"xla_cpu_use_fusion_emitters": False}


@cache
def _bind_lapack() -> None:
    """jaxlib finds LAPACK's routines only when it lowers a call to one. Until then, a loaded executable would crash."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(3, "qpjax-compile")


class Signature(NamedTuple):
    """All of some arguments but the values of their arrays. Leaves other than arrays and floats are static."""

    tree: PyTree
    static: tuple[Hashable, ...]  # with None for each array
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def filled(self, arrays: list) -> PyTree:
        rest = iter(arrays)
        return self.tree.unflatten([next(rest) if leaf is None else leaf for leaf in self.static])

    @property
    def outlines(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*pair) for pair in self.shapes]


def signature_of(arguments: PyTree) -> tuple[Signature, list]:
    """Return the signature, and the arrays."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) if isinstance(leaf, float | complex | np.generic) else leaf for leaf in leaves]
    static = tuple(None if isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct) else leaf for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, static) if kept is None]
    return Signature(tree, static, tuple((array.shape, array.dtype) for array in arrays)), arrays


def _is_outline(arrays: PyTree) -> bool:
    return any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(arrays))


def _context(arrays: list) -> tuple:
    """Return JAX's settings that bear on an executable, and the devices to which any arrays are pinned."""
    pinned = frozenset(array.sharding for array in arrays if getattr(array, "committed", False))
    return *(getattr(jax.config, name, None) or None for name in _SETTINGS), pinned or None


class _Executable(NamedTuple):
    outputs: Signature
    compiled: Future[jax.stages.Compiled]


class _Specialised:
    """A function of the arrays among its arguments, for one value of the rest. JAX's caches let go of it with this."""

    def __init__(self, function: Callable[..., PyTree], effort: Effort, signature: Signature) -> None:
        def of_arrays(arrays: list[jax.Array]) -> PyTree:
            return function(*signature.filled(arrays))

        of_arrays.__name__ = function.__name__
        self.jitted, self._effort, self._signature = jax.jit(of_arrays), effort, signature
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._executables: dict[Hashable, _Executable] = {}
        self._lock = threading.Lock()

    def executable(self, arrays: list) -> _Executable:
        context = _context(arrays)
        with self._lock:
            known = self._executables.get(context)
            if known is None or (known.compiled.done() and known.compiled.exception()):
                self._executables[context] = self._started(arrays, context)
            return self._executables[context]

    def _started(self, arrays: list, context: tuple) -> _Executable:
        """Start to load or to compile. Only qpjax's own functions, on the default device, are kept on disk."""
        is_kept = self._name.startswith("qpjax.") and "<" not in self._name and context[-2:] == (None, None)
        key = self._name, self._effort, self._signature, context
        arguments = arrays if context[-1] else self._signature.outlines
        stored = disk_cache.load(key) if is_kept else None
        if stored:
            _bind_lapack()
            try:
                loaded: Future[jax.stages.Compiled] = Future()
                (code, inputs, results), devices = stored[1], jax.local_devices()[:1]
                loaded.set_result(serialize_executable.deserialize_and_load(code, inputs, results, None, devices))
                return _Executable(stored[0], loaded)
            except Exception:  # the entry does not suit this process after all, and is made again
                pass
        lowered, options = self.jitted.lower(arguments), _options(self._effort)
        outputs = signature_of(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info))[0]
        compiled = _compilers().submit(lowered.compile, options)
        # What JAX's own cache hands back cannot be serialised again: it would load, and then fail to run.
        if is_kept and not jax.config.values["jax_compilation_cache_dir"]:
            entry = lambda: (outputs, serialize_executable.serialize(compiled.result()))
            compiled.add_done_callback(lambda _: disk_cache.store(key, entry))
        return _Executable(outputs, compiled)


def program(effort: Effort | Callable[..., Effort]) -> Callable[[Function], Function]:
    """Return a decorator like `jax.jit`, for a function of positional arguments.

    Concrete arguments go to an executable that is compiled ahead of time. So they give concrete results, even while
    another function is being traced. Shapes alone start the compilation, and give shapes. The `effort` may be a
    function of the arguments' shapes and static parts.
    """

    def decorate(function: Function) -> Function:
        effort_for = lambda signature: (
            effort if isinstance(effort, Effort) else effort(*signature.filled(signature.outlines))
        )
        specialised = lru_cache(KEPT)(lambda signature: _Specialised(function, effort_for(signature), signature))
        lock = threading.Lock()

        @wraps(function)
        def call(*args: PyTree) -> PyTree:
            signature, arrays = signature_of(args)
            with lock:
                one = specialised(signature)
            if is_traced(arrays):
                return one.jitted(arrays)
            outputs, compiled = one.executable(arrays)
            return outputs.filled(outputs.outlines) if _is_outline(arrays) else compiled.result()(arrays)

        return cast(Function, call)

    return decorate


def compiled_ahead(function: Function) -> Function:
    """Return a function of stages that starts to compile them all before it runs the first."""
    start = lru_cache(KEPT)(lambda signature, _: function(*signature.filled(signature.outlines)) and None)

    @wraps(function)
    def call(*args: PyTree) -> PyTree:
        signature, arrays = signature_of(args)
        if not (is_traced(arrays) or _is_outline(arrays) or (context := _context(arrays))[-1]):
            start(signature, context)
        return function(*args)

    return cast(Function, call)


def map_over(function: Callable[..., Result], shared: tuple[PyTree, ...], batch: tuple[PyTree, ...]) -> Result:
    """Return `function(*shared, *item)` for each item along the batch's first axis, stacked.

    On concrete input it is a loop in Python, so the programs that it calls are not compiled again.
    """
    if is_traced(shared, batch):
        return jax.lax.map(lambda item: function(*shared, *item), batch)
    count = len(jax.tree.leaves(batch)[0])
    if _is_outline((shared, batch)):
        item = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), function(*shared, *item))
    batch = to_numpy(batch)
    found = [function(*shared, *pick(batch, i)) for i in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
