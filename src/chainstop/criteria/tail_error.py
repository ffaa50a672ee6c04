"""``maxTailError``: the standard error of the 5% and 95% quantiles, in posterior sd."""

from dataclasses import replace

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats
from chainstop.stats.rank import TAIL_ERROR


def tail_error(stats: Stats) -> Floats:
    """The standard error, in sd, that the 5% or 95% quantile would have in a normal posterior."""
    return TAIL_ERROR / np.sqrt(stats.ess_tail)


MAX_TAIL_ERROR = Criterion(
    "maxTailError",
    tail_error,
    below=0.075,
    nonnegative=True,
    costly=True,
    separable=True,
    forecast=lambda stats, most: stats.draws * (tail_error(stats).max() / most) ** 2,
    description="largest standard error of a 5% or 95% quantile, in sd",
    meaning="5%, 95% error, in sd",
    shortfall=(
        "the 5% and 95% quantiles of {who} are not yet precise enough "
        "(error {value} sd, against a limit of {limit})"
    ),
    rank=120,
)

#: The default rule's form, which takes each tail's shape from the draws. Presets keep the other.
MEASURED_TAIL_ERROR = replace(
    MAX_TAIL_ERROR,
    measure=lambda stats: stats.quantile_error.max(axis=0),
    forecast=lambda stats, most: stats.draws * (stats.quantile_error.max() / most) ** 2,
)
