"""``maxNestedRhat``: whether independent ensembles agree (Margossian et al. 2024)."""

from __future__ import annotations

from chainstop.arrays import Floats
from chainstop.criteria.criterion import Criterion
from chainstop.errors import InputError
from chainstop.estimates.stats import Stats
from chainstop.stats.nested import rhat_nested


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
