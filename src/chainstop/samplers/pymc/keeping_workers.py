"""A checkpoint's hold on chains that run in PyMC's worker processes."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from chainstop.samplers.pymc.errands import tell
from chainstop.samplers.pymc.internals import override, restore
from chainstop.samplers.pymc.keeper import Keeper
from chainstop.samplers.pymc.step_state import Place, go_on_from, place_of

if TYPE_CHECKING:
    from chainstop.samplers.checkpoint.writer import Checkpoint
    from chainstop.samplers.pymc.parallel import Worker
    from chainstop.samplers.pymc.run import PymcRun


class WorkerKeeper(Keeper):
    """A worker that is asked for its place sends it along with its next draw."""

    def __init__(self, run: PymcRun, checkpoint: Checkpoint, workers: Sequence[Worker]) -> None:
        super().__init__(run, checkpoint)
        self._workers, self._total = workers, run.sampling.total
        checkpoint.sigterm.last_acts.append(self._kill)
        for chain, worker in enumerate(workers):
            worker.request = partial(self._request, chain, worker.request)
            worker.receive = partial(self._receive, chain, worker.receive)
            override(worker.adapter, "terminate", worker.adapter._process.kill)
            tell(worker.adapter, _depend_on_parent)

    def go_on(self, active: list[Any]) -> list[Worker]:
        """Restore the stored chains, take them out of `active`, and return their workers."""
        places = self.restore()
        for chain, place in places.items():
            worker = self._workers[chain]
            if worker.adapter in active:
                active.remove(worker.adapter)
                worker.adapter.recv_draw([worker.adapter])  # drawn from the start, so dropped
            tell(worker.adapter, _begin_again, place)
            worker.started, worker.adapter._num_samples = False, place["length"]
        return [self._workers[chain] for chain in places]

    def ask(self) -> None:
        self.asked |= {
            chain
            for chain, worker in enumerate(self._workers)
            if worker.length < self._total and self.has_moved(chain, worker.length)
        }

    def _request(self, chain: int, request: Callable[[], None]) -> None:
        worker = self._workers[chain]
        # A worker ends with its last draw, so that is the last chance.
        if chain in self.asked or worker.length + 1 == self._total:
            tell(worker.adapter, _add_place, worker.length + 1)
        request()

    def _receive(self, chain: int, receive: Callable[[], Any]) -> Any:
        message = receive()
        if message[0] != "writing_done":
            return message
        word, is_last, _, tuning, stats, *place = message
        if place:
            self.places[chain] = place[0] or self.places[chain]
        if place or is_last:
            self.asked.discard(chain)
        return word, is_last, self._workers[chain].length, tuning, stats

    def _kill(self) -> None:
        for worker in self._workers:
            worker.release()


def _depend_on_parent(_process: Any) -> None:
    """Leave signals to the parent, which needs this chain's state first, and do not outlive it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _add_place(process: Any, length: int) -> None:
    pipe = process._msg_pipe

    def send(message: tuple[Any, ...]) -> None:
        restore(pipe, "send")
        place = None
        with suppress(Exception):  # the chain matters more than its checkpoint
            place = place_of(process._step_method, process._point, length)
        pipe.send((*message, place))

    override(pipe, "send", send)


def _begin_again(process: Any, place: Place) -> None:
    """Run the worker's loop anew, over the draws that are left."""
    left = process._tune + process._draws - place["length"]
    go_on_from(process._step_method, place, process._tune)
    process._tune = max(process._tune - place["length"], 0)
    process._draws = left - process._tune
    process._start_loop()
    raise KeyboardInterrupt  # which is how a worker is told to end
