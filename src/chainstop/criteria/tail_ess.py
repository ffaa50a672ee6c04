"""``minTailESS``: the effective sample size for the tails (Vehtari et al. 2021)."""

from chainstop.criteria.criterion import Criterion
from chainstop.stats.usual import USUAL_ESS

MIN_TAIL_ESS = Criterion(
    "minTailESS",
    lambda stats: stats.ess_tail,
    above=USUAL_ESS,
    inclusive=True,
    nonnegative=True,
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_tail.min(),
    description="smallest effective sample size for the 5% and 95% quantiles",
    meaning="effective draws, tails",
    shortfall=(
        "the 5% and 95% quantiles of {who} are not yet precise enough "
        "(tail ESS {whole}, of {limit} needed)"
    ),
    rank=100,
    statistic="ess_tail",
)
