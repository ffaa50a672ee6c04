"""Keeping Ctrl-C out of the moments at which it would damage a run."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class CtrlC:
    """The signal handler that holds Ctrl-C back. `pressed` is whether one is waiting."""

    def __init__(self, on_second: Callable[[int, FrameType | None], object] | None = None) -> None:
        self._on_second = on_second
        self.pressed = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.pressed and self._on_second:
            self.pressed = False
            self._on_second(number, frame)
        else:
            self.pressed = True


@contextmanager
def interrupts_held(
    *, insistent: bool = False, deliver: bool = True, polled: bool = False
) -> Iterator[CtrlC]:
    """Put off Ctrl-C until the block ends.

    Never hold it around a log probability that a pool computes: the workers die of the same Ctrl-C,
    and the wait for them would not end.

    Args:
        insistent: Let a second Ctrl-C through at once, for work that may be long.
        deliver: False drops it, for a run that is ending anyway.
        polled: The block is a whole run, which ends itself once Ctrl-C is `pressed`. A second gets
            through, and a handler of the user's own is left in place.
    """
    handler = signal.getsignal(signal.SIGINT)
    if (
        threading.current_thread() is not threading.main_thread()
        or not callable(handler)
        or (insistent and isinstance(handler, CtrlC))
        or (polled and handler is not signal.default_int_handler)
    ):
        yield CtrlC()
        return
    ctrl_c = CtrlC(handler if insistent or polled else None)
    signal.signal(signal.SIGINT, ctrl_c)
    try:
        yield ctrl_c
    finally:
        signal.signal(signal.SIGINT, handler)
    if ctrl_c.pressed and deliver and not polled:
        handler(signal.SIGINT, None)
