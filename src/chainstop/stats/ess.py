"""Effective sample sizes and standard errors, by Geyer's initial monotone sequence.

Those of quantiles follow Vehtari et al. (2021), section 4.4.
"""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.errors import InputError
from chainstop.stats.arrays import Bools, Floats
from chainstop.stats.guard import guarded
from chainstop.stats.lagged import dot, with_enough_lags
from chainstop.stats.layout import per_scalar

#: Fewer draws than this cannot be split and compared.
LEAST_DRAWS = 4
#: The normal distribution function one standard deviation either side of the mean.
_ONE_SD = np.array([[0.1586553], [0.8413447]])


def ess_mean(x: ArrayLike) -> Any:
    """Effective sample size for the mean of ``(chain, draw, ...)``."""
    return per_scalar(lambda block: mean_precision(block)[0], x)


def mcse_mean(x: ArrayLike) -> Any:
    """Monte Carlo standard error of the mean of ``(chain, draw, ...)``: sd/√ESS."""
    return per_scalar(lambda block: mean_precision(block)[1], x)


def mean_precision(x: Floats) -> Floats:
    """ESS of the mean, its MCSE and the lag-1 autocorrelation of ``(scalar, chain, draw)``."""
    return guarded(_mean_precision, 3, least=LEAST_DRAWS, power=(0, 1, 0))(x)


def _mean_precision(x: Floats) -> Floats:
    _, chains, draws = x.shape
    y = x - x[:, :1, :1]
    means = y.mean(axis=-1)
    ess = effective_size(split(y))
    y -= means[..., None]
    squares = dot(y, y).sum(axis=1)
    variance = (squares + chains * draws * means.var(axis=1)) / (chains * draws - 1)
    lag1 = dot(y[..., 1:], y[..., :-1]).sum(axis=1) / squares
    return np.array([ess, np.sqrt(variance / ess), lag1])


def split(x: Any) -> Any:
    """Each chain of ``(scalar, chain, draw)`` as two. An odd length loses its middle draw."""
    scalars, chains, draws = x.shape
    half = draws // 2
    if draws % 2:
        x = np.concatenate([x[..., :half], x[..., half + 1 :]], axis=-1)
    return x.reshape(scalars, 2 * chains, half)


def effective_size(halves: Floats | Bools) -> Floats:
    """ESS of split chains ``(scalar, half chain, draw)``."""
    _, chains, draws = halves.shape
    size = chains * draws
    y = halves.astype(float, order="C")
    means = y.mean(axis=-1)
    y -= means[..., None]
    between = means.var(axis=1, ddof=1)
    last_pair = max(0, (draws - 3) // 2)

    def geyer(covariance: Floats, which: Bools) -> tuple[Floats, Bools]:
        within = covariance[:, :1] * draws / (draws - 1)
        total = covariance[:, :1] + between[which, None]
        count = min(covariance.shape[1] // 2, last_pair + 1)
        rho = 1 - (within - covariance[:, : 2 * count]) / total
        rho[:, 0] = 1
        pairs = rho[:, ::2] + rho[:, 1::2]
        ends = ~(pairs > 0)
        ends[:, last_pair:] = True
        rows, end = np.arange(len(pairs)), ends.argmax(axis=1)
        monotone = np.minimum.accumulate(pairs, axis=1)
        kept = np.where(np.arange(count) < end[:, None], monotone, 0).sum(axis=1)
        # The even half of the first pair left out steadies the estimate for antithetic chains.
        even = rho[rows, 2 * end]
        tau = 2 * kept - 1 + np.where((even > 0) | (pairs[rows, end] >= 0), even, 0)
        ess = size / np.maximum(tau, 1 / np.log10(size))
        return np.where(total[:, 0] == 0, size, ess), ends.any(axis=1)

    return with_enough_lags(
        y, np.full(means.shape, 1 / size), geyer, indicator=halves.dtype == bool
    )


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
