"""Taking a round of emcee's steps, in series or on a ``concurrent.futures`` executor."""

import time
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from chainstop.errors import SettingError, warn
from chainstop.samplers.ensembles.emcee_store import Recorder

#: Steps are stored about this often, which bounds what a killed process loses from its file.
ROUND_SECONDS = 1.0
#: On an executor a round has at most this many times the steps of the last, whose pace may mislead.
_GROWTH = 8
#: There a round may be long enough for its work to outweigh its transport by this factor.
_WORK_PER_TRANSPORT = 10
_LONGEST_ROUND = 30.0


def take_steps(samplers: Sequence[Any], count: int, seconds: float, **options: Any) -> None:
    """Step `samplers`, whose backends are recorders, in turn: `count` times, or for `seconds`."""
    deadline = time.monotonic() + seconds
    options |= {"iterations": count, "skip_initial_state_check": True}
    for _ in zip(*(one.sample(one.backend.state, **options) for one in samplers), strict=True):
        if time.monotonic() >= deadline:
            break


class Dispatcher:
    """Sends each ensemble to the executor for a round at a time.

    Only a sampler without its backend goes out, and only the round's steps come back.
    """

    def __init__(self, executor: Any, samplers: Sequence[Any]) -> None:
        if hasattr(executor, "get_executor"):  # a dask client
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise SettingError(
                "executor must be a concurrent.futures executor or a dask client, not "
                f"{executor!r}. A pool belongs in emcee.EnsembleSampler(pool=...)."
            )
        self._executor, self._count = executor, 1
        self._threads = isinstance(executor, ThreadPoolExecutor)
        if not self._threads and any(sampler.pool is not None for sampler in samplers):
            warn("A sampler's pool cannot follow it to the executor, so the pool goes unused.")

    def __call__(self, samplers: Sequence[Any], count: int, seconds: float, **options: Any) -> None:
        """Like `take_steps`, but `count` is lowered to what should fit in a round."""
        count, started = min(count, self._count), time.monotonic()
        futures = []
        try:
            for sampler in samplers:
                # Bound to the function, or dask would take it apart in search of futures.
                task = partial(_work, self._stand_in(sampler), **options)
                futures.append(self._executor.submit(task, count, seconds))
            steps, moves, work, errors = zip(*(future.result() for future in futures), strict=True)
        except BaseException as failure:
            for future in futures:
                future.cancel()
            if isinstance(failure, Exception):
                failure.add_note(
                    "chainstop: the executor failed. It must be running and, unless it uses "
                    "threads, able to pickle the log probability, its arguments and the moves."
                )
            raise
        self._pace(count, max(work), time.monotonic() - started)
        for sampler, its_steps, its_moves in zip(samplers, steps, moves, strict=True):
            sampler.backend.steps = its_steps
            for move, tuned in zip(sampler._moves, its_moves, strict=True):
                vars(move).update(vars(tuned))
        for error in errors:
            if error is not None:
                raise error

    def _stand_in(self, sampler: Any) -> Any:
        # Copying or pickling an emcee sampler takes the pool away from the original.
        twin = object.__new__(type(sampler))
        vars(twin).update(vars(sampler), _previous_state=None, _random=None)
        twin.backend = Recorder(None, sampler.backend.length, sampler.backend.state)
        twin.pool = sampler.pool if self._threads else None
        return twin

    def _pace(self, count: int, work: float, elapsed: float) -> None:
        target = max(ROUND_SECONDS, min(_WORK_PER_TRANSPORT * (elapsed - work), _LONGEST_ROUND))
        fitting = count * target / max(work, 1e-6)
        self._count = int(max(1, min(fitting, max(self._count, _GROWTH * count))))


def _work(sampler: Any, count: int, seconds: float, **options: Any) -> tuple[Any, ...]:
    """Returns the steps, the moves as tuned, the seconds taken, and any error that ended them."""
    started, error = time.monotonic(), None
    # A thread may outlive an interrupted run, and must not then draw on the sampler's generator.
    sampler._random, sampler.backend.steps = np.random.RandomState(0), []
    try:
        take_steps([sampler], count, seconds, **options)
    except BaseException as raised:
        error, frames = raised, traceback.format_tb(raised.__traceback__)
        error.add_note(f"On the executor:\n{''.join(frames).rstrip()}")
    return sampler.backend.steps, sampler._moves, time.monotonic() - started, error
