"""``minBulkESS``: the effective sample size for the centre (Vehtari et al. 2021)."""

from chainstop.criteria.criterion import Criterion
from chainstop.stats.usual import USUAL_ESS

MIN_BULK_ESS = Criterion(
    "minBulkESS",
    lambda stats: stats.ess_bulk,
    above=USUAL_ESS,
    inclusive=True,
    nonnegative=True,
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_bulk.min(),
    description="smallest effective sample size for the centre of the posterior",
    meaning="effective draws, bulk",
    shortfall="there are too few effective draws of {who} (ESS {whole}, of {limit} needed)",
    rank=60,
    statistic="ess_bulk",
)
