"""R-hat and effective sample sizes on ranks, with the thresholds of Vehtari et al. (2021)."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Floats
from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.usual import USUAL_ESS, USUAL_RHAT

#: The standard error of a normal's 5% quantile from one draw: √(p(1 - p)) over the density there.
TAIL_ERROR = 2.1132


def _rhat(stats: Stats, most: float) -> float:
    """The share of the variance that lies between chains falls as 1/N."""
    return float(stats.draws * (1 - stats.rhat.max() ** -2) / (1 - most**-2))


def tail_error(stats: Stats) -> Floats:
    """At the usual tail ESS of 400, one run in thirty has a quantile off by a quarter of an sd."""
    return TAIL_ERROR / np.sqrt(stats.ess_tail)


MAX_RHAT = Criterion(
    "maxRhat",
    lambda stats: stats.rhat,
    below=USUAL_RHAT,
    description="largest rank-normalised split R-hat: whether chains, or their halves, differ",
    costly=True,
    separable=True,
    forecast=_rhat,
)
MIN_BULK_ESS = Criterion(
    "minBulkESS",
    lambda stats: stats.ess_bulk,
    above=USUAL_ESS,
    inclusive=True,
    description="smallest effective sample size for the centre of the posterior",
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_bulk.min(),
)
MIN_TAIL_ESS = Criterion(
    "minTailESS",
    lambda stats: stats.ess_tail,
    above=USUAL_ESS,
    inclusive=True,
    description="smallest effective sample size for the 5% and 95% quantiles",
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_tail.min(),
)
MAX_TAIL_ERROR = Criterion(
    "maxTailError",
    tail_error,
    below=0.075,
    description="largest standard error of a 5% or 95% quantile, in sd of a normal",
    costly=True,
    separable=True,
    forecast=lambda stats, most: stats.draws * (tail_error(stats).max() / most) ** 2,
)
