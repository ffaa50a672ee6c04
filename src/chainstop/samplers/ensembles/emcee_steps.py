"""Taking emcee steps that are not stored yet.

Steps reach a backend only once every ensemble has taken them. Whatever cuts a round short, the
chains are then of equal length, and an executor never sees a backend.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(slots=True)
class Step:
    """A stored step. It has the attributes of ``emcee.State``, and serves as one."""

    coords: NDArray[Any]
    log_prob: Any
    blobs: Any
    random_state: Any
    accepted: Any = None


@dataclass(frozen=True)
class Round:
    """The steps that each ensemble took, and the exception that cut them short, if one did."""

    steps: list[list[Step]]
    error: BaseException | None


class Recorder:
    """Stands in for a sampler's backend, and collects the steps that it is asked to save.

    A move or log probability that consults its sampler still finds the backend's own attributes.
    """

    def __init__(self, backend: Any, stored: int) -> None:
        self._backend = backend
        self._stored = stored
        self.steps: list[Step] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_backend"), name)

    @property
    def iteration(self) -> int:
        return self._stored + len(self.steps)

    def grow(self, ngrow: int, blobs: Any) -> None:
        pass

    def save_step(self, state: Any, accepted: NDArray[Any]) -> None:
        # emcee updates one state in place.
        blobs = None if state.blobs is None else state.blobs.copy()
        self.steps.append(
            Step(state.coords.copy(), state.log_prob.copy(), blobs, state.random_state, accepted)
        )


class QuietLogProb:
    """emcee's wrapper of the log probability, without the traceback that it prints at Ctrl-C."""

    def __init__(self, wrapper: Any) -> None:
        self.f, self.args, self.kwargs = wrapper.f, wrapper.args, wrapper.kwargs

    def __call__(self, x: Any) -> Any:
        try:
            return self.f(x, *self.args, **self.kwargs)
        except Exception as error:
            error.add_note(f"The log probability raised this at {x}")
            raise


def take_steps(
    samplers: Sequence[Any], states: Sequence[Step], count: int, seconds: float, **options: Any
) -> Round:
    """Step `samplers`, whose backends are recorders, in turn: `count` times, or for `seconds`."""
    deadline = time.monotonic() + seconds
    walks = []
    for sampler, state in zip(samplers, states, strict=True):
        sampler.backend.steps = []
        walks.append(
            sampler.sample(state, iterations=count, skip_initial_state_check=True, **options)
        )
    error = None
    try:
        for _ in zip(*walks, strict=True):
            if time.monotonic() >= deadline:
                break
    except BaseException as raised:
        error = raised
    return Round([sampler.backend.steps for sampler in samplers], error)
