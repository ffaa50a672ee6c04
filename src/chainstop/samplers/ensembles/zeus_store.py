"""Keeping zeus from allocating the whole cap before its first step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from chainstop.samplers.interrupts import interrupts_held

_FIRST_ROWS = 64


@contextmanager
def growing_store(sampler: Any) -> Iterator[None]:
    """Let the sampler's store double as it fills, then leave it as after a run of that length."""
    store = sampler.samples
    extend, save, before = store.extend, store.save, store.length

    def extend_a_little(rows: int, blobs: Any) -> None:
        with interrupts_held():
            extend(min(rows, _FIRST_ROWS), blobs)

    def save_with_room(positions: Any, log_prob: Any, blobs: Any) -> None:
        if store.length == len(store.samples):
            with interrupts_held():
                extend(store.length, blobs)
        save(positions, log_prob, blobs)

    store.extend, store.save = extend_a_little, save_with_room
    try:
        yield
    finally:
        with interrupts_held(deliver=False):
            del store.extend, store.save
            _settle(sampler, store.length - before)


def _settle(sampler: Any, added: int) -> None:
    store = sampler.samples
    for name in ("samples", "logp", "blobs"):
        if hasattr(store, name):
            setattr(store, name, getattr(store, name)[: store.length].copy())
    if added:
        # zeus's own estimates of τ and efficiency take these for the length of the run.
        sampler.nsteps = sampler.iteration = added * sampler.ncheckpoint
        sampler.neval = sampler.neval[: sampler.nsteps].copy()
    if store.length:
        # A step that was cut short has already changed some of the state.
        sampler.state_X, sampler.state_Z = np.copy(store.samples[-1]), np.copy(store.logp[-1])
        sampler.state_blobs = np.copy(store.blobs[-1]) if hasattr(store, "blobs") else None
