"""Holding emcee's steps back from its backend, and then writing them all at once.

Steps reach a backend only once every ensemble has taken them. Whatever cuts a round short, the
chains are then of equal length, and an executor never sees a backend.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.buffer import make_room
from chainstop.errors import require

#: Seconds to wait for another process to let go of an HDF5 file.
_LOCK_PATIENCE = 30.0


@dataclass(slots=True)
class Step:
    """A stored step. It has the attributes of ``emcee.State``, and serves as one."""

    coords: NDArray[Any]
    log_prob: Any = None
    blobs: Any = None
    random_state: Any = None
    accepted: Any = None


class Recorder:
    """Stands in for a sampler's `backend`, and collects the `steps` that it is asked to save.

    A move or log probability that consults its sampler still finds the backend's own attributes.

    Attributes:
        length: How many steps the backend holds.
        state: Where the next round of steps starts, random state included.
    """

    def __init__(self, backend: Any, length: int, state: Step) -> None:
        self.backend, self.length, self.state = backend, length, state
        self.steps: list[Step] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("backend"), name)

    @property
    def iteration(self) -> int:
        return self.length + len(self.steps)

    def grow(self, *_: Any) -> None:
        """The backend grows when the steps are written."""

    def save_step(self, state: Any, accepted: NDArray[Any]) -> None:
        # emcee updates one state in place.
        blobs = None if state.blobs is None else state.blobs.copy()
        self.steps.append(
            Step(state.coords.copy(), state.log_prob.copy(), blobs, state.random_state, accepted)
        )


def append(backend: Any, steps: Sequence[Step]) -> None:
    """Write `steps` without the cost of growing the backend, or opening it, for every few."""
    backends, first = require("emcee", "emcee").backends, steps[0]
    # A subclass that saves in its own way must see every step.
    saving = getattr(backend.save_step, "__func__", None)
    plain = type(backend) is backends.Backend and saving is backends.Backend.save_step
    if saving is backends.HDFBackend.save_step:
        _append_when_unlocked(backend, steps)
    elif plain and not backend.has_blobs() and first.blobs is None:
        for name in ("chain", "log_prob"):
            make_room(vars(backend), name, backend.iteration + len(steps))
        backend.iteration = _write_rows(vars(backend), backend.iteration, steps)
        backend.random_state = steps[-1].random_state
    else:
        if not _in_memory(backend):
            backend.grow(len(steps), first.blobs)
        elif len(backend.chain) - backend.iteration < len(steps):
            # Growing copies everything, so the room is doubled.
            backend.grow(max(len(steps), backend.iteration), first.blobs)
        for step in steps:
            backend.save_step(step, step.accepted)


def trim(backend: Any) -> None:
    """Drop unused rows: emcee fails when asked for fewer steps than it has room for."""
    if _in_memory(backend) and len(backend.chain) > backend.iteration:
        arrays = vars(backend)
        for name in ("chain", "log_prob", *(["blobs"] if backend.has_blobs() else [])):
            try:
                arrays[name].resize((backend.iteration, *arrays[name].shape[1:]))
            except ValueError:  # something else refers to it
                arrays[name] = arrays[name][: backend.iteration].copy()


def _in_memory(backend: Any) -> bool:
    return type(backend).grow is require("emcee", "emcee").backends.Backend.grow


def _append_when_unlocked(backend: Any, steps: Sequence[Step]) -> None:
    """Someone who looks at the file during a run locks it, which must not end the run."""
    deadline = time.monotonic() + _LOCK_PATIENCE
    while True:
        try:
            backend.grow(len(steps), steps[0].blobs)
            with backend.open("a") as file:
                group = file[backend.name]
                length = _write_rows(group, group.attrs["iteration"], steps)
                for index, part in enumerate(steps[-1].random_state):
                    group.attrs[f"random_state_{index}"] = part
                # Last, so that a write that fails leaves the file with its earlier steps.
                group.attrs["iteration"] = length
                return
        except OSError as error:
            # On Windows HDF5 sets no errno, and only its text has the code of a lock violation.
            held = isinstance(error, BlockingIOError) or "GetLastError() = 33)" in str(error)
            if not held or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _write_rows(arrays: Any, first: int, steps: Sequence[Step]) -> int:
    """Fill a backend's arrays, in memory or in HDF5, from row `first`. Returns the new length."""
    rows = slice(first, first + len(steps))
    arrays["chain"][rows] = np.array([step.coords for step in steps])
    arrays["log_prob"][rows] = np.array([step.log_prob for step in steps])
    if steps[0].blobs is not None:
        arrays["blobs"][rows] = np.array([step.blobs for step in steps])
    arrays["accepted"][:] += np.sum([step.accepted for step in steps], axis=0)
    return rows.stop
