"""``maxDrift``: a trend that all chains share."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Floats
from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats

_DRIFT = 2.5
#: A floor on a trend's standard error, in sd, so that a long run never fails for a slight one.
_SLIGHT = 0.06


def drift(stats: Stats) -> Floats:
    """Each scalar's trend as a z-score, discounted for the number of scalars.

    Chains that drift together agree with each other, so comparing them cannot show it. The rise of
    a fitted line has variance 12·τ·sd²/(m·n). Chance adds about 2·ln p to the largest of p squared
    z-scores, and they are scaled to allow for it, so one threshold serves models of any size.
    """
    error = np.maximum(np.sqrt(12 * stats.tau / (stats.chains * stats.draws)), _SLIGHT)
    return abs(stats.trend) / (stats.sd * error * np.sqrt(1 + 2 * np.log(len(error)) / _DRIFT**2))


MAX_DRIFT = Criterion(
    "maxDrift",
    drift,
    below=_DRIFT,
    description="largest trend common to all chains, in standard errors",
    costly=True,
    forecast=lambda stats, _: stats.draws,
)
