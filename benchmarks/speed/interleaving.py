"""Timing two long pieces of work finely enough to see a difference of a percent.

A shared machine's speed wanders by a tenth from one second to the next. So each side runs in a
process group of its own, and the two are stopped and continued in turn, many times a second. Each
has the whole machine while its clock runs, waiting included, and both meet the same weather.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from multiprocessing.connection import Connection

from speed.measuring import Times

_SLICE_SECONDS = 0.05


def _serve(work: Callable[[], object], pipe: Connection) -> None:
    os.setpgid(0, 0)
    pipe.send(None)
    while True:
        pipe.recv()
        work()
        pipe.send(None)


class _Side:
    """A process that does `work` once for each `begin`, and runs only during `advance`."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._pipe, remote = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(work, remote)
        )
        self._process.start()
        remote.close()
        self._pipe.recv()
        self._signal(signal.SIGSTOP)
        self.seconds, self.busy = 0.0, False

    def begin(self) -> None:
        self._pipe.send(None)
        self.seconds, self.busy = 0.0, True

    def advance(self) -> None:
        began = time.perf_counter()
        self._signal(signal.SIGCONT)
        if self._pipe.poll(_SLICE_SECONDS):
            self._pipe.recv()
            self.busy = False
        self._signal(signal.SIGSTOP)
        self.seconds += time.perf_counter() - began

    def close(self) -> None:
        if self._process.is_alive():
            self._signal(signal.SIGKILL)
        self._process.join()

    def _signal(self, number: int) -> None:
        assert self._process.pid
        os.killpg(self._process.pid, number)


def interleaved(ours: Callable[[], object], peer: Callable[[], object], rounds: int) -> Times:
    """Time both in each round, after one to warm up. Neither may sleep for a set time."""
    times = Times([], [])
    with ExitStack() as stack:
        sides = [stack.enter_context(closing(_Side(work))) for work in (ours, peer)]
        for _ in range(rounds + 1):
            for side in sides:
                side.begin()
            while busy := [side for side in sides if side.busy]:
                for side in busy:
                    side.advance()
            times.ours.append(sides[0].seconds)
            times.peer.append(sides[1].seconds)
    return Times(times.ours[1:], times.peer[1:])
