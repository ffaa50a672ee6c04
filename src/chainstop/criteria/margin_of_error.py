"""``maxError``: how far from the truth any mean, or any 5% or 95% quantile, may be."""

import math

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats

#: The chance that every estimate is within the margin of error.
CONFIDENCE = 0.95


def margin_of_error(errors: Floats) -> float:
    """The distance from the truth that estimates with these standard errors are all within.

    It is the d at which their chances of missing, 2Φ(−d/error), add up to 1 − `CONFIDENCE`. The sum
    bounds the chance that any misses, however they are correlated (Boole's inequality).
    """
    from scipy.special import ndtr, ndtri

    largest = errors.max()
    allowed = (1 - CONFIDENCE) / 2
    if not math.isfinite(largest):
        return math.nan
    low, high = -largest * ndtri([allowed, allowed / errors.size])
    positive = errors[errors > 0]
    for _ in range(24):
        middle = (low + high) / 2
        if ndtr(-middle / positive).sum() > allowed:
            low = middle
        else:
            high = middle
    return float(high)


def joint_error(stats: Stats) -> Floats:
    """The margin of error, in posterior sd, shared among the scalars by their standard errors."""
    of_mean = stats.ess_mean**-0.5
    # Very heavy tails leave a mean with no standard error. The report says so instead.
    errors = np.vstack([stats.quantile_error, np.where(stats.heavy_tails > 0, 0, of_mean)])
    worst = errors.max(axis=0)
    margin = margin_of_error(errors)
    if not math.isfinite(margin):
        return worst
    return worst / worst.max() * margin


def tightened_margin(_stats: Stats, threshold: float, share: float, *, power: float) -> float:
    """Multiply `threshold` by `share` to the `power`."""
    return threshold * share**power


MAX_ERROR = Criterion(
    "maxError",
    joint_error,
    below=0.25,
    nonnegative=True,
    costly=True,
    joint=True,
    forecast=lambda stats, most: stats.draws * (joint_error(stats).max() / most) ** 2,
    description="95% margin of error for all means and 5% and 95% quantiles at once, in sd",
    meaning="margin of error, in sd",
    shortfall=(
        "the 5% and 95% quantiles of {who} are not yet precise enough "
        "(a margin of error of {value} sd, against a limit of {limit})"
    ),
    rank=110,
)
