"""The criteria on the autocorrelation time τ: its share of the run, its change and its growth.

``minAfactor`` and ``maxArchange`` are RadVel's (Fulton et al. 2018).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import is_number
from chainstop.estimates.stats import Stats
from chainstop.stats.arrays import Floats
from chainstop.stats.usual import USUAL_AFACTOR

_OPTIONS = ("tau_floor", "threshold")
#: The run must be this many of τ's windows long, so that its first half holds two.
_LEAST_WINDOWS = 4


def eventual_tau(stats: Stats) -> Floats:
    """τ, corrected for the low bias of a short run. The factor is fitted to AR(1) chains."""
    tau = stats.tau
    return tau / np.maximum(1 - 6 * tau / stats.tau_draws, 0.3)


MIN_AFACTOR = Criterion(
    "minAfactor",
    lambda stats: stats.tau_draws / stats.tau,
    above=USUAL_AFACTOR,
    inclusive=True,
    description="smallest N/τ: the run's length in autocorrelation times",
    forecast=lambda stats, least: least * eventual_tau(stats).max() * stats.draws / stats.tau_draws,
)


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


def tau_growth(stats: Stats) -> Floats:
    """τ less τ on the first half, in standard errors of τ (Sokal 1997).

    The first half is part of the whole, so the difference has about the variance of τ itself.
    """
    tau, window = stats.tau, stats.tau_window
    error = tau * np.sqrt(2 * (2 * window + 1) / (stats.chains * stats.draws))
    growth = (tau - stats.earlier(stats.draws // 2).tau) / error
    # In a shorter run the error is as large as τ, and even a random walk would pass.
    return np.where(stats.tau_draws >= _LEAST_WINDOWS * window, growth, np.nan)


def _forecast(stats: Stats, most: float) -> float:
    """In a healthy run the growth is the short-run bias of τ, which falls as 1/√N in errors."""
    measurable = _LEAST_WINDOWS * stats.tau_window.max() * stats.draws / stats.tau_draws
    growth = np.fmax.reduce(tau_growth(stats), initial=0)
    return float(max(measurable, stats.draws * (growth / most) ** 2))


MAX_TAU_GROWTH = Criterion(
    "maxTauGrowth",
    tau_growth,
    # The largest of 10,000 standard normals is about 4, so large healthy models can still stop.
    below=4,
    default=False,
    description="largest rise of τ since half-way, in standard errors",
    costly=True,
    forecast=_forecast,
)
