"""``maxArchange``: how far τ has moved since the previous check (Fulton et al. 2018)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.arguments import is_number
from chainstop.arrays import Floats
from chainstop.criteria.criterion import Criterion
from chainstop.errors import SettingError, suggest
from chainstop.estimates.stats import Stats

_OPTIONS = ("tau_floor", "threshold")


def _archange(tau_floor: float = 1, threshold: float = 0.03) -> Criterion:
    """|τ − τ_previous| / τ_previous, times (τ / `tau_floor`)² where both are under the floor.

    τ's window moves by whole lags, so a short τ jumps by a large share of itself in a healthy run.
    The larger of the two sets the discount, so a leap from 2 to 5 still fails.
    """

    def change(stats: Stats) -> Floats:
        now, before = stats.tau, stats.previous_tau
        if tau_floor > 1 and stats.draws > stats.every:
            # A rare indicator has no τ until its first event, and a large model always has one.
            before = np.where(np.isnan(before), 1, before)
        discount = np.minimum(np.maximum(now, before) / tau_floor, 1) ** 2
        return abs(now - before) / before * discount

    def forecast(stats: Stats, most: float) -> float:
        """A fixed number of new draws moves τ by an amount that falls as 1/N."""
        lengths = range(stats.draws, stats.every, -stats.every)[:4]
        sizes = [n * np.nanmax(change(stats.earlier(n)), initial=0) for n in lengths]
        return float(np.mean(sizes)) / most if sizes else 2.0 * stats.every

    floored = f", discounted under τ = {tau_floor:g}" if tau_floor > 1 else ""
    return Criterion(
        "maxArchange",
        change,
        below=threshold,
        description=f"largest relative change of τ since the previous check{floored}",
        forecast=forecast,
        configure=_configured,
    )


def _configured(options: Mapping[str, Any]) -> Criterion:
    for name, value in options.items():
        if name not in _OPTIONS:
            raise SettingError(
                f"maxArchange's options are tau_floor and threshold, not {name!r}."
                f"{suggest(str(name), _OPTIONS)}"
            )
        if not is_number(value) or value <= 0:
            raise SettingError(f"maxArchange's {name} must be a positive number, not {value!r}.")
    return _archange(**options)


MAX_ARCHANGE = _archange()
