"""Coordinates in which the draws' covariance is the identity.

Both diagnostics are unchanged by a linear map, so they can be computed in these coordinates, where
constants and linear deterministics have dropped out and no matrix is singular on their account.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

import chainstop

Floats = NDArray[np.float64]

#: A direction with less variance than this, in units of the scalars' own, is only rounding.
_NEGLIGIBLE = 1e-11
#: So is one within this factor of the variance that rounding the stored values gives it.
_ROUNDING_MARGIN = 100


def whitened(x: ArrayLike) -> Floats:
    """``(chain, draw, ...)`` as ``(chain, draw, p)``, with mean 0 and unit covariance.

    p is the number of independent directions. It is 0 if nothing moves or a draw is not finite.
    """
    array = np.asarray(x)
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise chainstop.ChainstopError(
            f"Expected real numbers of shape (chain, draw, ...), not {array.dtype} of shape "
            f"{array.shape}."
        )
    chains, draws, *trailing = array.shape if array.ndim > 1 else (1, len(array))
    flat = array.reshape(chains * draws, math.prod(trailing)).astype(float)
    if len(flat) < 2 or not np.isfinite(flat).all():
        return np.empty((chains, draws, 0))
    step = _rounding_step(flat)
    flat -= flat[0]
    flat -= flat.mean(axis=0)
    covariance = flat.T @ flat / (len(flat) - 1)
    sd = np.sqrt(covariance.diagonal())
    per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 3 * step)
    variances, directions = np.linalg.eigh(covariance * per_sd * per_sd[:, None])
    rounding = (step * per_sd) ** 2 @ directions**2 / 12
    real = variances > np.maximum(_NEGLIGIBLE, _ROUNDING_MARGIN * rounding)
    basis = per_sd[:, None] * directions[:, real] / np.sqrt(variances[real])
    return (flat @ basis).reshape(chains, draws, basis.shape[1])


def _rounding_step(flat: Floats) -> Floats:
    """The gap between neighbouring values of each column, which may have been single precision."""
    size = np.maximum(flat.max(axis=0), -flat.min(axis=0))
    sample = flat[:: max(1, len(flat) // 100)]
    with np.errstate(over="ignore"):
        single = (sample.astype(np.float32) == sample).all(axis=0)
    whole = (np.rint(sample) == sample).all(axis=0)
    return size * np.where(single & ~whole, np.finfo(np.float32).eps, np.finfo(float).eps)
