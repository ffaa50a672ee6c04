"""How a run comes to an end: it halts, Ctrl-C is pressed, or the sampler fails."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from chainstop.errors import ChainstopError, describe, warn
from chainstop.runs.live import LiveRun, Run
from chainstop.wording import count

#: ArviZ's warning, in both generations, that a very short run may have its axes swapped.
TOO_FEW_DRAWS = r"More chains \(|Found chain dimension to be longer"
#: Seconds of sampling that ``max_time`` leaves, however long compiling took.
_LEAST_SECONDS = 2


class SamplerError(ChainstopError, RuntimeError):
    """The sampler failed. `chainstop_run` is the run until then, if every chain had a draw."""

    chainstop_run: Run | None = None


def carry(error: BaseException, run: Run, advice: str) -> None:
    """Put `run` on `error`, with a note that says so."""
    with suppress(AttributeError):
        error.chainstop_run = run  # type: ignore[attr-defined]
        error.add_note(f"chainstop: {advice}")


def ended_in_tuning(live: LiveRun) -> None:
    """Make that the message of a run that has no draws to judge."""
    live.failure = "Not every chain had finished tuning, so there is no posterior, only warm-up."
    if live.stopped_by == "time":
        live.failure += " Give it a longer max_time, or fewer draws in tune."


def clock_start(called: float, max_time: float | None) -> float:
    """The moment from which ``max_time`` counts, for a sampler that has only now been compiled.

    That is when it was `called`, unless compiling has left next to no time to sample.
    """
    return max(called, time.monotonic() - max((max_time or math.inf) - _LEAST_SECONDS, 0))


def run_to_end(
    live: LiveRun, sample: Callable[[], None], idata: Callable[[], Any], blame: str | None = None
) -> Run:
    """Call `sample`, which feeds `live` until either halts, and then finish the run.

    If `sample` fails, the exception carries whatever draws there are.

    Args:
        blame: The name of a sampler whose errors are to be raised as a `SamplerError`. Without it,
            they come from the user's own function, and are raised as they are.
    """

    def finish() -> Run:
        with interrupts_held(insistent=True, deliver=False):
            live.finish("interrupt")
            try:
                return Run(idata(), live.report)
            except BaseException as error:
                return _rescued(live, error)

    try:
        sample()
    except KeyboardInterrupt:
        pass
    except BaseException as error:
        cause, run = describe(error).rstrip("."), None
        advice = "Not every chain had a draw yet. Check the model and its starting point."
        if live.length:
            live.notes.append(f"Sampling ended with {cause}.")
            advice = "The draws could not be gathered."
            with suppress(Exception):  # the sampler's error is the one to raise
                run = finish()
                advice = (
                    f"The {count(live.length, 'draw' if blame else 'step')} before this error, "
                    "and their report, are in this exception's chainstop_run attribute."
                )
        if blame and isinstance(error, Exception):
            failure = SamplerError(f"{blame} failed ({cause}). {advice}")
            failure.chainstop_run = run
            raise failure from error
        if run:
            carry(error, run, advice)
        raise
    return finish()


def _rescued(live: LiveRun, error: BaseException) -> Run:
    """The judged draws, if Ctrl-C cut the making of a result short. Other errors carry them."""
    run = Run(live.idata(), live.report)
    if not isinstance(error, KeyboardInterrupt):
        carry(error, run, "The draws and their report are in this exception's chainstop_run.")
        raise error
    warn("Ctrl-C cut the result short, so it holds only the posterior and the sample statistics.")
    return run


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
