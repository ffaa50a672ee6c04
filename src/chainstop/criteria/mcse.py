"""``maxMCSE``: the Monte Carlo standard error of a mean or a quantile, against a given limit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import is_number
from chainstop.estimates.stats import Stats
from chainstop.stats import mcse_mean
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.ess import mcse_quantile

#: In a dict of limits, this stands for every scalar, each measured in its own sd.
_EVERYTHING = "*"


@dataclass(frozen=True)
class _Limit:
    """The most error allowed in the mean of `name`, or in its `prob` quantile."""

    name: str
    prob: float | None
    most: float

    def columns(self, stats: Stats) -> Ints:
        if self.name == _EVERYTHING:
            return np.arange(len(stats.labels))
        labels = np.array([_unspaced(label) for label in stats.labels], dtype=object)
        found = np.flatnonzero((stats.variables == self.name) | (labels == _unspaced(self.name)))
        if not len(found):
            raise SettingError(
                f"{self.name!r} is not a variable or label that is being judged (it may be "
                f"constant, or left out by var_names)."
                f"{suggest(self.name, [*stats.variables, *stats.labels])}"
            )
        return found

    def error(self, stats: Stats, columns: Ints) -> Floats:
        if self.prob is not None:
            error = mcse_quantile(_values_of(stats, columns), self.prob)
        elif len(columns) < len(stats.labels):
            error = mcse_mean(_values_of(stats, columns))
        else:
            error = stats.mcse_mean
        if self.name == _EVERYTHING:
            return error / stats.sd
        return error


def _values_of(stats: Stats, columns: Ints) -> Floats:
    """The draws of some scalars, without a copy if they are all wanted."""
    if len(columns) == len(stats.labels):
        return stats.values
    return stats.values[..., columns]


def _unspaced(label: str) -> str:
    """So that ``beta[0,1]`` finds ``beta[0, 1]``."""
    return label.replace(", ", ",")


def _limits(setting: Mapping[str, Any]) -> list[_Limit]:
    example = "as in maxMCSE={'mu': 0.01} or maxMCSE={'mu': {'mean': 0.01, 0.975: 0.05}}"
    limits = []
    for name, asked in setting.items():
        if not isinstance(name, str):
            raise SettingError(f"maxMCSE's keys are names, not {name!r}, {example}.")
        by_statistic: Mapping[Any, Any] = {"mean": asked}
        if isinstance(asked, Mapping) and asked:
            by_statistic = asked
        for statistic, most in by_statistic.items():
            if not is_number(most) or most <= 0:
                raise SettingError(
                    f"maxMCSE for {name!r} must be a positive number, not {most!r}, {example}."
                )
            limits.append(_Limit(name, _probability(name, statistic), float(most)))
    if not limits:
        raise SettingError(f"maxMCSE was given no limits. Name at least one, {example}.")
    return limits


def _probability(name: str, statistic: Any) -> float | None:
    if statistic == "mean":
        return None
    # Text is taken too, since the keys of TOML and JSON cannot be numbers.
    with suppress(TypeError, ValueError):
        if 0 < float(statistic) < 1:
            return float(statistic)
    raise SettingError(
        f"maxMCSE for {name!r} takes 'mean' or a probability between 0 and 1, not {statistic!r}."
    )


def _with_limits(setting: Mapping[str, Any]) -> Criterion:
    limits = _limits(setting)
    # Limits that differ have no common scale, so each error is then a multiple of its own limit.
    sizes = {limit.most for limit in limits}
    threshold = sizes.pop() if len(sizes) == 1 else 1.0

    def measure(stats: Stats) -> Floats:
        worst = np.zeros(len(stats.labels))
        # Every name is looked up first, so that a wrong one is reported before any costly work.
        selected = [limit.columns(stats) for limit in limits]
        for limit, columns in zip(limits, selected, strict=True):
            scaled = limit.error(stats, columns) * (threshold / limit.most)
            worst[columns] = np.maximum(worst[columns], scaled)
        return worst

    return replace(
        MAX_MCSE,
        measure=measure,
        below=threshold,
        description="largest Monte Carlo standard error, against the limits given",
        forecast=lambda stats, most: stats.draws * (measure(stats).max() / most) ** 2,
    )


MAX_MCSE = Criterion(
    "maxMCSE",
    lambda stats: stats.mcse_mean / stats.sd,
    # An effective sample size of 400.
    below=0.05,
    nonnegative=True,
    default=False,
    costly=True,
    forecast=lambda stats, most: stats.draws / (stats.ess_mean.min() * most**2),
    configure=_with_limits,
    description="largest Monte Carlo standard error of a mean, in posterior sds",
    meaning="Monte Carlo error",
    shortfall="the error on {who} is still larger than you asked for",
    rank=30,
)
