"""``maxSpreadDrift``: a trend in spread that all chains share."""

from chainstop.criteria.criterion import Criterion
from chainstop.criteria.drift import USUAL_DRIFT, z_scores
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats


def spread_drift(stats: Stats) -> Floats:
    """The test of ``maxDrift``, on the normal scores of each draw's distance from the median."""
    rise, tau = stats.spread_trend
    return z_scores(stats, rise, tau)


MAX_SPREAD_DRIFT = Criterion(
    "maxSpreadDrift",
    spread_drift,
    below=USUAL_DRIFT,
    nonnegative=True,
    costly=True,
    joint=True,
    forecast=lambda stats, _: stats.draws,
    description="largest trend in spread common to all chains, in standard errors",
    meaning="trend in the spread",
    shortfall="the spread of {who} is still changing",
    rank=90,
)
