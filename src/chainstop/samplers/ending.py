"""How a run that chainstop drives comes to an end: Ctrl-C, or a sampler that fails."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from chainstop.errors import ChainstopError, describe
from chainstop.monitor.watch import Run, Watch
from chainstop.views.text import count

#: Seconds between looks at the flag while asleep.
_NAP = 0.05


class SamplerError(ChainstopError, RuntimeError):
    """The sampler failed. `chainstop_run` is the run until then, if every chain had a draw."""

    chainstop_run: Run | None = None


class CtrlC:
    """Turns the first Ctrl-C into `pressed`, so that it cannot cut a block or a check in half.

    The second raises as usual. A handler of the user's own is left in place.
    """

    def __init__(self) -> None:
        self.pressed = False
        self._installed = False

    def __enter__(self) -> Self:
        self._installed = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._installed:
            signal.signal(signal.SIGINT, self._press)
        return self

    def __exit__(self, *raised: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _press(self, *signalled: Any) -> None:  # noqa: ARG002
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True

    def sleep(self, seconds: float) -> None:
        """Sleep, but wake at Ctrl-C."""
        until = time.monotonic() + seconds
        while not self.pressed and (left := until - time.monotonic()) > 0:
            time.sleep(min(left, _NAP))


def run_to_end(
    watch: Watch, sampler: str, sample: Callable[[], None], idata: Callable[[], Any]
) -> Run:
    """Call `sample`, which feeds `watch` until either halts, and then finish the run.

    Raises:
        SamplerError: If `sample` fails. It carries whatever draws there are.
    """

    def finish() -> Run:
        watch.finish("interrupt")
        return Run(idata(), watch.report)

    try:
        sample()
    except KeyboardInterrupt:
        pass
    except Exception as error:
        cause = describe(error).rstrip(".")
        if not watch.length:
            raise SamplerError(
                f"{sampler} failed before every chain had a draw ({cause}). Check the model and "
                "its starting point."
            ) from error
        watch.notes.append(f"Sampling ended with {cause}.")
        failure = SamplerError(
            f"{sampler} failed ({cause}). The {count(watch.length, 'draw')} of each chain before "
            "that, and their report, are in this exception's chainstop_run attribute."
        )
        failure.chainstop_run = finish()
        raise failure from error
    return finish()
