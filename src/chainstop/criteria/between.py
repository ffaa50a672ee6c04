"""``maxGR`` and ``minTz``: whether the chains' means agree (Ford 2006, as RadVel uses it)."""

import math
from collections.abc import Callable

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.criteria.tau import eventual_tau
from chainstop.estimates.stats import Stats
from chainstop.stats.between import PARTS

#: A run gets many tries at a noisy criterion, so it passes once each try has about this chance.
_CHANCE = 0.25


def _gelman_rubin(stats: Stats, most: float) -> float:
    size = stats.chains / _groups(stats)
    return _until_means_agree(stats, lambda n: 1 + size * n * (most**2 - 1))


def _tz(stats: Stats, least: float) -> float:
    agree = _until_means_agree(stats, lambda n: stats.chains * n / least)
    return max(agree, least / stats.chains)


MAX_GR = Criterion(
    "maxGR",
    lambda stats: stats.gelman_rubin,
    below=1.01,
    description="largest Gelman-Rubin statistic: how far apart the chains' means are",
    forecast=_gelman_rubin,
)
MIN_TZ = Criterion(
    "minTz",
    lambda stats: stats.tz,
    above=1000,
    description="smallest Tz: independent draws, judged by the spread of the chains' means",
    forecast=_tz,
)


def _groups(stats: Stats) -> int:
    ensembles = 0 if stats.ensemble is None else len(set(stats.ensemble.tolist()))
    return ensembles if ensembles > 1 else stats.chains if stats.chains > 1 else PARTS


def _until_means_agree(stats: Stats, limit: Callable[[float], float]) -> float:
    """The length at which B/V is likely to be under ``limit(length)`` for every scalar.

    B/V is τ·χ²/df. With few chains it is too noisy to extrapolate, so the forecast is from its
    distribution: a noncentral χ², since the present draws will be a part of the longer run.
    """
    from scipy.special import chndtr

    tau, freedom = eventual_tau(stats), _groups(stats) - 1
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

    low, high = 1.02 * stats.draws, 1.02 * stats.draws
    if likely(low):
        return 0.0
    for _ in range(40):
        low, high = high, 2 * high
        if likely(high):
            for _ in range(3):
                middle = math.sqrt(low * high)
                low, high = (low, middle) if likely(middle) else (middle, high)
            return high
    return math.nan
