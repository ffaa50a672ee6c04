"""Heidelberger and Welch's (1983) tests of stationarity and of the mean's precision."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import chainstop
from chainstop_coda._series import Floats, as_series, corrected, require_fractions, spectrum0

#: Above this statistic the series for its distribution loses its digits to cancellation.
_TAIL = 4


@dataclass(frozen=True)
class HeidelbergerWelch:
    """The columns of ``heidel.diag``, each as ``(chain, ...)``.

    Attributes:
        stationary: Whether the chain passed, after dropping up to 40% of it in steps of 10%.
        burn: The draws dropped, which is coda's ``start`` less one. NaN if it never passed, as
            are `mean` and `halfwidth`.
        pvalue: Of the last test made.
        precise: Whether `halfwidth` is at most ``eps`` times the size of `mean`.
        halfwidth: Of the 95% interval for the mean of the draws that remain.
    """

    stationary: Any
    burn: Any
    pvalue: Any
    precise: Any
    mean: Any
    halfwidth: Any


def heidelberger_welch(x: ArrayLike, eps: float = 0.1, pvalue: float = 0.05) -> HeidelbergerWelch:
    """Test each chain of ``(chain, draw, ...)``, as coda's ``heidel.diag`` does."""
    require_fractions(eps=eps, pvalue=pvalue)
    series, shape = as_series(x)
    n, count = series.shape
    # Dropping the start must not hide a NaN there.
    density = np.where(np.isfinite(series).all(axis=0), _late_density(series), np.nan)
    burn, p, mean, halfwidth = np.full((4, count), np.nan)
    for tenths in range(5):
        pending = np.flatnonzero(np.isnan(burn))
        if not len(pending) or (tenths and 1 + tenths * n / 10 > n / 2):
            break
        cut = math.ceil(tenths * n / 10)
        p[pending] = _stationarity(series[cut:, pending], density[pending])
        passed = pending[p[pending] > pvalue]
        if len(passed):
            kept = series[cut:, passed]
            burn[passed], mean[passed] = cut, kept.mean(axis=0)
            halfwidth[passed] = 1.96 * np.sqrt(spectrum0(kept) / len(kept))
    columns = (~np.isnan(burn), burn, p, halfwidth <= eps * abs(mean), mean, halfwidth)
    return HeidelbergerWelch(*(column.reshape(shape)[()] for column in columns))


def _late_density(series: Floats) -> Floats:
    """From the second half alone, where a transient cannot inflate it."""
    return spectrum0(series[math.ceil(len(series) / 2) - 1 :])


def _stationarity(series: Floats, density: Floats) -> Floats:
    """The p-value of each column. Its centred running sum is a Brownian bridge if stationary."""
    with np.errstate(all="ignore"):
        bridge = np.cumsum(series - series.mean(axis=0), axis=0)
        statistic = np.einsum("ds,ds->s", bridge, bridge) / (len(series) ** 2 * density)
        return _cramer_von_mises_tail(statistic)


def _cramer_von_mises_tail(w: Floats) -> Floats:
    """The chance that the integral of a squared Brownian bridge exceeds `w`.

    This is Anderson and Darling's (1952) series, and its leading exponential far out. coda sums
    four terms everywhere, so its p-value climbs again for large `w` and passes gross transients.
    """
    from scipy.special import binom, kv

    k = np.arange(12)[:, None]
    u = (4 * k + 1) ** 2 / (16 * w)
    terms = binom(2 * k, k) / 4.0**k * np.sqrt(4 * k + 1) * np.exp(-u) * kv(0.25, u)
    near = 1 - terms.sum(axis=0) / (np.pi * np.sqrt(w))
    far = 2 * np.exp(-(np.pi**2) * w / 2) / np.sqrt(np.pi**3 * w)
    return np.where(w > _TAIL, far, near)


def _corrected_p(stats: chainstop.Stats) -> Floats:
    """Nothing is dropped here: a stop promises that all the kept draws are stationary."""
    series, shape = as_series(stats.values)
    return corrected(_stationarity(series, _late_density(series))).reshape(shape).min(axis=0)


MIN_HEIDELBERGER_WELCH = chainstop.Criterion(
    "minHeidelbergerWelch",
    _corrected_p,
    above=0.05,
    default=False,
    description="smallest p-value of stationarity, corrected for the number of chains and scalars",
    costly=True,
)
