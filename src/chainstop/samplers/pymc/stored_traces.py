"""PyMC's in-memory traces as the rows of a checkpoint, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from chainstop.draws.names import arviz_name
from chainstop.readers.binary.checkpoint import Groups
from chainstop.samplers.pymc.growing import make_room

#: Statistics that say only whether a draw is tuning.
_PHASE = ("tune", "in_warmup")


class StoredTraces:
    """Reads and refills one run's traces, whose `judged` variables are their posterior."""

    def __init__(self, traces: Sequence[Any], judged: Sequence[str], tune: int) -> None:
        self._traces, self._tune = traces, tune
        hidden = [name for name in traces[0].varnames if name not in judged]
        self.names = {"posterior": list(judged), "unconstrained": hidden}
        #: By ArviZ's name, each step method that has the statistic, and its own name for it.
        self._stats: dict[str, list[tuple[int, str]]] = {}
        for method, dtypes in enumerate(traces[0].sampler_vars or ()):
            for name, dtype in dtypes.items():
                if name not in _PHASE and np.dtype(dtype).kind in "biuf":
                    self._stats.setdefault(arviz_name(name), []).append((method, name))
        self.names["sample_stats"] = list(self._stats)

    def rows(self, chain: int, span: slice) -> Groups:
        trace = self._traces[chain]
        groups = {
            group: {name: trace.samples[name][span] for name in self.names[group]}
            for group in ("posterior", "unconstrained")
        }
        groups["sample_stats"] = {}
        for name, slots in self._stats.items():
            each = [trace._stats[method][own][span] for method, own in slots]
            groups["sample_stats"][name] = np.stack(each, -1) if len(each) > 1 else each[0]
        return groups

    def refill(self, chain: int, rows: Groups, length: int) -> None:
        """Put `length` stored `rows` in place of whatever the chain's trace holds."""
        trace = self._traces[chain]
        make_room(trace, length)
        for name, values in (rows["posterior"] | rows["unconstrained"]).items():
            trace.samples[name][:length] = values
        for name, slots in self._stats.items():
            values = np.asarray(rows["sample_stats"][name]).reshape(length, len(slots))
            for at, (method, own) in enumerate(slots):
                trace._stats[method][own][:length] = values[:, at]
        for stats in trace._stats or ():
            for name, values in stats.items():
                if name in _PHASE:
                    values[:length] = np.arange(length) < self._tune
                elif values.dtype == object:
                    values[:length] = None
        trace.draw_idx = length
