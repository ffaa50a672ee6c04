"""The ``stats`` argument of a criterion."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.estimates.cache import Estimates
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.pareto import FAR, tail_shape, too_heavy
from chainstop.stats.rank import RANK_STATISTICS


class Stats:
    """One check's statistics, each computed when first asked for and shared by all criteria.

    Arrays have one entry for each of `labels`: the selected scalars, less the constant ones.

    Attributes:
        draws: Kept draws per chain at this check.
        every: Draws since the previous check.
        chains: The number of chains or walkers.
        ensemble: Each chain's ensemble, or None when the chains are not walkers.
    """

    def __init__(
        self, source: Estimates, draws: int, every: int, columns: Ints, *, few: bool = False
    ) -> None:
        self._estimates, self._columns, self._few = source, columns, few
        self.draws, self.every = draws, every
        self.chains, self.ensemble = source.chains, source.ensemble

    def earlier(self, draws: int) -> "Stats":
        """The statistics of the same scalars over only the first `draws` draws."""
        if not 0 < draws <= self.draws:
            raise ValueError(f"There are {self.draws} draws, so {draws} is not an earlier length.")
        return Stats(self._estimates, draws, self.every, self._columns, few=self._few)

    @property
    def scalars(self) -> int:
        """How many are judged. `labels` holds only a few when a criterion is retried on those."""
        if self._few:
            return int(np.count_nonzero(~self._estimates.moments(self.draws).constant))
        return len(self._columns)

    @property
    def labels(self) -> NDArray[Any]:
        """A label such as ``theta[Choate]`` for each scalar."""
        return self._estimates.scalars.labels[self._columns]

    @property
    def variables(self) -> NDArray[Any]:
        """The variable that each scalar belongs to."""
        spans = self._estimates.scalars.spans
        sizes = [span.stop - span.start for span in spans.values()]
        return np.repeat(np.array(list(spans), dtype=object), sizes)[self._columns]

    @cached_property
    def values(self) -> Floats:
        """The draws, read-only, as ``(chain, draw, scalar)``. Angles are unwrapped."""
        values = self._estimates.values(self.draws, self._columns).transpose(1, 2, 0)
        values.flags.writeable = False
        return values

    @property
    def mean(self) -> Floats:
        return self._estimates.moments(self.draws).pooled_mean[self._columns]

    @property
    def sd(self) -> Floats:
        return self._estimates.moments(self.draws).sd[self._columns]

    @property
    def tau(self) -> Floats:
        """The autocorrelation time, floored at 1: below that, N/τ and its change mean nothing."""
        return np.maximum(self._estimates.tau(self.draws)[0, self._columns], 1)

    @property
    def tau_window(self) -> Floats:
        """The number of lags M summed for `tau`."""
        return self._estimates.tau(self.draws)[1, self._columns]

    @property
    def tau_draws(self) -> int:
        """The N of N/τ: `draws`, times the number of ensembles where those are joined."""
        return self.draws * self._estimates.joined

    @property
    def previous_tau(self) -> Floats:
        """`tau` at the previous check, or NaN at the first."""
        if self.draws <= self.every:
            return np.full(len(self._columns), np.nan)
        return self.earlier(self.draws - self.every).tau

    @property
    def gelman_rubin(self) -> Floats:
        """Between ensembles if there are several, else chains, else quarters of the one chain."""
        return self._estimates.between(self.draws)[0, self._columns]

    @property
    def tz(self) -> Floats:
        """Ford's Tz, between the same groups as `gelman_rubin`."""
        return self._estimates.between(self.draws)[1, self._columns]

    @property
    def rhat(self) -> Floats:
        return self._ranks("rhat")[0]

    @property
    def ess_bulk(self) -> Floats:
        return self._ranks("ess_bulk")[0]

    @property
    def ess_tail(self) -> Floats:
        return self._ranks("ess_tail")[0]

    @property
    def ess_mean(self) -> Floats:
        return self._rows("precision", [0])[0]

    @property
    def mcse_mean(self) -> Floats:
        return self._rows("precision", [1])[0]

    @property
    def trend(self) -> Floats:
        """The rise over the whole run of a straight line fitted to all chains."""
        return self._estimates.moments(self.draws).trend[self._columns]

    @property
    def quantile_error(self) -> Floats:
        """The standard errors of the 5% and 95% quantiles, in posterior sd, as two rows."""
        return self._ranks("low_error", "high_error")

    @property
    def spread_trend(self) -> Floats:
        """Two rows: the `trend`, in sd, and `tau` of the ranked distances from the median."""
        return self._ranks("spread_trend", "spread_tau")

    @cached_property
    def heavy_tails(self) -> Floats:
        """The Pareto shape k of each scalar whose tails are too heavy for an sd, and else NaN."""
        shapes = np.full(len(self._columns), np.nan)
        far = self._ranks("reach")[0] > FAR
        if far.any():
            shape, tail_draws = self._estimates.apply(tail_shape, self.draws, self._columns[far])
            shapes[far] = np.where(too_heavy(shape, tail_draws, self.scalars), shape, np.nan)
        return shapes

    def _ranks(self, *names: str) -> Floats:
        return self._rows("ranks", [RANK_STATISTICS.index(name) for name in names])

    def _rows(self, table: str, rows: list[int]) -> Floats:
        if self._few:
            return self._estimates.some(table, rows, self.draws, self._columns)
        return getattr(self._estimates, table)(self.draws)[rows][:, self._columns]
