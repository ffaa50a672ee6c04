"""``maxNestedRhat``: whether groups of short chains agree (Margossian et al. 2024)."""

from chainstop.criteria.criterion import Criterion
from chainstop.errors import InputError
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats
from chainstop.stats.rank import rhat_nested


def nested_rhat(stats: Stats) -> Floats:
    if stats.ensemble is None or len(set(stats.ensemble.tolist())) < 2:
        found = "none" if stats.ensemble is None else "only one"
        raise InputError(
            f"it compares ensembles, and this run has {found}. Give run_emcee several samplers, "
            "or group the chains with an 'ensemble' coordinate or Monitor(ensemble=...)."
        )
    return rhat_nested(stats.values, stats.ensemble)


def _forecast(stats: Stats, most: float) -> float:
    return stats.draws * (nested_rhat(stats).max() ** 2 - 1) / (most**2 - 1)


MAX_NESTED_RHAT = Criterion(
    "maxNestedRhat",
    nested_rhat,
    below=1.01,
    nonnegative=True,
    default=False,
    costly=True,
    separable=True,
    short_chains=True,
    forecast=_forecast,
    description="largest nested R-hat, with ensembles as superchains",
    meaning="ensembles differ",
    shortfall="the ensembles do not yet agree on {who} (nested R-hat {value})",
    rank=50,
)
