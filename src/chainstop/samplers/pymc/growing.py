"""Traces whose memory follows the draws taken. PyMC would allocate them for the whole cap."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np

from chainstop.samplers.pymc.internals import override, restore

#: The rows that a trace starts with.
_FIRST_ROOM = 64


class GrowingTraces:
    """Stands in for PyMC's ``init_traces``. Close it when the run has ended."""

    def __init__(self) -> None:
        self._traces: list[Any] = []

    def __call__(self, *, chains: int, expected_length: int, **rest: Any) -> tuple[Any, list[Any]]:
        from pymc.backends import init_traces

        # One is copied for the others, since each that PyMC makes compiles the same function.
        run, (first,) = init_traces(chains=1, expected_length=0, **rest)
        for chain in range(chains):
            trace = copy.copy(first)
            trace.chain, trace.draws = chain, expected_length
            _resize(trace, min(_FIRST_ROOM, expected_length))
            override(trace, "record", partial(_record, trace, trace.record))
            self._traces.append(trace)
        return run, list(self._traces)

    def close(self) -> None:
        while self._traces:
            restore(self._traces.pop(), "record")


def make_room(trace: Any, length: int) -> None:
    """Let `trace` hold `length` draws. Views of its arrays may then be out of date."""
    room = len(next(iter(trace.samples.values()), ()))
    if length > room:
        _resize(trace, min(max(length, 2 * room), trace.draws))


def _record(trace: Any, record: Any, *args: Any, **kwargs: Any) -> None:
    make_room(trace, trace.draw_idx + 1)
    record(*args, **kwargs)


def _resize(trace: Any, rows: int) -> None:
    def longer(arrays: dict[str, Any]) -> dict[str, Any]:
        grown = {name: np.zeros((rows, *old.shape[1:]), old.dtype) for name, old in arrays.items()}
        for name, old in arrays.items():
            grown[name][: len(old)] = old
        return grown

    # The samples go last: they say how much room there is, and Ctrl-C may come in between.
    if trace._stats is not None:
        trace._stats = [longer(stats) for stats in trace._stats]
    trace.samples = longer(trace.samples)
