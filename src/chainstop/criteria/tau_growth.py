"""``maxTauGrowth``: whether τ is still climbing as the run grows."""

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats

#: The run must be this many of τ's windows long, so that its first half holds two.
_LEAST_WINDOWS = 4


def tau_growth(stats: Stats) -> Floats:
    """τ less τ on the first half, in standard errors of τ (Sokal 1997).

    The first half is part of the whole, so the difference has about the variance of τ itself.
    """
    window = stats.tau_window
    error = stats.tau * np.sqrt(2 * (2 * window + 1) / (stats.chains * stats.draws))
    growth = (stats.tau - stats.earlier(stats.draws // 2).tau) / error
    # In a shorter run the error is as large as τ, and even a random walk would pass.
    return np.where(stats.tau_draws >= _LEAST_WINDOWS * window, growth, np.nan)


def _forecast(stats: Stats, most: float) -> float:
    """In a healthy run the growth is the short-run bias of τ, which falls as 1/√N in errors."""
    measurable = _LEAST_WINDOWS * stats.tau_window.max() * stats.draws / stats.tau_draws
    growth = np.fmax.reduce(tau_growth(stats), initial=0)
    return float(max(measurable, stats.draws * (growth / most) ** 2))


MAX_TAU_GROWTH = Criterion(
    "maxTauGrowth",
    tau_growth,
    # The largest of 10,000 standard normals is about 4, so large healthy models can still stop.
    below=4,
    nonnegative=True,
    default=False,
    costly=True,
    forecast=_forecast,
    description="largest rise of τ since half-way, in standard errors",
    meaning="autocorr time's growth",
    shortfall="the autocorrelation time of {who} has not settled",
    rank=160,
    statistic="tau",
)
