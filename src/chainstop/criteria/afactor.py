"""``minAfactor``: the run's length in autocorrelation times (Fulton et al. 2018)."""

import numpy as np

from chainstop.arrays import Floats
from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.usual import USUAL_AFACTOR


def eventual_tau(stats: Stats) -> Floats:
    """τ, corrected for the low bias of a short run. The factor is fitted to AR(1) chains."""
    tau = stats.tau
    return tau / np.maximum(1 - 6 * tau / stats.tau_draws, 0.3)


MIN_AFACTOR = Criterion(
    "minAfactor",
    lambda stats: stats.tau_draws / stats.tau,
    above=USUAL_AFACTOR,
    inclusive=True,
    description="smallest N/τ: the run's length in autocorrelation times",
    forecast=lambda stats, least: least * eventual_tau(stats).max() * stats.draws / stats.tau_draws,
)
