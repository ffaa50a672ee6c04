"""The autocorrelation of a series, lag by lag, and the bands that say whether it is real.

Several chains are each measured about their own mean and then averaged, as they are for τ.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from chainstop.errors import SettingError
from chainstop.errors.arguments import whole_number
from chainstop.stats.arrays import Floats
from chainstop.stats.guard import guarded
from chainstop.stats.lagged import centred, lagged_sums
from chainstop.stats.layout import as_chains, per_scalar

#: The normal deviate that leaves 5% in one tail, or in two.
_DEVIATES = {1: 1.645, 2: 1.96}


def autocovariance(
    x: ArrayLike, max_lag: int | None = None, *, form: Literal["standard", "adjusted"] = "standard"
) -> Floats:
    """cₖ of ``(chain, draw, ...)`` as ``(lag, ...)``, for lags 0 to `max_lag` (by default N − 1).

    The sum of lagged products is divided by N in the "standard" `form`, and by N − k in the
    "adjusted" one.
    """
    _check_form(form, "standard", "adjusted")

    def measure(y: Floats, lags: int) -> Floats:
        draws = y.shape[-1]
        return lagged_sums(y, lags) / (draws - np.arange(lags + 1) if form == "adjusted" else draws)

    return _by_lag(measure, x, max_lag, power=2)


def autocorrelation(
    x: ArrayLike,
    max_lag: int | None = None,
    *,
    form: Literal["standard", "adjusted", "pearson"] = "standard",
) -> Floats:
    """rₖ of ``(chain, draw, ...)`` as ``(lag, ...)``, for lags 0 to `max_lag` (by default N − 1).

    NaN where a chain is flat or not finite.

    Args:
        form: "standard" is cₖ/c₀, as R's ``acf`` gives. "adjusted" has 1/(N − k) above and
            1/(N − 1) below, so it is (N − 1)/N at lag 0. "pearson" is the correlation of the pairs
            (xₜ, xₜ₊ₖ), each side about its own mean.
    """
    _check_form(form, "standard", "adjusted", "pearson")

    def measure(y: Floats, lags: int) -> Floats:
        draws = y.shape[-1]
        sums = lagged_sums(y, lags)
        if form == "pearson":
            return _pearson(y, sums)
        scale = (draws - 1) / (draws - np.arange(lags + 1)) if form == "adjusted" else 1
        return scale * sums / sums[..., :1]

    return _by_lag(measure, x, max_lag)


def large_lag_se(x: ArrayLike, max_lag: int | None = None) -> Floats:
    """The standard error of each rₖ if the true autocorrelation ends before lag k (Bartlett).

    It is sqrt((1 + 2·Σ rᵢ²)/N) over 0 < i < k, with N counting every chain's draws, and has the
    shape of `autocorrelation`. Lag 0 has no error.
    """
    array = as_chains(x)
    r = autocorrelation(array, max_lag)
    error = 0 * r
    # r₀ = 1 is in the running sum, which therefore holds 1 + Σ rᵢ².
    error[1:] = np.sqrt((2 * np.cumsum(r[:-1] ** 2, axis=0) - 1) / math.prod(array.shape[:2]))
    return error


def white_noise_band(draws: int, chains: int = 1) -> tuple[float, float]:
    """−1/N ± 2/√N, which holds 95% of the rₖ of independent draws. More chains narrow it."""
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    half = 2 / math.sqrt(chains * draws)
    return -1 / draws - half, -1 / draws + half


def lag1_limits(draws: int, chains: int = 1, *, sides: Literal[1, 2] = 2) -> tuple[float, float]:
    """The range of r₁ outside which independence is rejected at 95% (Anderson 1942).

    With ``sides=1`` only positive autocorrelation is tested, and the lower limit is −∞.
    """
    if sides not in (1, 2):
        raise SettingError(f"sides must be 1 or 2, not {sides!r}.")
    draws, chains = whole_number("draws", draws, 3), whole_number("chains", chains, 1)
    half = _DEVIATES[sides] * math.sqrt((draws - 2) / chains)
    return (-1 - half) / (draws - 1) if sides == 2 else -math.inf, (-1 + half) / (draws - 1)


def lag1_autocorrelation(x: ArrayLike) -> Any:
    """r₁ of ``(chain, draw, ...)``."""
    array = as_chains(x)
    if array.shape[1] < 2:
        return np.full(array.shape[2:], np.nan)[()]
    return autocorrelation(array, 1)[1]


def ar1_ess(x: ArrayLike) -> Any:
    """N(1 − r₁)/(1 + r₁) of ``(chain, draw, ...)``: its effective size if it is AR(1)."""
    array = as_chains(x)
    return math.prod(array.shape[:2]) / sample_size_inflation(lag1_autocorrelation(array))


def sample_size_inflation(rho: ArrayLike) -> Any:
    """(1 + ρ)/(1 − ρ): how many AR(1) draws with r₁ = ρ are worth one independent draw."""
    values = np.asarray(rho)
    if values.dtype.kind not in "iuf" or (np.abs(values) > 1).any():
        raise SettingError(f"rho is a correlation, from -1 to 1, not {rho!r}.")
    with np.errstate(divide="ignore"):
        return ((1.0 + values) / (1.0 - values))[()]


def standard_error_inflation(rho: ArrayLike) -> Any:
    """How much the standard error of a mean grows: the square root of `sample_size_inflation`."""
    return np.sqrt(sample_size_inflation(rho))


def _by_lag(
    measure: Callable[[Floats, int], Floats], x: ArrayLike, max_lag: int | None, power: int = 0
) -> Floats:
    """The mean over chains of ``measure(centred series, lags)``, with the lags first."""
    array = as_chains(x)
    longest = max(array.shape[1] - 1, 0)
    lags = longest if max_lag is None else whole_number("max_lag", max_lag, 0)
    if lags > longest:
        raise SettingError(f"max_lag is {lags}, but these draws have no lag beyond {longest}.")
    kernel = guarded(lambda block: measure(centred(block), lags).mean(1).T, lags + 1, power=power)
    return per_scalar(kernel, array, lags + 1)


def _pearson(y: Floats, sums: Floats) -> Floats:
    lags = sums.shape[-1]
    pairs = y.shape[-1] - np.arange(lags)

    def side(values: Floats) -> tuple[Floats, Floats]:
        """The mean and the sum of squares of the first N − k values."""
        # About the first value, so that a flat stretch gives exactly zero.
        shifted = values - values[..., :1]
        total = np.cumsum(shifted, axis=-1)[..., ::-1][..., :lags]
        squares = np.cumsum(shifted**2, axis=-1)[..., ::-1][..., :lags] - total**2 / pairs
        return values[..., :1] + total / pairs, np.where(squares > 0, squares, np.nan)

    (early_mean, early_squares), (late_mean, late_squares) = side(y), side(y[..., ::-1])
    products = sums - pairs * early_mean * late_mean
    return np.clip(products / np.sqrt(early_squares) / np.sqrt(late_squares), -1, 1)


def _check_form(form: str, *forms: str) -> None:
    if form not in forms:
        raise SettingError(f"form must be one of {', '.join(map(repr, forms))}, not {form!r}.")
