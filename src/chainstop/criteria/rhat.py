"""``maxRhat``: the rank-normalised split R-hat (Vehtari et al. 2021)."""

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.usual import USUAL_RHAT


def _forecast(stats: Stats, most: float) -> float:
    """The share of the variance that lies between chains falls as 1/N."""
    return float(stats.draws * (1 - stats.rhat.max() ** -2) / (1 - most**-2))


MAX_RHAT = Criterion(
    "maxRhat",
    lambda stats: stats.rhat,
    below=USUAL_RHAT,
    nonnegative=True,
    costly=True,
    separable=True,
    forecast=_forecast,
    description="largest rank-normalised split R-hat: whether chains, or their halves, differ",
    meaning="chains differ (R-hat)",
    shortfall="{chains} do not yet agree on {who} (R-hat {value})",
    rank=40,
)
