"""One emcee sampler during a run: where it starts, what it holds, and how it is left."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from chainstop.errors import InputError, require
from chainstop.samplers.ensembles.emcee_steps import QuietLogProb, Recorder, Step
from chainstop.samplers.ensembles.emcee_store import Store
from chainstop.samplers.ensembles.walkers import Steps, checked_start


class Ensemble:
    """A sampler and its backend. Making one checks the start and changes nothing.

    Args:
        whose: Words that tell this ensemble from others in a message.

    Attributes:
        state: Where the next step starts, random state included.
        length: The steps that the backend holds.
    """

    def __init__(self, sampler: Any, start: Any, whose: str, *, check_start: bool) -> None:
        self._emcee = require("emcee", "emcee")
        self.sampler, self.backend = sampler, sampler.backend
        if getattr(self.backend, "read_only", False):
            raise InputError(
                f"The backend{whose} is read-only. Open it without read_only=True to continue the "
                "run, or judge it as it is with chainstop.check."
            )
        self.length = int(self.backend.iteration)
        self.state = self._first_state(start, whose)
        fresh = not self.length
        if check_start and fresh and not self._emcee.walkers_independent(self.state.coords):
            raise InputError(
                f"The walkers of the start{whose} are not linearly independent, so emcee could not "
                "explore every direction. Scatter them in every parameter, or pass "
                "skip_initial_state_check=True."
            )
        self._store = Store(self.backend)
        self._log_prob_fn = sampler.log_prob_fn

    def _first_state(self, start: Any, whose: str) -> Step:
        sampler = self.sampler
        last = self.backend.get_last_sample() if self.length else None
        if start is None:
            # emcee's own record is finer than a float32 backend's, but `sample` leaves it stale.
            start = getattr(sampler, "_previous_state", None)
            if last is not None and (
                start is None
                or not np.array_equal(start.coords.astype(last.coords.dtype), last.coords)
            ):
                start = last
        given = start if isinstance(start, self._emcee.State) else Step(start, None, None, None)
        end = None if last is None else last.coords
        coords = checked_start(given.coords, sampler, self.length, end, whose)
        # Like emcee, fall back on the sampler's random state if the start has no valid one.
        random = np.random.RandomState(0)
        try:
            random.set_state(given.random_state)
        except (TypeError, ValueError, IndexError, KeyError):
            random.set_state(sampler.random_state)
        return Step(coords, given.log_prob, given.blobs, random.get_state())

    def take_over(self) -> None:
        """Make the sampler hand its steps to us instead of its backend, until `release`."""
        sampler = self.sampler
        self._store.trim()
        sampler.backend = Recorder(self.backend, self.length)
        # A pool's workers keep emcee's wrapper, which spares them importing chainstop.
        if sampler.pool is None and type(sampler.log_prob_fn).__module__ == "emcee.ensemble":
            sampler.log_prob_fn = QuietLogProb(sampler.log_prob_fn)

    def release(self) -> None:
        """Leave the sampler as ``run_mcmc`` would have after the steps that were stored."""
        sampler = self.sampler
        sampler.backend, sampler.log_prob_fn = self.backend, self._log_prob_fn
        sampler._previous_state = self._emcee.State(self.state, copy=True)
        sampler.random_state = self.state.random_state
        self._store.trim()

    def store(self, steps: Sequence[Step], block: Steps) -> None:
        """Write `steps`, whose `as_stored` is `block`, to the backend, and go on from the last."""
        written = len(steps)
        try:
            self._store.append(steps, block)
        except BaseException:
            written = 0
            with suppress(Exception):
                written = int(self.backend.iteration) - self.length
            raise
        finally:
            if written > 0:
                self.state, self.length = steps[written - 1], self.length + written
                self.sampler.backend = Recorder(self.backend, self.length)

    def as_stored(self, steps: Sequence[Step]) -> Steps:
        """`steps` in the backend's precision, so that a resumed run judges the same numbers."""
        dtype = getattr(self.backend, "dtype", None)
        return (
            np.array([step.coords for step in steps], dtype),
            np.array([step.log_prob for step in steps], dtype),
        )

    def stored(self, count: int) -> Steps:
        """The backend's first `count` steps."""
        return self.backend.get_chain()[:count], self.backend.get_log_prob()[:count]
