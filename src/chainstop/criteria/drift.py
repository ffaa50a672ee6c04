"""``maxDrift`` and ``maxSpreadDrift``: a trend that all chains share, in place or in spread.

Chains that drift together agree with each other, so comparing them cannot show it.
"""

import numpy as np

from chainstop.criteria.criterion import Criterion, JointCriterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats

_DRIFT = 2.5
#: A floor on a trend's standard error, in sd, so that a long run never fails for a slight one.
_SLIGHT = 0.06


def drift(stats: Stats) -> Floats:
    return _z_scores(stats, stats.trend / stats.sd, stats.tau)


def spread_drift(stats: Stats) -> Floats:
    """The same test, on the normal scores of each draw's distance from the median."""
    return _z_scores(stats, *stats.spread_trend)


def _z_scores(stats: Stats, rise: Floats, tau: Floats) -> Floats:
    """The `rise` of a fitted line, in sd, over its standard error √(12τ/(mn)).

    Chance adds about 2·ln p to the largest of p squared z-scores. They are scaled to allow for
    that, so one threshold serves models of any size.
    """
    error = np.maximum(np.sqrt(12 * tau / (stats.chains * stats.draws)), _SLIGHT)
    return abs(rise) / (error * np.sqrt(1 + 2 * np.log(stats.scalars) / _DRIFT**2))


def tightened(threshold: float, factor: float, scalars: int) -> float:
    """`threshold` made smaller by `factor`, but for the part that allows for many scalars."""
    chance = 2 * np.log(scalars) / _DRIFT**2
    return float(threshold * np.sqrt((factor**2 + chance) / (1 + chance)))


MAX_DRIFT = Criterion(
    "maxDrift",
    drift,
    below=_DRIFT,
    description="largest trend common to all chains, in standard errors",
    costly=True,
    forecast=lambda stats, _: stats.draws,
)
MAX_SPREAD_DRIFT = JointCriterion(
    "maxSpreadDrift",
    spread_drift,
    below=_DRIFT,
    description="largest trend in spread common to all chains, in standard errors",
    costly=True,
    forecast=lambda stats, _: stats.draws,
)
