"""Writing a block of steps to an emcee backend."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from chainstop.draws.buffer import make_room
from chainstop.errors import require
from chainstop.samplers.ensembles.emcee_steps import Step
from chainstop.samplers.ensembles.walkers import Steps

#: Seconds to wait for another process to let go of an HDF5 file.
_LOCK_PATIENCE = 30.0


class Store:
    """A backend, written without the cost of growing it, or opening it, for every few steps."""

    def __init__(self, backend: Any) -> None:
        backends = require("emcee", "emcee").backends
        self.backend = backend
        self._in_memory = type(backend).grow is backends.Backend.grow
        # A subclass that saves in its own way must see every step.
        saving = getattr(backend.save_step, "__func__", None)
        self._plain_hdf = saving is backends.HDFBackend.save_step
        self._plain = type(backend) is backends.Backend and saving is backends.Backend.save_step

    def append(self, steps: Sequence[Step], block: Steps) -> None:
        """Add `steps`, whose positions and log densities are `block`."""
        backend = self.backend
        if self._plain_hdf:
            self._append_when_unlocked(steps)
            return
        if self._plain and not backend.has_blobs() and all(step.blobs is None for step in steps):
            self._append_arrays(steps, block)
            return
        if not self._in_memory:
            backend.grow(len(steps), steps[0].blobs)
        elif len(backend.chain) - backend.iteration < len(steps):
            # Growing copies everything, so the room is doubled.
            backend.grow(max(len(steps), backend.iteration), steps[0].blobs)
        for step in steps:
            backend.save_step(step, step.accepted)

    def trim(self) -> None:
        """Drop unused rows: emcee fails when asked for fewer steps than it has room for."""
        backend = self.backend
        if self._in_memory and len(backend.chain) > backend.iteration:
            for name in ("chain", "log_prob", "blobs"):
                if getattr(backend, name) is not None:
                    try:
                        shape = backend.iteration, *getattr(backend, name).shape[1:]
                        getattr(backend, name).resize(shape)
                    except ValueError:  # something else refers to it
                        setattr(backend, name, getattr(backend, name)[: backend.iteration].copy())

    def _append_arrays(self, steps: Sequence[Step], block: Steps) -> None:
        backend = self.backend
        rows = slice(backend.iteration, backend.iteration + len(steps))
        make_room(vars(backend), "chain", rows.stop)
        make_room(vars(backend), "log_prob", rows.stop)
        backend.chain[rows], backend.log_prob[rows] = block
        backend.accepted += np.sum([step.accepted for step in steps], axis=0)
        backend.random_state, backend.iteration = steps[-1].random_state, rows.stop

    def _append_when_unlocked(self, steps: Sequence[Step]) -> None:
        """Someone who looks at the file during a run locks it, which must not end the run."""
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                return self._append_hdf(steps)
            except OSError as error:
                # On Windows HDF5 sets no errno, and only its text has the code of a lock violation.
                held = isinstance(error, BlockingIOError) or "GetLastError() = 33)" in str(error)
                if not held or time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    def _append_hdf(self, steps: Sequence[Step]) -> None:
        self.backend.grow(len(steps), steps[0].blobs)
        with self.backend.open("a") as file:
            group = file[self.backend.name]
            first = group.attrs["iteration"]
            rows = slice(first, first + len(steps))
            group["chain"][rows] = np.array([step.coords for step in steps])
            group["log_prob"][rows] = np.array([step.log_prob for step in steps])
            if steps[0].blobs is not None:
                group["blobs"][rows] = np.array([step.blobs for step in steps])
            group["accepted"][:] += np.sum([step.accepted for step in steps], axis=0)
            for index, part in enumerate(steps[-1].random_state):
                group.attrs[f"random_state_{index}"] = part
            # Last, so that a write that fails leaves the file with its earlier steps.
            group.attrs["iteration"] = rows.stop
