"""``minAfactor``: the run's length in autocorrelation times (RadVel; Fulton et al. 2018)."""

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats
from chainstop.stats.usual import USUAL_AFACTOR


def eventual_tau(stats: Stats) -> Floats:
    """τ, corrected for the low bias of a short run. The factor is fitted to AR(1) chains."""
    tau = stats.tau
    return tau / np.maximum(1 - 6 * tau / stats.tau_draws, 0.3)


def _forecast(stats: Stats, least: float) -> float:
    return least * eventual_tau(stats).max() * stats.draws / stats.tau_draws


MIN_AFACTOR = Criterion(
    "minAfactor",
    lambda stats: stats.tau_draws / stats.tau,
    above=USUAL_AFACTOR,
    inclusive=True,
    nonnegative=True,
    separable=True,
    forecast=_forecast,
    description="smallest N/τ: the run's length in autocorrelation times",
    meaning="length / autocorr time",
    shortfall=(
        "the run is too short for {who} ({value} of the {limit} autocorrelation times needed)"
    ),
    rank=70,
    statistic="n_over_tau",
)
