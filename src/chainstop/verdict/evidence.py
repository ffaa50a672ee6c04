"""A run at the moment of its verdict, as those who word the verdict see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainstop.arguments import canonical
from chainstop.arrays import Floats, Ints
from chainstop.draws import Draws
from chainstop.estimates.cache import Estimates
from chainstop.estimates.stats import Stats
from chainstop.report import CriterionResult, StoppedBy
from chainstop.rule.outcomes import Outcomes
from chainstop.settings import Settings
from chainstop.verdict.entry_point import EntryPoint

#: How many of the worst scalars are read again, by each of two measures.
_SUSPECTS = 4
_NOT_THE_RULE = {canonical(name) for name in ("progress", "max_time", "give_up")}


@dataclass(frozen=True)
class Evidence:
    """The first `n` kept draws of a run, and the criteria's `results` on them."""

    outcomes: Outcomes
    n: int
    results: Mapping[str, CriterionResult]
    settings: Settings
    entry_point: EntryPoint
    stopped_by: StoppedBy | None

    @property
    def estimates(self) -> Estimates:
        return self.outcomes.estimates

    @property
    def draws(self) -> Draws:
        """All of them, burn-in included."""
        return self.estimates.table.draws

    @property
    def span(self) -> tuple[int, int]:
        """Where the kept draws start and stop among `draws`."""
        return self.estimates.cut, self.estimates.cut + self.n

    def more_draws(self, total: int) -> str:
        """The sentence that says how to get to `total` draws per chain, burn-in included."""
        settings = self.settings
        usual = {c.name for c in settings.registry.criteria.values() if c.default}
        changed = (
            settings.given is None
            or bool(settings.given - _NOT_THE_RULE)
            or usual != {c.name for c in settings.criteria}
        )
        return self.entry_point.more_draws(self.draws.library, self.stopped_by, total, same=changed)

    @cached_property
    def stats(self) -> Stats:
        return self.outcomes.stats(self.n)

    @cached_property
    def suspects(self) -> tuple[list[str], Floats]:
        """The labels of the few worst scalars, and their draws as ``(scalar, chain, draw)``."""
        stats = self.stats
        rankings = np.fmin(stats.ess_bulk, stats.ess_tail), -stats.tau
        rows: Ints = np.unique([np.argsort(ranking)[:_SUSPECTS] for ranking in rankings])
        values = self.estimates.values(self.n, self.outcomes.health(self.n).judged[rows])
        order = np.argsort(stats.ess_bulk[rows])
        return stats.labels[rows[order]].tolist(), values[order]

    @cached_property
    def log_density(self) -> Floats | None:
        """That of the kept draws, as ``(chain, draw)``, if the sampler recorded it."""
        lp = self.draws.sample_stats.get("lp")
        if lp is None or len(lp.shape) != 2 or lp.dtype.kind != "f":
            return None
        return np.asarray(lp[:, slice(*self.span)], dtype=float)
