"""Stepping ensembles in parallel on a ``concurrent.futures`` executor."""

from __future__ import annotations

import time
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from chainstop.errors import SettingError, warn
from chainstop.samplers.ensembles.emcee_steps import Recorder, Round, Step, take_steps

#: A round has at most this many times the steps of the one before, whose pace may mislead.
_GROWTH = 8
#: A round may be long enough for its work to outweigh its transport by this factor.
_WORK_PER_TRANSPORT = 10
_LONGEST_ROUND = 30.0


@dataclass(frozen=True)
class _Reply:
    steps: list[Step]
    error: BaseException | None
    traceback: str
    moves: Sequence[Any]
    seconds: float


class Dispatcher:
    """Sends each ensemble to the executor for a round at a time.

    Only a sampler without its backend goes out, and only the round's steps come back.
    """

    def __init__(self, executor: Any, samplers: Sequence[Any], round_seconds: float) -> None:
        if hasattr(executor, "get_executor"):  # a dask client
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise SettingError(
                "executor must be a concurrent.futures executor or a dask client, not "
                f"{executor!r}. A pool belongs in emcee.EnsembleSampler(pool=...)."
            )
        self._executor, self._round_seconds = executor, round_seconds
        self._threads = isinstance(executor, ThreadPoolExecutor)
        self._count = 1
        if not self._threads and any(sampler.pool is not None for sampler in samplers):
            warn("A sampler's pool cannot follow it to the executor, so the pool goes unused.")

    def take_steps(
        self,
        samplers: Sequence[Any],
        states: Sequence[Step],
        count: int,
        seconds: float,
        **options: Any,
    ) -> Round:
        """Like `take_steps`, but `count` is lowered to what should fit in a round."""
        count, started = min(count, self._count), time.monotonic()
        futures = []
        try:
            for sampler, state in zip(samplers, states, strict=True):
                pool = sampler.pool if self._threads else None
                # Bound to the function, or dask would take them apart in search of futures.
                task = partial(_work, _stand_in(sampler, None, pool), state, **options)
                futures.append(self._executor.submit(task, sampler.iteration, count, seconds))
            replies: list[_Reply] = [future.result() for future in futures]
        except BaseException as failure:
            for future in futures:
                future.cancel()
            if isinstance(failure, Exception):
                failure.add_note(
                    "chainstop: the executor failed. It must be running and, unless it uses "
                    "threads, able to pickle the log probability, its arguments and the moves."
                )
            return Round([[] for _ in samplers], failure)
        self._pace(count, [reply.seconds for reply in replies], time.monotonic() - started)
        for sampler, reply in zip(samplers, replies, strict=True):
            for move, tuned in zip(sampler._moves, reply.moves, strict=True):
                vars(move).update(vars(tuned))
        failed = next((reply for reply in replies if reply.error is not None), None)
        error = failed.error if failed else None
        if failed and error is not None and error.__traceback__ is None:
            error.add_note(f"On the executor:\n{failed.traceback.rstrip()}")
        return Round([reply.steps for reply in replies], error)

    def _pace(self, count: int, work: Sequence[float], elapsed: float) -> None:
        transport = max(elapsed - max(work), 0)
        target = max(self._round_seconds, min(_WORK_PER_TRANSPORT * transport, _LONGEST_ROUND))
        fitting = count * target / max(*work, 1e-6)
        self._count = int(max(1, min(fitting, max(self._count, _GROWTH * count))))


def _work(
    sent: Any, state: Step, stored: int, count: int, seconds: float, **options: Any
) -> _Reply:
    started = time.monotonic()
    sampler = _stand_in(sent, Recorder(None, stored), sent.pool)
    # A thread may outlive an interrupted run, and must not then draw on the sampler's generator.
    sampler._random = np.random.RandomState(0)
    taken = take_steps([sampler], [state], count, seconds, **options)
    frames = "".join(traceback.format_tb(taken.error.__traceback__)) if taken.error else ""
    return _Reply(taken.steps[0], taken.error, frames, sampler._moves, time.monotonic() - started)


def _stand_in(sampler: Any, backend: Any, pool: Any) -> Any:
    # Copying or pickling an emcee sampler takes the pool away from the original.
    twin = object.__new__(type(sampler))
    vars(twin).update(vars(sampler), backend=backend, pool=pool, _previous_state=None, _random=None)
    return twin
