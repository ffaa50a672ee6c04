"""The criteria that are on by default, registered as any plugin's are."""

from __future__ import annotations

from chainstop.criteria import forecasts
from chainstop.criteria.criterion import Criterion
from chainstop.hookspecs import hookimpl


@hookimpl
def chainstop_criteria() -> list[Criterion]:
    return [
        # The first four are RadVel's (Fulton et al. 2018), the last two of them after Ford (2006).
        Criterion(
            "minAfactor",
            lambda stats: stats.tau_draws / stats.tau,
            above=40,
            inclusive=True,
            description="smallest N/τ: the run's length in autocorrelation times",
            forecast=forecasts.afactor,
        ),
        Criterion(
            "maxArchange",
            lambda stats: abs(stats.tau - stats.previous_tau) / stats.previous_tau,
            below=0.03,
            description="largest relative change of τ since the previous check",
            forecast=forecasts.archange,
        ),
        Criterion(
            "maxGR",
            lambda stats: stats.gelman_rubin,
            below=1.01,
            description="largest Gelman-Rubin statistic",
            forecast=forecasts.gelman_rubin,
        ),
        Criterion(
            "minTz",
            lambda stats: stats.tz,
            above=1000,
            description="smallest Tz: independent draws, judged by the spread of the chains' means",
            forecast=forecasts.tz,
        ),
        # The rank statistics and their thresholds are from Vehtari et al. (2021).
        Criterion(
            "maxRhat",
            lambda stats: stats.rhat,
            below=1.01,
            description="largest rank-normalised split R-hat",
            costly=True,
            separable=True,
            forecast=forecasts.rhat,
        ),
        Criterion(
            "minBulkESS",
            lambda stats: stats.ess_bulk,
            above=400,
            inclusive=True,
            description="smallest bulk effective sample size",
            costly=True,
            separable=True,
            forecast=lambda stats, least: stats.draws * least / stats.ess_bulk.min(),
        ),
        Criterion(
            "minTailESS",
            lambda stats: stats.ess_tail,
            above=400,
            inclusive=True,
            description="smallest tail effective sample size",
            costly=True,
            separable=True,
            forecast=lambda stats, least: stats.draws * least / stats.ess_tail.min(),
        ),
    ]
