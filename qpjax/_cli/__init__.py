"""The command line. Nothing here imports JAX until a command runs, so that `--help` answers at once."""

from qpjax._cli.commands import main

__all__ = ["main"]
