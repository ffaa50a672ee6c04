"""The criteria that are on by default, registered as any plugin's are."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Floats
from chainstop.criteria import forecasts
from chainstop.criteria.archange import archange
from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats
from chainstop.hookspecs import hookimpl

_DRIFT = 2.5
#: A floor on a trend's standard error, in sd, so that a long run never fails for a slight one.
_SLIGHT = 0.06
#: The standard error of a normal's 5% quantile from one draw: √(p(1 - p)) over the density there.
_TAIL_ERROR = 2.1132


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
        archange(),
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
        Criterion(
            "maxTailError",
            tail_error,
            below=0.075,
            description="largest standard error of a 5% or 95% quantile, in sd of a normal",
            costly=True,
            separable=True,
            forecast=lambda stats, most: stats.draws * (tail_error(stats).max() / most) ** 2,
        ),
        Criterion(
            "maxDrift",
            drift,
            below=_DRIFT,
            description="largest trend common to all chains, in standard errors",
            costly=True,
            forecast=lambda stats, _: stats.draws,
        ),
    ]


def tail_error(stats: Stats) -> Floats:
    """At the usual tail ESS of 400, one run in thirty has a quantile off by a quarter of an sd."""
    return _TAIL_ERROR / np.sqrt(stats.ess_tail)


def drift(stats: Stats) -> Floats:
    """Each scalar's trend as a z-score, discounted for the number of scalars.

    Chains that drift together agree with each other, so comparing them cannot show it. The rise of
    a fitted line has variance 12·τ·sd²/(m·n). Chance adds about 2·ln p to the largest of p squared
    z-scores, and they are scaled to allow for it, so one threshold serves models of any size.
    """
    error = np.maximum(np.sqrt(12 * stats.tau / (stats.chains * stats.draws)), _SLIGHT)
    return abs(stats.trend) / (stats.sd * error * np.sqrt(1 + 2 * np.log(len(error)) / _DRIFT**2))
