"""``maxError``: how far from the truth any mean, or any 5% or 95% quantile, may be."""

import math

import numpy as np

from chainstop.arrays import Floats
from chainstop.criteria.criterion import JointCriterion
from chainstop.estimates.stats import Stats

#: The chance that every estimate is within the margin of error.
CONFIDENCE = 0.95


def margin_of_error(errors: Floats) -> float:
    """The distance from the truth that estimates with these standard errors are all within.

    It is the d at which their chances of missing, 2Φ(−d/error), add up to 1 − `CONFIDENCE`. The sum
    bounds the chance that any misses, however they are correlated (Boole's inequality).
    """
    from scipy.special import ndtr, ndtri

    largest, allowed = errors.max(), (1 - CONFIDENCE) / 2
    if not math.isfinite(largest):
        return math.nan
    low, high = -largest * ndtri([allowed, allowed / errors.size])
    positive = errors[errors > 0]
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if ndtr(-middle / positive).sum() > allowed else (low, middle)
    return float(high)


def joint_error(stats: Stats) -> Floats:
    """The margin of error, in posterior sd, shared among the scalars by their standard errors."""
    of_mean = stats.ess_mean**-0.5
    # Very heavy tails leave a mean with no standard error. The report says so instead.
    errors = np.vstack([stats.quantile_error, np.where(stats.heavy_tails > 0, 0, of_mean)])
    worst = errors.max(axis=0)
    margin = margin_of_error(errors)
    return worst / worst.max() * margin if math.isfinite(margin) else worst


MAX_ERROR = JointCriterion(
    "maxError",
    joint_error,
    below=0.25,
    description="95% margin of error for all means and 5% and 95% quantiles at once, in sd",
    costly=True,
    forecast=lambda stats, most: stats.draws * (joint_error(stats).max() / most) ** 2,
)
