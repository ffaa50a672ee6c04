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
from chainstop.samplers.sampling.groups import filler
from chainstop.samplers.sampling.joining import joined
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request

#: The rule reads these, and would take a filler for a fault.
_NEVER_FILLED = {"lp", "energy"}
#: The new draws from which a shift in nutpie's energy is estimated.
_LEVELLING = 50


class Continuation:
    """A `Sampler` that drops another's settling draws, and gives the rest the earlier names.

    Attributes:
        earlier: The previous run's draws, with the statistics that can be continued.
    """

    def __init__(self, request: Request, previous: PreviousRun, new: Sampler) -> None:
        assert previous.draws
        self._request, self._previous, self._new = request, previous, new
        stats, self._sources = _matched(previous.draws, new.template.sample_stats)
        self.earlier = Block(dict(previous.draws.posterior), stats)
        whole = replace(previous.draws, sample_stats=stats, earliest_stop=None)
        self.template = whole.take(draws=slice(0))
        self.attrs, self.notes, self._thinning = new.attrs, new.notes, previous.thinning
        if self._thinning > 1:
            self.notes.append(
                f"The new draws are thinned to one in {self._thinning}, like the earlier ones."
            )
        self.tune, self.cap = previous.tune, previous.length + new.cap // self._thinning
        self.length = self._first = previous.tune + previous.length
        flipped = lp_is_potential(stats) != (new.attrs["inference_library"] == "numpyro")
        self._negated = [name for name, to in self._sources.items() if flipped and to == "lp"]
        on_nutpie = "fisher_distance" in {*stats, *new.template.sample_stats}
        self._levels_energy = on_nutpie and {"lp", "energy"} <= stats.keys() and not self._negated
        self._offsets: dict[str, Any] | None = None
        self._began = time.monotonic()

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        new, thinning = self._new, self._thinning
        blocks: list[Block] = []
        least = _LEVELLING if self._levels_energy and self._offsets is None else 1
        end = new.tune + min(max(limit - self._first, least) * thinning, new.cap)
        while sum(each.length for each in blocks) < least and new.length < end:
            if not (block := new.advance(end, halting)):
                break
            if new.length > new.tune:
                before = new.length - new.tune - block.length
                blocks.append(block.take(slice((-before - 1) % thinning, None, thinning)))
        if not sum(each.length for each in blocks):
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
        if "sampling_time" in (attrs := posterior_of(idata).attrs):
            attrs["sampling_time"] = float(attrs["sampling_time"]) + time.monotonic() - self._began
        return idata

    def _renamed(self, block: Block) -> Block:
        values, recorded = block.posterior | block.unconstrained, standard_stats(block.sample_stats)
        posterior, stats = {name: values.pop(name) for name in self.earlier.posterior}, {}
        for name, before in self.earlier.sample_stats.items():
            source = self._sources.get(name)
            stats[name] = recorded[source] if source else filler(before, block.length)
        stats |= {name: -stats[name] for name in self._negated}
        if self._offsets is None:
            self._offsets = self._levelling(stats)
        stats |= {name: stats[name] + offset for name, offset in self._offsets.items()}
        return Block(posterior, stats, values)

    def _levelling(self, stats: Mapping[str, Any]) -> dict[str, Any]:
        """What to add to some new statistics, so that they go on from the earlier ones."""
        before, offsets = self.earlier.sample_stats, {}
        if "divergences" in self._sources:  # a running count
            offsets["divergences"] = before["divergences"][:, -1:]
        if self._levels_energy:
            # nutpie's energy holds the log determinant of its mass matrix. That is a constant,
            # but a step between two constants would pass for a low BFMI.
            was = (before["energy"] + before["lp"]).mean(axis=1, keepdims=True)
            first = (stats["energy"] + stats["lp"])[:, :_LEVELLING]
            offsets["energy"] = np.nan_to_num(was - first.mean(axis=1, keepdims=True))
        return offsets


def _matched(earlier: Draws, new: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The earlier statistics to go on with, and the new sampler's name for those that it has."""
    stats, sources = {}, {}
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
        diverged = earlier.sample_stats.get("diverging", filler(new["diverging"], earlier.length))
        shape = (*diverged.shape[:2], *new["diverging"].shape[2:])
        anywhere = diverged.reshape(*shape[:2], -1).any(axis=2)
        stats["diverging"] = np.broadcast_to(anywhere.T, shape[::-1]).T
        sources["diverging"] = "diverging"
    return stats, sources
