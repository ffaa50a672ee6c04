"""``maxError`` and ``maxMCSE``: how far from the truth a mean or a quantile may be."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion, JointCriterion
from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import is_number
from chainstop.estimates.stats import Stats
from chainstop.stats import mcse_mean
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.ess import mcse_quantile

#: In a dict of limits, this stands for every scalar, each measured in its own sd.
_EVERYTHING = "*"
#: The chance that every estimate is within the margin of error.
CONFIDENCE = 0.95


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
        whole = len(columns) == len(stats.labels)
        if self.prob is None:
            error = stats.mcse_mean if whole else mcse_mean(stats.values[..., columns])
        else:
            error = mcse_quantile(stats.values if whole else stats.values[..., columns], self.prob)
        return error / stats.sd if self.name == _EVERYTHING else error


def _unspaced(label: str) -> str:
    """So that ``beta[0,1]`` finds ``beta[0, 1]``."""
    return label.replace(", ", ",")


def _limits(setting: Mapping[str, Any]) -> list[_Limit]:
    example = "as in maxMCSE={'mu': 0.01} or maxMCSE={'mu': {'mean': 0.01, 0.975: 0.05}}"
    limits = []
    for name, asked in setting.items():
        if not isinstance(name, str):
            raise SettingError(f"maxMCSE's keys are names, not {name!r}, {example}.")
        by_statistic = asked if isinstance(asked, Mapping) and asked else {"mean": asked}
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
        for limit, columns in [(limit, limit.columns(stats)) for limit in limits]:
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
    default=False,
    description="largest Monte Carlo standard error of a mean, in posterior sds",
    costly=True,
    forecast=lambda stats, most: stats.draws / (stats.ess_mean.min() * most**2),
    configure=_with_limits,
)


def margin_of_error(errors: Floats) -> float:
    """The distance from the truth that estimates with these standard errors are all within.

    It is the d at which their chances of missing, 2Φ(−d/error), add up to 1 − `CONFIDENCE`. The sum
    bounds the chance that any misses, however they are correlated (Boole's inequality).
    """
    from scipy.special import ndtr, ndtri

    largest, allowed = errors.max(), (1 - CONFIDENCE) / 2
    if not math.isfinite(largest):
        return math.nan
    low, high = -largest * ndtri([allowed, allowed / errors.size])
    positive = errors[errors > 0]
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if ndtr(-middle / positive).sum() > allowed else (low, middle)
    return float(high)


def joint_error(stats: Stats) -> Floats:
    """The margin of error, in posterior sd, shared among the scalars by their standard errors."""
    of_mean = stats.ess_mean**-0.5
    # Very heavy tails leave a mean with no standard error. The report says so instead.
    errors = np.vstack([stats.quantile_error, np.where(stats.heavy_tails > 0, 0, of_mean)])
    worst = errors.max(axis=0)
    margin = margin_of_error(errors)
    return worst / worst.max() * margin if math.isfinite(margin) else worst


MAX_ERROR = JointCriterion(
    "maxError",
    joint_error,
    below=0.25,
    description="95% margin of error for all means and 5% and 95% quantiles at once, in sd",
    costly=True,
    forecast=lambda stats, most: stats.draws * (joint_error(stats).max() / most) ** 2,
)
