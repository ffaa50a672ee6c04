"""Keeping Ctrl-C out of the moments at which it would damage a run."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class _Hold:
    def __init__(self, on_second: Callable[[int, FrameType | None], object] | None) -> None:
        self._on_second = on_second
        self.waiting = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.waiting and self._on_second:
            self.waiting = False
            self._on_second(number, frame)
        else:
            self.waiting = True


@contextmanager
def interrupts_held(*, insistent: bool = False, deliver: bool = True) -> Iterator[None]:
    """Put off Ctrl-C until the block ends.

    Never hold it around a log probability: a pool's workers die of the same Ctrl-C, and the wait
    for them would not end.

    Args:
        insistent: Let a second Ctrl-C through at once, for work that may be long.
        deliver: False drops it, for a run that is ending anyway.
    """
    handler = signal.getsignal(signal.SIGINT)
    already_held = insistent and isinstance(handler, _Hold)
    on_main_thread = threading.current_thread() is threading.main_thread()
    if already_held or not on_main_thread or not callable(handler):
        yield
        return
    hold = _Hold(handler if insistent else None)
    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if hold.waiting and deliver:
        handler(signal.SIGINT, None)
