"""``minTz``: independent draws, by the spread of the chains' means (Ford 2006, as in RadVel)."""

from chainstop.criteria.criterion import Criterion
from chainstop.criteria.gelman_rubin import until_means_agree
from chainstop.estimates.stats import Stats


def _forecast(stats: Stats, least: float) -> float:
    agree = until_means_agree(stats, lambda n: stats.chains * n / least)
    return max(agree, least / stats.chains)


MIN_TZ = Criterion(
    "minTz",
    lambda stats: stats.tz,
    above=1000,
    nonnegative=True,
    separable=True,
    forecast=_forecast,
    description="smallest Tz: independent draws, judged by the spread of the chains' means",
    meaning="independent draws",
    shortfall="{chains} do not yet agree on {who}",
    rank=140,
)
