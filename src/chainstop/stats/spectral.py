"""The spectral density at frequency zero, and the effective sample size that follows from it.

Both are those of R's coda (``spectrum0.ar`` and ``effectiveSize``).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.arrays import Floats
from chainstop.stats.guard import guarded
from chainstop.stats.lagged import centred, dot, lagged_sums
from chainstop.stats.layout import as_chains, per_scalar, vecdot

#: A chain counts as a straight line when its steps vary by less than this share of its spread.
_STRAIGHT = 1e-9


def spectral_density_at_zero(x: ArrayLike) -> Any:
    """S(0) of each chain of ``(chain, draw, ...)``, as ``(chain, ...)``; of a 1-D array, a number.

    It comes from an autoregression fitted by Yule-Walker, its order chosen by AIC, and S(0)/N is
    the variance of the chain's mean. A flat or straight chain gives 0.
    """
    array = as_chains(x)
    of_chain = guarded(lambda chain: _density(centred(chain))[:, 0], least=2, power=2)

    def kernel(block: Floats) -> Floats:
        return of_chain(block.reshape(-1, 1, block.shape[2])).reshape(block.shape[:2]).T

    density = per_scalar(kernel, array, outputs=len(array))
    return density[0] if np.ndim(x) == 1 else density


def spectral_ess(x: ArrayLike) -> Any:
    """N·variance/S(0) of ``(chain, draw, ...)``, added over chains. A flat chain adds nothing.

    It looks inside each chain only, so it does not fall when the chains disagree.
    """
    return per_scalar(guarded(_effective_size, least=2), x)


def _effective_size(x: Floats) -> Floats:
    draws = x.shape[-1]
    y = centred(x)
    density = _density(y)
    return np.where(density == 0, 0, draws * dot(y, y) / (draws - 1) / density).sum(axis=1)


def _density(y: Floats) -> Floats:
    """S(0) of centred series, fitting every order in turn by Durbin and Levinson's recursion."""
    draws = y.shape[-1]
    most = min(draws - 1, int(10 * math.log10(draws)))
    covariance = lagged_sums(y, most) / draws
    coefficients = np.zeros((*y.shape[:-1], most))
    innovation = covariance[..., 0]
    best = draws * np.log(innovation)
    density = innovation * draws / (draws - 1)
    for order in range(1, most + 1):
        earlier = coefficients[..., : order - 1]
        predicted = vecdot(earlier, covariance[..., order - 1 : 0 : -1])
        partial = (covariance[..., order] - predicted) / innovation
        earlier -= partial[..., None] * earlier[..., ::-1]
        coefficients[..., order - 1] = partial
        innovation = innovation * (1 - partial**2)
        aic = draws * np.log(innovation) + 2 * order
        fitted = innovation * draws / (draws - order - 1) / (1 - coefficients.sum(axis=-1)) ** 2
        density = np.where(aic < best, fitted, density)
        best = np.fmin(aic, best)
    # coda's test for a line is absolute, and would call any chain of tiny numbers flat.
    straight = np.diff(y).std(axis=-1) <= _STRAIGHT * np.sqrt(covariance[..., 0])
    return np.where(straight, 0.0, density)
