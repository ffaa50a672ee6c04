"""Reaching the step method inside one of PyMC's worker processes, under ``callback=``.

The workers are running before any callback is called, and understand only "start", "write_next" and
"abort". But a message is a pickle, so it can be a call that returns one of those words.
"""

import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import FrameType
from typing import Any

from chainstop.errors import describe
from chainstop.samplers.protocol import require_names
from chainstop.samplers.pymc.completion import complete
from chainstop.samplers.pymc.internals import override, restore

_REPLY = "chainstop_completed"


class RemoteStep:
    """The step method of one ``ProcessAdapter``. Making one changes nothing."""

    def __init__(self, adapter: Any) -> None:
        from pymc.sampling import parallel

        require_names(parallel, "_Process")
        require_names(parallel._Process, "_recv_msg")
        require_names(dict.fromkeys(parallel._Process.__init__.__code__.co_names), "_step_method")
        require_names(adapter, "_send")
        self._adapter, self._send = adapter, adapter._send
        self._pipe, self._receive = adapter._msg_pipe, adapter._msg_pipe.recv

    @property
    def length(self) -> int:
        return self._adapter._num_samples

    def shield(self) -> None:
        """Have the next message leave Ctrl-C to us, since the step would die with its worker."""

        def send(word: str, *rest: Any) -> None:
            restore(self._adapter, "_send")
            self._send(_Call(_ignore_ctrl_c, word), *rest)

        override(self._adapter, "_send", send)

    def ask_to_complete(self, draws: int) -> None:
        """Have the worker complete its step and end, after the draw that it is on."""
        with suppress(OSError):  # it has gone, as `problems` will find
            self._pipe.send((_Call(_complete_and_abort, draws),))

    def problems(self) -> list[str]:
        """Wait for the worker's answer, passing over any draw that was on its way."""
        try:
            while (message := self._receive())[0] == "writing_done":
                if message[1]:  # its last, so it has ended by itself
                    return []
        except Exception:
            return ["its process had ended"]
        return message[1] if message[0] == _REPLY else [f"it failed with {describe(message[1])}"]


@dataclass(frozen=True)
class _Call:
    """Unpickles as ``function(argument)``."""

    function: Callable[[Any], str]
    argument: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, (self.argument,)


def _ignore_ctrl_c(word: str) -> str:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return word


def _complete_and_abort(draws: int) -> str:
    if process := _this_process():
        process._msg_pipe.send((_REPLY, complete(process._step_method, draws)))
    return "abort"


def _this_process() -> Any:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "_recv_msg":
        frame = frame.f_back
    return frame.f_locals["self"] if frame else None
