"""Progress of a long job on stderr, in the form that suits a terminal, a notebook or a log."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich import progress as bars
from rich.console import Console

_NOTEBOOK_PAUSE = 0.5  # seconds between rewrites of a notebook's line
_LOG_PAUSE = 60.0  # the longest silence in a log while the job advances
_LOG_LINES = 10  # of a job of known length that is quicker than that


class Progress:
    """Show how far a job has come. Nothing goes to stdout.

    A terminal gets a live bar, a notebook one line that rewrites itself, and a file or pipe a
    plain line at each tenth of the job and at least each minute.

        with Progress("sweep", total=len(points), done=len(restored)) as progress:
            for point in rest:
                ...
                progress.advance(status="2 failed")
                progress.note("A line that stays.")

    Args:
        label: the job's name.
        total: how many units it has, or None if that is not known.
        done: how many of them an earlier run finished.
        enabled: if false, nothing is shown.
    """

    def __init__(self, label: str, total: int | None, *, done: int = 0, enabled: bool = True) -> None:
        self._label, self._total, self._done, self._enabled = label, total, done, enabled
        self._status, self._shown = "", ""
        self._start = self._last_time = time.monotonic()
        self._last_done = done
        self._in_notebook = Console().is_jupyter
        console = Console(stderr=True, force_jupyter=False, markup=False, highlight=False)
        self._bar = None
        if enabled and console.is_interactive and not self._in_notebook:
            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(bar_width=20),
                bars.MofNCompleteColumn(),
                bars.TimeElapsedColumn(),
                bars.TextColumn("{task.fields[status]}", markup=False),
                console=console,
                refresh_per_second=2,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(label, total=total, completed=done, status="")

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()
        elif self._in_notebook:
            self._rewrite(self._line(), end="\n")
        elif self._done != self._last_done:
            self._show()

    def advance(self, count: int = 1, *, status: str | None = None) -> None:
        """Count more units as done, and replace the text beside the count if `status` is given."""
        self._done += count
        self._status = self._status if status is None else status
        if self._bar:
            self._bar.update(self._task, completed=self._done, status=self._status)
        elif self._is_due():
            self._show()

    def note(self, message: str) -> None:
        """Print a line that stays, above the bar."""
        line = f"{self._label}: {message}"
        if self._bar:
            self._bar.console.print(line)
        else:
            self._rewrite(line, end="\n")

    def _is_due(self) -> bool:
        waited = time.monotonic() - self._last_time
        if self._in_notebook:
            return waited >= _NOTEBOOK_PAUSE
        share = (self._done - self._last_done) / self._total if self._total else 0
        return waited >= _LOG_PAUSE or share * _LOG_LINES >= 1

    def _line(self) -> str:
        count = f"{self._done}" if self._total is None else f"{self._done}/{self._total}"
        elapsed = timedelta(seconds=int(time.monotonic() - self._start))
        return f"{self._label}: {count}  {elapsed}  {self._status}".rstrip()

    def _show(self) -> None:
        self._rewrite(self._line(), end="" if self._in_notebook else "\n")
        self._last_time, self._last_done = time.monotonic(), self._done

    def _rewrite(self, line: str, end: str) -> None:
        """Write a line, over the last one if that was left unfinished."""
        if self._enabled:
            start = "\r" if self._shown else ""
            print(start + line.ljust(len(self._shown)), end=end, file=sys.stderr, flush=True)
            self._shown = "" if end else line
