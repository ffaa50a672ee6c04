"""R-hat and ESS on ranks (Vehtari et al. 2021), and nested R-hat (Margossian et al. 2024)."""

from dataclasses import replace

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.errors import InputError
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats
from chainstop.stats.rank import TAIL_ERROR, rhat_nested
from chainstop.stats.usual import USUAL_ESS, USUAL_RHAT


def _rhat(stats: Stats, most: float) -> float:
    """The share of the variance that lies between chains falls as 1/N."""
    return float(stats.draws * (1 - stats.rhat.max() ** -2) / (1 - most**-2))


def tail_error(stats: Stats) -> Floats:
    """The standard error, in sd, that the 5% or 95% quantile would have in a normal posterior."""
    return TAIL_ERROR / np.sqrt(stats.ess_tail)


MAX_RHAT = Criterion(
    "maxRhat",
    lambda stats: stats.rhat,
    below=USUAL_RHAT,
    description="largest rank-normalised split R-hat: whether chains, or their halves, differ",
    costly=True,
    separable=True,
    forecast=_rhat,
)
MIN_BULK_ESS = Criterion(
    "minBulkESS",
    lambda stats: stats.ess_bulk,
    above=USUAL_ESS,
    inclusive=True,
    description="smallest effective sample size for the centre of the posterior",
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_bulk.min(),
)
MIN_TAIL_ESS = Criterion(
    "minTailESS",
    lambda stats: stats.ess_tail,
    above=USUAL_ESS,
    inclusive=True,
    description="smallest effective sample size for the 5% and 95% quantiles",
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / stats.ess_tail.min(),
)
MAX_TAIL_ERROR = Criterion(
    "maxTailError",
    tail_error,
    below=0.075,
    description="largest standard error of a 5% or 95% quantile, in sd",
    costly=True,
    separable=True,
    forecast=lambda stats, most: stats.draws * (tail_error(stats).max() / most) ** 2,
)
#: The default rule's form, which takes each tail's shape from the draws. Presets keep the other.
MEASURED_TAIL_ERROR = replace(
    MAX_TAIL_ERROR,
    measure=lambda stats: stats.quantile_error.max(axis=0),
    below=0.125,
    forecast=lambda stats, most: stats.draws * (stats.quantile_error.max() / most) ** 2,
)


def nested_rhat(stats: Stats) -> Floats:
    if stats.ensemble is None or len(set(stats.ensemble.tolist())) < 2:
        raise InputError(
            "it compares ensembles, and this run has "
            f"{'none' if stats.ensemble is None else 'only one'}. Give run_emcee several samplers, "
            "or group the chains with an 'ensemble' coordinate or Monitor(ensemble=...)."
        )
    return rhat_nested(stats.values, stats.ensemble)


MAX_NESTED_RHAT = Criterion(
    "maxNestedRhat",
    nested_rhat,
    below=1.01,
    default=False,
    description="largest nested R-hat, with ensembles as superchains",
    costly=True,
    separable=True,
    forecast=lambda stats, most: stats.draws * (nested_rhat(stats).max() ** 2 - 1) / (most**2 - 1),
)
