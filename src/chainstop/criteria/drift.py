"""``maxDrift``: a trend that all chains share.

Chains that drift together agree with each other, so comparing them cannot show it.
"""

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats

#: The z-score that is allowed to a single scalar.
USUAL_DRIFT = 2.5
#: A floor on a trend's standard error, in sd, so that a long run never fails for a slight one.
_SLIGHT = 0.06


def z_scores(stats: Stats, rise: Floats, tau: Floats) -> Floats:
    """The `rise` of a fitted line, in sd, over its standard error √(12τ/(mn)).

    The scores are scaled by the number of scalars, so one threshold serves models of any size.
    """
    error = np.maximum(np.sqrt(12 * tau / (stats.chains * stats.draws)), _SLIGHT)
    return abs(rise) / (error * np.sqrt(1 + _by_chance(stats)))


def _by_chance(stats: Stats) -> float:
    """Chance adds about 2·ln p to the largest of p squared z-scores. This is that, as a share."""
    return float(2 * np.log(stats.scalars) / USUAL_DRIFT**2)


def tightened_drift(stats: Stats, threshold: float, share: float, *, power: float) -> float:
    """Multiply `threshold` by `share` to the `power`.

    The correction for the number of scalars is not tightened.
    """
    factor = share**power
    chance = _by_chance(stats)
    return float(threshold * np.sqrt((factor**2 + chance) / (1 + chance)))


MAX_DRIFT = Criterion(
    "maxDrift",
    lambda stats: z_scores(stats, stats.trend / stats.sd, stats.tau),
    below=USUAL_DRIFT,
    nonnegative=True,
    costly=True,
    forecast=lambda stats, _: stats.draws,
    description="largest trend common to all chains, in standard errors",
    meaning="trend over the run",
    shortfall="there is still a trend in {who}",
    rank=80,
)
