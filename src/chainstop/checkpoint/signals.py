"""Putting off the signals that end a job until its checkpoint is written."""

import os
import signal
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

#: Seconds for which a signal waits for the draws in progress. Schedulers mostly allow 30.
_GRACE = 10.0


def _numbers(*names: str) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


#: These end a job. A handler of the program's own is called after the write.
ENDINGS = _numbers("SIGTERM", "SIGHUP")
#: Schedulers warn with these. They too end a program, unless it has a handler, which is left alone.
WARNINGS = _numbers("SIGUSR1", "SIGUSR2")


class Signals:
    """Holds the signals back from `hold` to `release`. Whoever sees one `waiting` must `deliver`.

    Args:
        write: Writes the checkpoint. It is called before any signal is delivered.
        announce: Is called with the number of a signal of which the process is about to die.

    Attributes:
        busy: Set this while the checkpoint is changing, so that no write interrupts the change.
    """

    def __init__(self, write: Callable[[], None], announce: Callable[[int], None]) -> None:
        self._write, self._announce = write, announce
        self.waiting, self.busy = 0, False
        self._process, self._deadline = os.getpid(), 0.0
        self._handlers: dict[int, Any] = {}
        self._reminder: threading.Timer | None = None

    def hold(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (*ENDINGS, *WARNINGS):
            handler = signal.getsignal(number)
            if handler is signal.SIG_DFL or (callable(handler) and number in ENDINGS):
                self._handlers[number] = signal.signal(number, self._receive)

    def release(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self.deliver()

    def deliver(self, before_dying: Callable[[], None] = lambda: None) -> None:
        """Write, and do what the waiting signal would have: die, or call the program's handler."""
        if not (number := self.waiting):
            return
        self._write()
        if callable(handler := self._handlers[number]):
            assert self._reminder
            self._reminder.cancel()
            self.waiting = 0
            handler(number, None)
            return
        try:
            self._announce(number)
            before_dying()
        finally:
            _die(number)

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        if os.getpid() != self._process:  # a process that the model has forked
            _die(number)
        elif not self.waiting:
            self.waiting, self._deadline = number, time.monotonic() + _GRACE
            self._reminder = threading.Timer(_GRACE + 0.1, os.kill, (self._process, number))
            self._reminder.daemon = True
            self._reminder.start()
        # A signal to a whole job may arrive twice at once, and that is no reason to hurry.
        elif time.monotonic() >= self._deadline and not self.busy:
            self.deliver()


def _die(number: int) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process is spared the default action
