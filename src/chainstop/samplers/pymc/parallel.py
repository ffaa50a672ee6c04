"""Keeping PyMC's worker processes abreast of each other.

PyMC runs `cores` chains to the cap before it starts the rest. But a worker sends a draw only when
asked for one, so holding back that request parks it, and its core can go to the chain that is
furthest behind. Each chain's draws are the same whenever it takes them.
"""

import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import Any

from chainstop.errors import describe
from chainstop.samplers.ending import interrupts_held
from chainstop.samplers.protocol import require_names
from chainstop.samplers.pymc.completion import complete, needs_completing, warn_incomplete
from chainstop.samplers.pymc.internals import override, restore
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.turns import LONGEST_TURN, TimedTurn

#: Draws by which a chain may lead the slowest. Any beyond the stop are wasted.
_LONGEST_LEAD = 2 * LONGEST_TURN
#: A parked worker finishes the draw that it is on, so very short turns would overlap.
_SHORTEST_TURN = 10
#: Seconds after which a slow chain's turn ends early.
_TURN_SECONDS = 1.0
_REPLY = "chainstop_completed"


class Worker:
    """One of PyMC's ``ProcessAdapter`` objects, which calls `on_turn_end` in place of going on."""

    def __init__(self, adapter: Any, on_turn_end: Any, *, started: bool) -> None:
        require_names(adapter, "start write_next abort _num_samples _process _msg_pipe __dict__")
        require_names(adapter._msg_pipe, "recv __dict__")
        self.adapter = adapter
        self._on_turn_end = on_turn_end
        self._started = started
        self._request = adapter.write_next
        self._abort = adapter.abort
        self._receive = adapter._msg_pipe.recv
        self._turn = TimedTurn(end=0, seconds=0)

    @property
    def length(self) -> int:
        return self.adapter._num_samples

    def take_over(self, before_abort: Callable[[], None]) -> None:
        override(self.adapter, "write_next", self._after_draw)
        override(self.adapter, "abort", partial(self._abort_quietly, before_abort))
        override(self.adapter._msg_pipe, "recv", self._receive_or_interrupt)

    def run_until(self, end: int) -> None:
        self._turn = TimedTurn(end, _TURN_SECONDS, least=self.length + _SHORTEST_TURN)
        if not self._started:
            self._started = True
            self.adapter.start()
        self._request()

    def release(self) -> None:
        restore(self.adapter, "write_next", "abort")
        restore(self.adapter._msg_pipe, "recv")
        # PyMC gives up waiting for a worker that is deep in a slow draw.
        if self.adapter._process.is_alive():
            self.adapter._process.kill()
            self.adapter._process.join()

    def _after_draw(self) -> None:
        if self._turn.is_over(self.length):
            self._on_turn_end(self)
        else:
            self._request()

    def _receive_or_interrupt(self) -> Any:
        """A worker that gets Ctrl-C just hangs up, which PyMC takes for a fatal error."""
        try:
            return self._receive()
        except (EOFError, ConnectionError):
            self.adapter._process.join(5)
            if self.adapter._process.exitcode in {0, -signal.SIGINT}:
                raise KeyboardInterrupt from None
            raise

    def _abort_quietly(self, first: Callable[[], None]) -> None:
        first()
        restore(self.adapter._msg_pipe, "recv")
        self._abort()


class Workers:
    """Steers a run on several cores. Making one changes nothing; `take_over` does."""

    def __init__(self, run: PymcRun) -> None:
        self._run = run
        self._sampler = run.sampling.loop["sampler"]
        require_names(self._sampler, "_samplers _active _inactive _max_active _make_active")
        queued = self._sampler._inactive
        self._workers = [
            Worker(adapter, self._park, started=adapter not in queued)
            for adapter in self._sampler._samplers
        ]
        self._parked = [worker for worker in self._workers if worker.adapter in queued]
        self._timed = run.live.settings.max_time is not None
        self._close = run.sampling.traces[0].close
        self._steps: list[RemoteStep] = []
        if needs_completing(run.sampling.loop["step"]):
            self._steps = [RemoteStep(worker.adapter) for worker in self._workers]
        #: Why each chain's step method is not complete, once the workers have been told to end.
        self._problems: list[str] = []

    def take_over(self) -> None:
        # PyMC closes the traces however its loop ends, and before it reads them.
        override(self._run.sampling.traces[0], "close", self._end_then_close)
        override(self._sampler, "_make_active", self._fill_cores)
        for worker in self._workers:
            worker.take_over(self._complete_steps)
        for step in self._steps:
            step.shield()

    def on_draw(self, draw: Any) -> None:
        run = self._run
        is_due = self._timed or draw.draw_idx + 1 >= run.due
        if run.live.stopped_by is not None or (is_due and run.check()):
            # With no chain active, PyMC's loop ends as it does at the cap.
            self._sampler._active.clear()

    def _wake(self, worker: Worker, end: int) -> None:
        self._parked.remove(worker)
        self._sampler._active.append(worker.adapter)
        worker.run_until(end)

    def _park(self, worker: Worker) -> None:
        self._sampler._active.remove(worker.adapter)
        self._parked.insert(0, worker)  # first among equals, which saves a change of process
        self._fill_cores()

    def _fill_cores(self) -> None:
        run = self._run
        active = self._sampler._active
        # A slow stretch of tuning is no reason to hold the other chains back.
        shortest = min(worker.length for worker in self._workers)
        limit = max(shortest, run.sampling.tune) + _LONGEST_LEAD
        while self._parked and len(active) < self._sampler._max_active:
            worker = min(self._parked, key=lambda parked: parked.length)
            if worker.length >= limit:
                break
            self._wake(worker, min(run.turn_end(worker.length, _SHORTEST_TURN), limit))

    def _complete_steps(self) -> None:
        """PyMC ends the workers before it closes the traces, so this cannot wait for `_release`."""
        run = self._run
        steps = [step for step in self._steps if step.length < run.sampling.total]
        self._steps = []
        if not steps:
            return
        kept = run.shortest - run.sampling.tune
        if run.live.stopped_by:
            kept = run.live.length
        self._problems = ["a second Ctrl-C cut it short"]
        with interrupts_held(insistent=True, deliver=False):
            for step in steps:
                step.ask_to_complete(max(kept, 0))
            self._problems = [problem for step in steps for problem in step.problems()]
        if kept <= 0:
            self._problems = []

    def _end_then_close(self) -> None:
        self._run.end(self._release)
        self._close()

    def _release(self) -> None:
        restore(self._run.sampling.traces[0], "close")
        restore(self._sampler, "_make_active")
        for worker in self._workers:
            worker.release()
        self._workers = []
        self._parked = []
        warn_incomplete(self._problems, self._run.live.notes)


class RemoteStep:
    """The step method inside one worker. Making one changes nothing.

    A worker is running before any callback is called, and understands only "start", "write_next"
    and "abort". But a message is a pickle, so it can be a call that returns one of those words.
    """

    def __init__(self, adapter: Any) -> None:
        from pymc.sampling import parallel

        require_names(parallel, "_Process")
        require_names(parallel._Process, "_recv_msg")
        require_names(dict.fromkeys(parallel._Process.__init__.__code__.co_names), "_step_method")
        require_names(adapter, "_send")
        self._adapter = adapter
        self._send = adapter._send
        self._pipe = adapter._msg_pipe
        self._receive = adapter._msg_pipe.recv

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
