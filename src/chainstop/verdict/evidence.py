"""What is known of a run when its verdict is decided, and what can be found from that."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import lp_is_potential
from chainstop.estimates.cache import Estimates
from chainstop.estimates.stats import Stats
from chainstop.report.data import Cause, CriterionResult, StoppedBy
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.rule import Rule
from chainstop.settings.parsing import Settings
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.verdict.entry_point import EntryPoint

#: How many of the worst scalars are read again, by each of two measures.
_SUSPECTS = 4


@dataclass(frozen=True)
class Finding:
    """One possible cause of a run's failure.

    Attributes:
        strength: The evidence for it. A symptom with no known reason has 0.5, and proof has 1.
        in_brief: The words that name it as a runner-up.
        explains_symptoms: Whether it accounts for chains that differ or drift, so that those
            symptoms are no longer its rivals.
    """

    cause: Cause | None
    message: str
    strength: float = 1
    in_brief: str = ""
    explains_symptoms: bool = False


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
    def rule(self) -> Rule:
        return self.outcomes.rule

    @property
    def estimates(self) -> Estimates:
        return self.outcomes.estimates

    @property
    def draws(self) -> Draws:
        """All the draws, burn-in included."""
        return self.estimates.table.draws

    @property
    def span(self) -> tuple[int, int]:
        """Where the kept draws start and stop among `draws`."""
        return self.estimates.cut, self.estimates.cut + self.n

    @property
    def judged(self) -> Ints:
        """The columns of the scalars that are not constant."""
        return self.outcomes.health(self.n).judged

    @property
    def units(self) -> str:
        """A sentence on the unit of the counts, if the sampler was thinned."""
        steps = self.entry_point.thin_by
        text = f"All counts are in stored steps, of which each is {steps:,} of the sampler's."
        return text if steps > 1 else ""

    @property
    def separation(self) -> float:
        """The strength of the evidence that chains lie apart: 0.5 if they overlap, up to 0.9."""
        return float(0.9 - 0.4 / np.fmax.reduce(self.stats.rhat, initial=1) ** 2)

    def more_draws(self, total: int) -> str:
        """The sentence that says how to get to `total` draws per chain, burn-in included."""
        return self.entry_point.more_draws(self.draws, self.stopped_by, total)

    @cached_property
    def stats(self) -> Stats:
        return self.outcomes.stats(self.n)

    @cached_property
    def suspects(self) -> tuple[list[str], Floats]:
        """The labels of the few worst scalars, and their draws as ``(scalar, chain, draw)``."""
        stats = self.stats
        rankings = np.fmin(stats.ess_bulk, stats.ess_tail), -stats.tau
        rows: Ints = np.unique([np.argsort(ranking)[:_SUSPECTS] for ranking in rankings])
        values = self.estimates.values(self.n, self.judged[rows])
        order = np.argsort(stats.ess_bulk[rows])
        return stats.labels[rows[order]].tolist(), values[order]

    @cached_property
    def diverging(self) -> Bools:
        """Which kept draws diverged, as ``(chain, draw)``. None did if the sampler does not say."""
        found = diverged(self.draws, *self.span)
        return np.zeros((1, self.n), bool) if found is None else found

    @cached_property
    def log_density(self) -> Floats | None:
        """The log density of the kept draws, as ``(chain, draw)``, if the sampler recorded it."""
        lp = self.draws.sample_stats.get("lp")
        if lp is None or len(lp.shape) != 2 or lp.dtype.kind != "f":
            return None
        negated = self.draws.library == "numpyro" and lp_is_potential(self.draws.sample_stats)
        return np.asarray(lp[:, slice(*self.span)], dtype=float) * (-1 if negated else 1)


def statistic(draws: Draws, name: str, start: int, stop: int) -> NDArray[Any] | None:
    """One numeric statistic as ``(chain, draw, step method)``."""
    held = draws.sample_stats.get(name)
    if held is None or held.dtype.kind not in "biuf":
        return None
    steps = int(np.prod(held.shape[2:]))
    return np.asarray(held[:, start:stop]).reshape(draws.chains, stop - start, steps)


def diverged(draws: Draws, start: int, stop: int) -> Bools | None:
    """Which of draws `start` to `stop` diverged, if the sampler says."""
    diverging = statistic(draws, "diverging", start, stop)
    return None if diverging is None else np.asarray((diverging > 0).any(axis=-1))
