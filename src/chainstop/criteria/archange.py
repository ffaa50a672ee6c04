"""``maxArchange``: the change of τ from one check to the next (RadVel; Fulton et al. 2018)."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import is_number
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats

_OPTIONS = ("tau_floor", "threshold")


@cache  # so that the same options give an equal criterion
def archange(tau_floor: float, threshold: float, /) -> Criterion:
    """|τ − τ_previous| / τ_previous, times (τ / `tau_floor`)² where both are under the floor.

    τ's window moves by whole lags, so a short τ jumps by a large share of itself in a healthy run.
    The larger of the two sets the discount, so a leap from 2 to 5 still fails.
    """

    def change(stats: Stats) -> Floats:
        now = stats.tau
        before = stats.previous_tau
        if tau_floor > 1 and stats.draws > stats.every:
            # A rare indicator has no τ until its first event, and a large model always has one.
            before = np.where(np.isnan(before), 1, before)
        discount = np.minimum(np.maximum(now, before) / tau_floor, 1) ** 2
        return abs(now - before) / before * discount

    def forecast(stats: Stats, most: float) -> float:
        """A fixed number of new draws moves τ by an amount that falls as 1/N."""
        lengths = range(stats.draws, stats.every, -stats.every)[:4]
        if not lengths:
            return 2.0 * stats.every
        sizes = [n * np.nanmax(change(stats.earlier(n)), initial=0) for n in lengths]
        return float(np.mean(sizes)) / most

    def configure(options: Mapping[str, Any]) -> Criterion:
        """An option that is not given keeps its present value."""
        _validate(options)
        return archange(options.get("tau_floor", tau_floor), options.get("threshold", threshold))

    description = "largest relative change of τ since the previous check"
    if tau_floor > 1:
        description += f", discounted under τ = {tau_floor:g}"
    return Criterion(
        "maxArchange",
        change,
        below=threshold,
        nonnegative=True,
        forecast=forecast,
        configure=configure,
        description=description,
        meaning="autocorr time's change",
        shortfall="the autocorrelation time of {who} has not settled",
        rank=150,
        statistic="tau",
    )


def _validate(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name not in _OPTIONS:
            raise SettingError(
                f"maxArchange's options are tau_floor and threshold, not {name!r}."
                f"{suggest(str(name), _OPTIONS)}"
            )
        if not is_number(value) or value <= 0:
            raise SettingError(f"maxArchange's {name} must be a positive number, not {value!r}.")


MAX_ARCHANGE = archange(1, 0.03)
