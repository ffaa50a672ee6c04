"""A live run that begins with the draws of an earlier one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import standard_stats
from chainstop.draws.roles import Roles
from chainstop.runs.live import LiveRun
from chainstop.settings import Settings

#: The rule reads these, and would take a filler for a fault.
_NEVER_FILLED = {"lp", "energy"}


class ContinuedRun(LiveRun):
    """Judges the earlier draws and the new ones as one run, under the earlier one's names.

    Args:
        template: The new sampler's variables and statistics.
        earlier: Its variables must all be among the template's.
        max_draws: The cap on new draws.
    """

    def __init__(
        self, settings: Settings, template: Draws, *, earlier: Draws, max_draws: int, **rest: Any
    ) -> None:
        stats, self._sources = _matched(earlier, template.sample_stats)
        self._earlier = earlier = replace(earlier, sample_stats=stats, earliest_stop=None)
        self.resumed = earlier.length
        self._on_nutpie = "fisher_distance" in {*stats, *template.sample_stats}
        self._negated = [name for name, source in self._sources.items() if source == "lp"]
        self._negated = self._negated if _has_potential_for_lp(stats) else []
        self._offsets: dict[str, Any] | None = None
        cap = self.resumed + max_draws
        super().__init__(settings, earlier, max_draws=cap, existing=self.resumed + 1, **rest)
        super().keep(earlier.posterior, stats)
        self._advance()

    @property
    def next_check(self) -> int:
        """The first block is a whole one, since `_levelling` is estimated from it."""
        first = min(self.resumed + self.settings.every, self._max_draws or 0)
        return max(super().next_check, first)

    def learn(self, roles: Roles) -> None:
        """The earlier draws have settled the roles."""

    def keep(
        self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any] | None = None
    ) -> None:
        new = {name: posterior[name] for name in self._earlier.posterior}
        length, stats = next(iter(new.values())).shape[1], {}
        for name, before in self._earlier.sample_stats.items():
            source = self._sources.get(name)
            stats[name] = (sample_stats or {})[source] if source else filler(before, length)
        stats |= {name: -stats[name] for name in self._negated}
        if self._offsets is None and length:
            self._offsets = self._levelling(stats)
        for name, offset in (self._offsets or {}).items():
            stats[name] = stats[name] + offset
        super().keep(new, stats)

    def attach(self, idata: Any) -> Any:
        """The sampler returns only the end of the run, which the report does not describe."""
        return idata

    def attach_to_whole(self, idata: Any) -> Any:
        return super().attach(idata)

    def _levelling(self, stats: Mapping[str, Any]) -> dict[str, Any]:
        """What to add to some new statistics, so that they go on from the earlier ones."""
        before, offsets = self._earlier.sample_stats, {}
        if "divergences" in self._sources:  # a running count
            offsets["divergences"] = before["divergences"][:, -1:]
        if self._on_nutpie and {"lp", "energy"} <= stats.keys() and not self._negated:
            # nutpie's energy holds the log determinant of its mass matrix. That is a constant,
            # but a step between two constants would pass for a low BFMI.
            was = (before["energy"] + before["lp"]).mean(axis=1, keepdims=True)
            first = (stats["energy"] + stats["lp"])[:, : self.settings.every]
            offsets["energy"] = np.nan_to_num(was - first.mean(axis=1, keepdims=True))
        return offsets


def filler(like: Any, length: int) -> Any:
    """`length` draws of a statistic that a sampler does not record: NaN, zero or no text."""
    blank = {"f": np.nan, "b": False, "i": 0, "u": 0}.get(like.dtype.kind, "")
    return np.full((like.shape[0], length, *like.shape[2:]), blank, like.dtype)


def _has_potential_for_lp(stats: Mapping[str, Any]) -> bool:
    """Whether ``lp`` is minus the log density, as PyMC stores it from NumPyro."""
    lp, energy = stats.get("lp"), stats.get("energy")
    if lp is None or energy is None or lp.shape != energy.shape:
        return False
    with np.errstate(invalid="ignore"):
        rises = np.sum((lp - lp.mean(axis=1, keepdims=True)) * energy) > 0
    return bool(rises and np.all(energy >= lp))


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
