"""Putting off SIGTERM until the checkpoint is written."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

#: Seconds for which SIGTERM waits for a draw in progress. Schedulers mostly allow 30.
_GRACE = 10.0


class Sigterm:
    """Holds the signal back from `hold` to `release`. Whoever polls `waiting` must `deliver` it.

    Attributes:
        writing: Set this while not even the end of the grace may deliver it.
        last_acts: Called before the process dies of it.
    """

    def __init__(self) -> None:
        self.waiting = self.writing = False
        self.last_acts: list[Callable[[], None]] = []
        self._process, self._deadline = os.getpid(), 0.0
        self._theirs: Any = None
        self._reminder: threading.Timer | None = None

    def hold(self) -> None:
        in_main_thread = threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGTERM)
        if self._theirs is None and in_main_thread and handler not in (None, signal.SIG_IGN):
            self._theirs = signal.signal(signal.SIGTERM, self._receive)

    def release(self) -> None:
        if self._theirs is not None:
            signal.signal(signal.SIGTERM, self._theirs)
            self.deliver()
            self._theirs = None

    def deliver(self) -> None:
        """Do what a waiting signal would have done: die, or call the program's own handler."""
        if not self.waiting:
            return
        self.waiting = False
        if self._reminder:
            self._reminder.cancel()
        if callable(self._theirs):
            self._theirs(signal.SIGTERM, None)
            return
        try:
            for act in self.last_acts:
                act()
        finally:
            _die()

    def _receive(self, _number: int, _frame: FrameType | None) -> None:
        if os.getpid() != self._process:
            _die()
        elif not self.waiting:
            self.waiting, self._deadline = True, time.monotonic() + _GRACE
            self._reminder = threading.Timer(_GRACE + 0.1, os.kill, (os.getpid(), signal.SIGTERM))
            self._reminder.daemon = True
            self._reminder.start()
        # A signal to a whole job may arrive twice at once, and that is no impatience.
        elif time.monotonic() >= self._deadline and not self.writing:
            self.deliver()


def _die() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
    os._exit(128 + signal.SIGTERM)  # a container's first process is spared the default action
