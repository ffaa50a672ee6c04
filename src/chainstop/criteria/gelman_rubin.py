"""``maxGR``: whether the chains' means agree (Ford 2006, as RadVel uses it)."""

import math
from collections.abc import Callable

import numpy as np

from chainstop.criteria.afactor import eventual_tau
from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.between import PARTS

#: A run gets many tries at a noisy criterion, so it passes once each try has about this chance.
_CHANCE = 0.25


def _forecast(stats: Stats, most: float) -> float:
    size = stats.chains / _groups(stats)
    return until_means_agree(stats, lambda n: 1 + size * n * (most**2 - 1))


MAX_GR = Criterion(
    "maxGR",
    lambda stats: stats.gelman_rubin,
    below=1.01,
    nonnegative=True,
    separable=True,
    forecast=_forecast,
    description="largest Gelman-Rubin statistic: how far apart the chains' means are",
    meaning="gap in chains' means",
    shortfall="{chains} do not yet agree on {who}",
    rank=130,
)


def _groups(stats: Stats) -> int:
    """How many ensembles, chains or parts of a single chain are compared."""
    if stats.ensemble is not None and len(set(stats.ensemble.tolist())) > 1:
        return len(set(stats.ensemble.tolist()))
    if stats.chains > 1:
        return stats.chains
    return PARTS


def until_means_agree(stats: Stats, limit: Callable[[float], float]) -> float:
    """The length at which B/V is likely to be under ``limit(length)`` for every scalar.

    B/V is τ·χ²/df. With few chains it is too noisy to extrapolate, so the forecast is from its
    distribution: a noncentral χ², since the present draws will be a part of the longer run.
    """
    from scipy.special import chndtr

    tau = eventual_tau(stats)
    freedom = _groups(stats) - 1
    now = freedom * stats.chains * stats.draws / (stats.tz * tau)
    if not np.isfinite(now).all():
        return math.nan
    # A sample spread over the ranking stands in for a very large model.
    stride = max(1, len(tau) // 100)
    order = np.argsort(-tau)
    chosen = np.concatenate([order[:50], order[50::stride]])
    weights = np.where(np.arange(len(chosen)) < 50, 1, stride)

    def likely(length: float) -> bool:
        shared = stats.draws / length
        bound = freedom * limit(length) / tau[chosen] / (1 - shared)
        chances = chndtr(bound, freedom, np.minimum(now[chosen] * shared / (1 - shared), 1e6))
        return bool(weights @ np.log(chances) >= math.log(_CHANCE))

    high = 1.02 * stats.draws
    if likely(high):
        return 0.0
    for _ in range(40):
        low, high = high, 2 * high
        if likely(high):
            break
    else:
        return math.nan
    for _ in range(3):
        middle = math.sqrt(low * high)
        if likely(middle):
            high = middle
        else:
            low = middle
    return high
