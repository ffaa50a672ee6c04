"""Cobaya's R-1 (Lewis 2013): how far the chains' means disagree, in the worst direction."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

import chainstop
from chainstop_multivariate._whiten import whitened

#: A single chain is compared with itself, cut in this many parts, as it is for maxGR.
_PARTS = 4


def r_minus_1(x: ArrayLike, ensemble: ArrayLike | None = None) -> float:
    """The largest eigenvalue of W⁻¹B for ``(chain, draw, ...)``.

    W is the mean of the chains' covariances and B the covariance of their means. Constants and
    linear deterministics are left out. The result is NaN if a draw is not finite or nothing moves,
    and infinite if the chains differ in a direction in which none of them moves.

    Args:
        ensemble: Each chain's ensemble. Several ensembles are compared with their walkers pooled.
    """
    z = whitened(x)
    chains, draws, p = z.shape
    labels = np.zeros(chains) if ensemble is None else np.asarray(ensemble)
    if labels.shape != (chains,):
        raise chainstop.ChainstopError(f"ensemble needs one entry for each of the {chains} chains.")
    if not p:
        return math.nan
    if len(names := np.unique(labels)) > 1:
        groups = [z[labels == name].reshape(-1, p) for name in names]
    elif chains == 1:
        groups = np.split(z[0, : draws - draws % _PARTS], _PARTS)
    else:
        groups = list(z)
    if min(map(len, groups)) < 2:
        return math.nan
    within = sum(np.atleast_2d(np.cov(group, rowvar=False)) for group in groups) / len(groups)
    variances, directions = np.linalg.eigh(within)
    if variances[0] <= p * np.finfo(float).eps:
        return math.inf
    means = np.array([group.mean(axis=0) for group in groups])
    apart = (means - means.mean(axis=0)) @ directions / np.sqrt(variances)
    return float(np.linalg.norm(apart, ord=2) ** 2 / (len(groups) - 1))


def _measure(stats: chainstop.Stats) -> float:
    return r_minus_1(stats.values, stats.ensemble)


MAX_R_MINUS_1 = chainstop.Criterion(
    "maxRminus1",
    _measure,
    # Cobaya's Rminus1_stop.
    below=0.01,
    default=False,
    description="Cobaya's R-1: the variance of the chains' means in the worst direction",
    costly=True,
    forecast=lambda stats, most: stats.draws * _measure(stats) / most,
)
