"""How precisely the draws give a quantile (Vehtari et al. 2021, section 4.4)."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.arrays import Floats
from chainstop.errors import InputError
from chainstop.stats.ess import LEAST_DRAWS, effective_size, split
from chainstop.stats.guard import guarded
from chainstop.stats.layout import per_scalar

#: The normal distribution function one standard deviation either side of the mean.
_ONE_SD = np.array([[0.1586553], [0.8413447]])


def ess_quantile(x: ArrayLike, prob: float) -> Any:
    """Effective sample size for the `prob` quantile of ``(chain, draw, ...)``."""
    return _precision(x, prob)[0]


def mcse_quantile(x: ArrayLike, prob: float) -> Any:
    """Monte Carlo standard error of the `prob` quantile of ``(chain, draw, ...)``."""
    return _precision(x, prob)[1]


def _precision(x: ArrayLike, prob: float) -> Any:
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise InputError(f"A quantile's probability lies between 0 and 1, but prob is {prob!r}.")
    kernel = guarded(lambda y: _ess_and_error(y, float(prob)), 2, least=LEAST_DRAWS, power=(0, 1))
    return per_scalar(kernel, x, outputs=2)


def _ess_and_error(x: Floats, prob: float) -> Floats:
    from scipy.special import betaincinv

    ordered = np.sort(x.reshape(len(x), -1))
    rows, size = np.arange(len(x)), ordered.shape[1]
    quantile = np.quantile(ordered, prob, axis=1)
    ess = effective_size(split(x) <= quantile[:, None, None])
    # The share of the posterior below the estimate is Beta-distributed. Its one-sd interval,
    # carried back through the sorted draws, needs no estimate of the density.
    low, high = betaincinv(ess * prob + 1, ess * (1 - prob) + 1, _ONE_SD) * size - 1
    first, last = (np.clip(at, 0, size - 1).astype(int) for at in (np.floor(low), np.ceil(high)))
    return np.array([ess, (ordered[rows, last] - ordered[rows, first]) / 2])
