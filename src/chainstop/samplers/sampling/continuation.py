"""A sampler that was started at a previous run's last draws, made to look like that run."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import lp_is_potential, standard_stats
from chainstop.draws.idata import posterior_of
from chainstop.samplers.protocol import Block, Sampler, concatenate
from chainstop.samplers.sampling.adapters import ADAPTERS, adapter_named
from chainstop.samplers.sampling.groups import filler
from chainstop.samplers.sampling.joining import joined
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request

#: The rule reads these, and would take a filler for a fault.
_NEVER_FILLED = {"lp", "energy"}
#: The new draws from which a shift in the energy is estimated.
_LEVELLING = 50


class Continuation:
    """A `Sampler` that drops another's settling draws, and gives the rest the earlier names.

    Attributes:
        earlier: The previous run's draws, with the statistics that can be continued.
    """

    def __init__(self, request: Request, previous: PreviousRun, new: Sampler) -> None:
        assert previous.draws
        self._request = request
        self._previous = previous
        self._new = new
        stats, self._sources = _matched(previous.draws, new.template.sample_stats)
        self.earlier = Block(dict(previous.draws.posterior), stats)
        whole = replace(previous.draws, sample_stats=stats, earliest_stop=None)
        self.template = whole.take(draws=slice(0))
        self.attrs = new.attrs
        self.notes = new.notes
        self._thinning = previous.thinning
        if self._thinning > 1:
            self.notes.append(
                f"The new draws are thinned to one in {self._thinning}, like the earlier ones."
            )
        self.tune = previous.tune
        self.cap = previous.length + new.cap // self._thinning
        #: The length before any draw is added.
        self._first = previous.tune + previous.length
        self.length = self._first

        #: The statistics that the new sampler records with the opposite sign.
        self._negated = []
        if lp_is_potential(stats) != adapter_named(new.attrs["inference_library"]).negates_lp:
            self._negated = [name for name, source in self._sources.items() if source == "lp"]
        # Either run may have a shifted energy, and the earlier one may be of several samplers.
        names = {*stats, *new.template.sample_stats}
        is_shifted = any(adapter.shifts_energy(names) for adapter in ADAPTERS)
        self._levels_energy = is_shifted and {"lp", "energy"} <= stats.keys() and not self._negated
        #: What is added to each new statistic, once the first new draws have shown it.
        self._offsets: dict[str, Any] | None = None
        self._began = time.monotonic()

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        new = self._new
        least = 1
        if self._levels_energy and self._offsets is None:
            least = _LEVELLING
        wanted = max(limit - self._first, least)
        end = new.tune + min(wanted * self._thinning, new.cap)
        blocks: list[Block] = []
        gathered = 0
        while gathered < least and new.length < end:
            block = new.advance(end, halting)
            if not block:
                break
            if new.length > new.tune:
                blocks.append(self._thinned(block))
                gathered += blocks[-1].length
        if not gathered:
            return None
        block = self._renamed(concatenate(blocks))
        self.length += block.length
        return block

    def tune_longer(self) -> bool:
        return False

    def close(self) -> None:
        self._new.close()

    def idata(self, draws: Draws) -> Any:
        idata, notes = joined(self._request, self._previous, draws)
        self.notes += notes
        if self.length == self._first:
            self.notes.append(
                "The run ended while its chains were settling, so no draws were added."
            )
        attrs = posterior_of(idata).attrs
        if "sampling_time" in attrs:
            attrs["sampling_time"] = float(attrs["sampling_time"]) + time.monotonic() - self._began
        return idata

    def _thinned(self, block: Block) -> Block:
        """The draws to keep of the new sampler's latest `block`: the last of every `_thinning`."""
        before = self._new.length - self._new.tune - block.length
        first = (-before - 1) % self._thinning
        return block.take(slice(first, None, self._thinning))

    def _renamed(self, block: Block) -> Block:
        """A new `block`, with the earlier run's variables and statistics, on their scales."""
        values = block.values
        posterior = {name: values[name] for name in self.earlier.posterior}
        others = {name: x for name, x in values.items() if name not in posterior}
        recorded = standard_stats(block.sample_stats)
        stats = {}
        for name, before in self.earlier.sample_stats.items():
            if name in self._sources:
                stats[name] = recorded[self._sources[name]]
            else:
                stats[name] = filler(before, block.length)
        for name in self._negated:
            stats[name] = -stats[name]
        if self._offsets is None:
            self._offsets = self._levelling(stats)
        for name, offset in self._offsets.items():
            stats[name] = stats[name] + offset
        return Block(posterior, stats, others)

    def _levelling(self, stats: Mapping[str, Any]) -> dict[str, Any]:
        """What to add to some new statistics, so that they go on from the earlier ones."""
        before = self.earlier.sample_stats
        offsets = {}
        if "divergences" in self._sources:  # a running count
            offsets["divergences"] = before["divergences"][:, -1:]
        if self._levels_energy:
            # The shift is a constant, but a step between two constants would pass for a low BFMI.
            was = (before["energy"] + before["lp"]).mean(axis=1, keepdims=True)
            first = (stats["energy"] + stats["lp"])[:, :_LEVELLING]
            offsets["energy"] = np.nan_to_num(was - first.mean(axis=1, keepdims=True))
        return offsets


def _matched(earlier: Draws, new: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The earlier statistics to go on with, and the new sampler's name for those that it has."""
    stats = {}
    sources = {}
    for name, values in earlier.sample_stats.items():
        if values.dtype.kind not in "biuf":
            continue
        standard = next(iter(standard_stats({name: values})))
        for source in (standard, name):
            if source in new and new[source].shape[2:] == values.shape[2:]:
                sources[name] = source
        if name in sources or standard not in _NEVER_FILLED:
            stats[name] = values
    if "diverging" in new and "diverging" not in sources:  # which the verdict must not miss
        stats["diverging"] = _earlier_divergences(earlier, new["diverging"])
        sources["diverging"] = "diverging"
    return stats, sources


def _earlier_divergences(earlier: Draws, new: Any) -> Any:
    """Whether each earlier draw diverged, repeated for each step method in the `new` array."""
    diverged = earlier.sample_stats.get("diverging")
    if diverged is None:
        diverged = filler(new, earlier.length)
    shape = (*diverged.shape[:2], *new.shape[2:])
    anywhere = diverged.reshape(*shape[:2], -1).any(axis=2)
    return np.broadcast_to(anywhere.T, shape[::-1]).T
