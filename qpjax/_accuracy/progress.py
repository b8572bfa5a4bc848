"""Progress of a long job, on stderr."""

import contextlib
import sys
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

_LOG_PAUSE = 30.0  # seconds between the lines in a log


class Progress(tqdm):
    """A bar in a terminal or a notebook, and a plain line now and then in a file or a pipe."""

    def __init__(self, label: str, total: int | None, *, done: int = 0, enabled: bool = True, delay: float = 0) -> None:
        self._is_log = not (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)
        style = {"mininterval": _LOG_PAUSE, "bar_format": "{desc}:{r_bar}", "leave": False} if self._is_log else {}
        super().__init__(desc=label, total=total, initial=done, disable=not enabled, miniters=0, delay=delay, **style)  # type: ignore[call-overload]

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if self._is_log:
            print(str(self).replace(":|", ":", 1), file=sys.stderr, flush=True)
        else:
            super().display(msg, pos)

    def advance(self, count: int = 1, *, status: str = "") -> None:
        """Count more units as done, and replace the text beside the count."""
        self.set_postfix_str(status, refresh=False)
        self.update(count)

    def restart(self, done: int) -> None:
        """Count from here, so that neither compiling nor what an earlier run did enters the time left."""
        if not self.disable:
            self.n = self.initial = self.last_print_n = done
            self.unpause()

    @contextlib.contextmanager
    def untimed(self) -> Iterator[None]:
        """Count the units of this block, and the wait for them, as no guide to the time left: they were compiling."""
        pause, self.mininterval = getattr(self, "mininterval", 0), np.inf
        yield
        self.mininterval = pause
        self.restart(int(self.n))

    def note(self, message: str) -> None:
        """Print a line that stays, above the bar."""
        if not self.disable:
            (print if self._is_log else self.write)(f"{self.desc}: {message}", file=sys.stderr)
