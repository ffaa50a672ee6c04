"""Multivariate ESS, against the least that a given precision needs (Vats et al. 2019)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import chainstop
from chainstop_multivariate._whiten import Floats, whitened

#: With fewer batches than this for each dimension, det Σ comes out too small and ESS too large.
_BATCHES_PER_DIMENSION = 20


def min_ess(p: int, alpha: float = 0.05, epsilon: float = 0.05) -> float:
    """The multivariate ESS needed in `p` dimensions.

    With it, the 1 - `alpha` confidence region of the mean is `epsilon` times the posterior's size.
    """
    from scipy.special import chdtri

    if not isinstance(p, Integral) or p < 1:
        raise chainstop.ChainstopError(f"p must be a whole number of at least 1, not {p!r}.")
    for name, value in {"alpha": alpha, "epsilon": epsilon}.items():
        if not isinstance(value, Real) or not 0 < value < 1:
            raise chainstop.ChainstopError(f"{name} must lie between 0 and 1, not {value!r}.")
    ball = math.pi * math.exp(2 / p * (math.log(2 / p) - math.lgamma(p / 2)))
    return float(ball * chdtri(p, alpha) / epsilon**2)


def multi_ess(x: ArrayLike, batch_size: int | None = None) -> float:
    """mn·(det Λ/det Σ)^(1/p) of ``(chain, draw, ...)``, with Σ from lugsail batch means.

    Constants and linear deterministics do not count towards p. The result is NaN if a draw is not
    finite, nothing moves, or there are no more batches than dimensions.

    Args:
        batch_size: Draws in a batch. By default √n, made smaller if that leaves too few batches,
            but never under three times the longest autocorrelation time.
    """
    if batch_size is not None and (not isinstance(batch_size, Integral) or batch_size < 3):
        raise chainstop.ChainstopError(
            f"batch_size must be a whole number of at least 3, not {batch_size!r}."
        )
    z = whitened(x)
    if not z.size:
        return math.nan
    return _ess(z, batch_size or _batch_size(z, chainstop.stats.autocorr_time(x)))


def _batch_size(z: Floats, tau: ArrayLike) -> int:
    chains, draws, p = z.shape
    affordable = draws // math.ceil(_BATCHES_PER_DIMENSION * p / chains)
    longest = np.fmax.reduce(np.ravel(tau), initial=1)
    # A multiple of three, so that the short batches divide the long ones.
    return 3 * max(round(longest), min(math.isqrt(draws), affordable) // 3)


def _ess(z: Floats, size: int) -> float:
    chains, draws, p = z.shape
    if chains * (draws // size) <= p:
        return math.nan
    plain = _batch_covariance(z, size)
    # The lugsail form offsets batch means' low bias, but noise can leave it indefinite.
    for estimate in (2 * plain - _batch_covariance(z, size // 3), plain):
        variances = np.linalg.eigvalsh(estimate)
        if variances[0] > 0:
            return float(chains * draws / np.exp(np.log(variances).mean()))
    return math.nan


def _batch_covariance(z: Floats, size: int) -> Floats:
    """About the mean of all the chains, so that chains which disagree lower the ESS."""
    chains, draws, p = z.shape
    batches = draws // size
    means = z[:, : batches * size].reshape(chains, batches, size, p).mean(axis=2).reshape(-1, p)
    return size * means.T @ means / (len(means) - 1)


def _criterion(options: Mapping[str, Any]) -> chainstop.Criterion:
    for name in options:
        if name not in {"alpha", "epsilon"}:
            raise chainstop.ChainstopError(
                f"minMultiESS has no option {name!r}. Its options are alpha and epsilon."
            )
    min_ess(1, **options)  # so that a bad value is refused before any sampling

    def share_done(stats: chainstop.Stats) -> float:
        z = whitened(stats.values)
        chains, draws, p = z.shape
        if not p:
            return math.nan
        size = _batch_size(z, stats.tau)
        share = _ess(z, size) / min_ess(p, **options)
        batches = chains * (draws // size) / (_BATCHES_PER_DIMENSION * p)
        return share if batches >= 1 else float(np.fmin(share, batches))

    return chainstop.Criterion(
        "minMultiESS",
        share_done,
        above=1,
        inclusive=True,
        default=False,
        description="multivariate ESS over the minESS for 5% precision at 95% confidence",
        costly=True,
        forecast=lambda stats, least: stats.draws * least / np.float64(share_done(stats)),
        configure=_criterion,
    )


MIN_MULTI_ESS = _criterion({})
