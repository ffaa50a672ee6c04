"""Standard output holds a command's result. Standard error holds progress and all else."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, Self, TextIO

from chainstop.errors import ChainstopError, ConvergenceWarning
from chainstop.report.views.live_screens import is_terminal
from chainstop.wording import plain

_SPELLINGS = {"τ": "tau", "ρ": "rho", "·": "*", "−": "-", "≥": ">=", "≤": "<=", "±": "+/-"}
#: Quicker work shows nothing at a terminal, and so never pays for importing rich.
_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Send whatever is printed meanwhile to standard error, and each warning as one line."""
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict says as much
        warnings.showwarning = lambda text, *_, **__: say(f"warning: {' '.join(str(text).split())}")
        # The descriptor goes too, since a plugin's compiled code or subprocess writes to it.
        with suppress(OSError, ValueError, AttributeError):  # closed, or not a real file
            out, err = sys.stdout.fileno(), sys.stderr.fileno()
            sys.stdout.flush()
            saved = os.dup(out)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, out)
            stack.callback(_write, sys.stdout, "")
            os.dup2(err, out)
        with redirect_stdout(sys.stderr):
            yield


def say(text: str) -> None:
    """Write one line on standard error."""
    _write(sys.stderr, f"chainstop: {plain(text)}\n")


def emit(text: str) -> None:
    """Write the result. If its reader has gone, as ``head`` does, the exit code stays the same."""
    error = _write(sys.stdout, f"{text}\n")
    if error and not isinstance(error, BrokenPipeError):
        raise ChainstopError(f"Cannot write to standard output: {error.strerror}.")


def _write(stream: TextIO | None, text: str) -> OSError | None:
    if stream is None:
        return None
    encoding = getattr(stream, "encoding", None) or "utf-8"
    spelt = {ord(c): word for c, word in _SPELLINGS.items() if not c.encode(encoding, "ignore")}
    try:
        stream.write(text.translate(spelt).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again as it exits, and a failure there would replace our exit code.
        with suppress(OSError, ValueError):
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, stream.fileno())
            os.close(nowhere)
        return error
    return None


class Activity:
    """Shows long work as a bar at a terminal, or as plain lines if ``progress`` asks for them."""

    def __init__(self, progress: Any) -> None:
        self.on_screen = progress in (None, True) and is_terminal(sys.stderr)
        self._log = None if self.on_screen else progress
        self._ended = threading.Event()
        self._drawing = threading.Thread(target=self._draw, daemon=True)
        self._stage, self._next_line = "", 0.0
        self._share: float | None = None

    def __enter__(self) -> Self:
        if self.on_screen:
            self._drawing.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self.on_screen:
            self._drawing.join()

    def begin(self, stage: str) -> None:
        """Start a stage whose length is not known yet."""
        self._stage, self._share, self._next_line = plain(stage), None, 0.0
        self._write_line()

    def meter(self, done: int, total: int) -> None:
        self._share = done / max(total, 1)
        self._write_line()

    def _write_line(self) -> None:
        if self._log and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LOG_SECONDS
            line = self._stage + ("" if self._share is None else f" {self._share:.0%}")
            if isinstance(self._log, Path):
                with self._log.open("a", encoding="utf-8") as log:
                    log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} chainstop: {line}\n")
            else:
                say(line)

    def _draw(self) -> None:
        if self._ended.wait(_QUIET_SECONDS):
            return
        from rich import console, progress

        name = progress.TextColumn("{task.description:.48}", markup=False)
        columns = name, progress.BarColumn(20), progress.TaskProgressColumn()
        screen = console.Console(file=sys.stderr)
        with progress.Progress(
            *columns, progress.TimeElapsedColumn(), console=screen, transient=True
        ) as bar:
            bar.add_task(self._stage, total=None)
            (task,) = bar.tasks
            while not self._ended.wait(0.1):
                share, task.description = self._share, self._stage
                task.completed, task.total = share or 0, None if share is None else 1
