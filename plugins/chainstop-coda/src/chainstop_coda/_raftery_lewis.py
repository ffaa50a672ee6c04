"""Raftery and Lewis's (1992) run length for estimating a quantile."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import chainstop
from chainstop_coda._series import Floats, as_series, require_fractions, require_options

_DEFAULTS = {"q": 0.025, "r": 0.005, "s": 0.95}
_CONVERGE_EPS = 0.001


@dataclass(frozen=True)
class RafteryLewis:
    """The columns of ``raftery.diag``. The arrays are ``(chain, ...)``.

    Attributes:
        burn: M, the draws to drop. NaN, like the other arrays, where a chain does not cross its
            quantile both ways.
        total: N, the draws needed, `burn` included.
        independent: Nmin, the draws needed if they were independent.
        dependence: I, which is `total` over `independent`. coda rounds it to three figures.
    """

    burn: Any
    total: Any
    independent: int
    dependence: Any


def raftery_lewis(
    x: ArrayLike,
    q: float = _DEFAULTS["q"],
    r: float = _DEFAULTS["r"],
    s: float = _DEFAULTS["s"],
    converge_eps: float = _CONVERGE_EPS,
) -> RafteryLewis:
    """The draws that each chain of ``(chain, draw, ...)`` needs, as in ``raftery.diag``.

    With that many, the probability below the estimated `q` quantile is within `r` of `q`, with
    probability `s`.
    """
    require_fractions(q=q, r=r, s=s, converge_eps=converge_eps)
    series, shape = as_series(x)
    least = _if_independent(q, r, s)
    if len(series) < least:
        raise chainstop.ChainstopError(
            f"Raftery-Lewis needs at least {least:,} draws a chain for q={q}, r={r} and s={s}, "
            f"but there are {len(series):,}. Sample more, or raise r."
        )
    with np.errstate(invalid="ignore"):
        below = (series <= np.quantile(series, q, axis=0)) & np.isfinite(series).all(axis=0)
    burn, kept = _run_lengths(below, r, s, converge_eps).reshape(2, *shape)
    return RafteryLewis(burn, burn + kept, least, (burn + kept) / least)


def _draws_per_variance(r: float, s: float) -> float:
    return (NormalDist().inv_cdf((1 + s) / 2) / r) ** 2


def _if_independent(q: float, r: float, s: float) -> int:
    return math.ceil(q * (1 - q) * _draws_per_variance(r, s))


def _run_lengths(below: NDArray[np.bool_], r: float, s: float, eps: float) -> Floats:
    """The draws to drop and to keep, as two rows, for each column of indicators."""
    with np.errstate(all="ignore"):
        thin, up, down = np.transpose([_two_state_chain(column) for column in below.T])
        both = np.where(up * down > 0, up + down, np.nan)
        burn = np.log(eps * both / np.maximum(up, down)) / np.log(abs(1 - both))
        kept = (2 - both) * up * down / both**3 * _draws_per_variance(r, s)
    return np.ceil([burn, kept]) * thin


def _two_state_chain(indicator: NDArray[np.bool_]) -> tuple[float, float, float]:
    """The least thinning at which BIC prefers a first-order chain, and its two rates of change."""
    states = indicator.astype(np.uint8)
    for thin in range(1, len(states) // 4 + 1):
        z = states[::thin]
        triples = np.bincount(4 * z[:-2] + 2 * z[1:-1] + z[2:], minlength=8).reshape(2, 2, 2)
        into, out_of = triples.sum(axis=2, keepdims=True), triples.sum(axis=0, keepdims=True)
        expected = into * out_of / into.sum(axis=0)
        seen = triples > 0
        deviance = 2 * np.sum(triples[seen] * np.log(triples[seen] / expected[seen]))
        if deviance < 2 * math.log(len(z) - 2):
            pairs = np.bincount(2 * z[:-1] + z[1:], minlength=4).reshape(2, 2)
            return thin, pairs[0, 1] / pairs[0].sum(), pairs[1, 0] / pairs[1].sum()
    return math.nan, math.nan, math.nan


def _criterion(options: Mapping[str, Any]) -> chainstop.Criterion:
    require_options("minRafteryLewis", options, _DEFAULTS)
    q, r, s = ({**_DEFAULTS, **options}[name] for name in "qrs")

    def share_done(stats: chainstop.Stats) -> Floats:
        """All the chains' draws after M, over the N - M that they ask for on average."""
        series, shape = as_series(stats.values)
        quantile = np.quantile(series, q, axis=0)
        # A discrete quantile can be the largest value, which every draw is at or below.
        below = np.where(quantile == series.max(axis=0), series < quantile, series <= quantile)
        burn, kept = _run_lengths(below, r, s, _CONVERGE_EPS).reshape(2, *shape)
        # A chain that has not crossed its quantile both ways has no estimate, and adds no draws.
        known = kept > 0
        made = np.sum(np.maximum(stats.draws - burn, 0), axis=0, where=known)
        share = made * known.sum(axis=0) / np.maximum(np.sum(kept, axis=0, where=known), 1)
        # A few crossings can make a chain look better than independent draws would be.
        best = stats.chains * stats.draws / _if_independent(q, r, s)
        return np.minimum(share, best)

    return chainstop.Criterion(
        "minRafteryLewis",
        share_done,
        above=1,
        inclusive=True,
        default=False,
        description="smallest ratio of the draws made to those that Raftery-Lewis asks for",
        costly=True,
        separable=True,
        forecast=lambda stats, least: stats.draws * least / share_done(stats).min(),
        configure=_criterion,
    )


MIN_RAFTERY_LEWIS = _criterion({})
