"""Progress of long work, on standard error."""

from __future__ import annotations

import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

from chainstop.cli import console
from chainstop.views.live_screens import is_terminal
from chainstop.wording import plain

#: Quicker work shows nothing at a terminal, and so never pays for importing rich.
_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0


class Activity:
    """A bar at a terminal, and plain lines elsewhere if the ``progress`` setting asks for them."""

    def __init__(self, progress: Any) -> None:
        self.on_screen = progress in (None, True) and is_terminal(sys.stderr)
        self._log = None if self.on_screen else progress
        self._timer = threading.Timer(_QUIET_SECONDS, self._appear)
        self._lock = threading.Lock()
        self._bar: Any = None
        self._stage = ""
        self._share: float | None = None
        self._next_line = 0.0

    def __enter__(self) -> Self:
        if self.on_screen:
            self._timer.daemon = True
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.on_screen:
            self._timer.cancel()
            self._timer.join()
            if self._bar:
                self._bar.stop()

    def begin(self, stage: str) -> None:
        """Start a stage whose length is not known yet."""
        with self._lock:
            self._stage, self._share, self._next_line = plain(stage), None, 0.0
            self._show(anew=True)

    def meter(self, done: int, total: int) -> None:
        with self._lock:
            self._share = done / max(total, 1)
            self._show()

    def _show(self, *, anew: bool = False) -> None:
        if self._bar:
            if anew:
                for task in self._bar.task_ids:
                    self._bar.remove_task(task)
                self._bar.add_task(self._stage, total=None)
            if self._share is not None:
                self._bar.update(self._bar.task_ids[0], completed=self._share, total=1)
        elif self._log and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LOG_SECONDS
            line = self._stage + ("" if self._share is None else f" {self._share:.0%}")
            if isinstance(self._log, Path):
                with self._log.open("a", encoding="utf-8") as log:
                    log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} chainstop: {line}\n")
            else:
                console.say(line)

    def _appear(self) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        name = Column(no_wrap=True, overflow="crop", max_width=48)
        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=name),
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=True,
            refresh_per_second=5,
        )
        with self._lock:
            self._bar = bar
            self._show(anew=True)
            bar.start()
