"""What a command needs of its process: JAX's settings, messages and exit codes, and safe places to write."""

import contextlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

import typer

from qpjax._problem.errors import AccuracyError

BAD_INPUT, OUT_OF_REACH, POINTS_FAILED, INTERRUPTED = 2, 3, 4, 130


def tell(message: str) -> None:
    print(f"qpjax: {message}", file=sys.stderr)


@contextlib.contextmanager
def running() -> Iterator[None]:
    """Set JAX up, and turn a user's mistake into a line on stderr and an exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            _set_up_jax()
            yield
    except BrokenPipeError:
        raise  # the reader has left, and Typer ends quietly
    except OSError as error:
        raise _exit(f"{error.filename}: {error.strerror}." if error.filename else str(error), BAD_INPUT) from None
    except ValueError as error:
        raise _exit(str(error), BAD_INPUT) from None
    except (AccuracyError, MemoryError) as error:
        raise _exit(str(error) or "Out of memory. Loosen --tol.", OUT_OF_REACH) from None
    except KeyboardInterrupt:
        raise _exit("Interrupted.", INTERRUPTED) from None


def _exit(message: str, code: int) -> typer.Exit:
    tell(f"error: {message}")
    return typer.Exit(code)


def _set_up_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def require_writable(
    outputs: Iterable[Path], suffixes: Collection[str], inputs: Iterable[Path], checkpoint: Path | None = None
) -> None:
    """Raise now, before any work is done, if a result could not be written or would replace an input."""
    outputs, inputs = [path.expanduser() for path in outputs], list(inputs)
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"Cannot tell a format from the name {path}. End it with {' or '.join(suffixes)}.")
    paths = outputs + ([checkpoint.expanduser()] if checkpoint else [])
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ValueError("Two outputs, or an output and the checkpoint, are one file. Give each its own name.")
    for path in paths:
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is an input of this problem, and would be lost. Choose another name.")
        folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"Cannot write to {path}. Name a file in a folder that you may write to.")


def save_each(paths: Iterable[Path], save: Callable[[Path], None]) -> bool:
    """Save to every path, and return whether all went well. A file that fails goes to a temporary folder."""
    is_saved = True
    for path in paths:
        try:
            save(path)
        except Exception as error:  # netCDF's libraries raise many kinds
            is_saved = False
            tell(f"error: {path} could not be written: {error}")
            with contextlib.suppress(Exception):
                save(spare := Path(tempfile.mkdtemp(prefix="qpjax-"), path.name))
                tell(f"wrote {spare} in its place")
    return is_saved
