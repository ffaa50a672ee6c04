"""The effective sample size from an autoregressive fit."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

import chainstop


def effective_size(x: ArrayLike) -> Any:
    """coda's ``effectiveSize`` of ``(chain, draw, ...)``: each chain's, added over the chains."""
    return chainstop.stats.spectral_ess(x)


MIN_SPECTRAL_ESS = chainstop.Criterion(
    "minSpectralESS",
    lambda stats: effective_size(stats.values),
    above=400,
    inclusive=True,
    default=False,
    description="smallest spectral effective sample size, added over the chains",
    costly=True,
    separable=True,
    forecast=lambda stats, least: stats.draws * least / effective_size(stats.values).min(),
)
