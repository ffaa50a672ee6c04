"""Plain array statistics over ``(chain, draw, ...)``, each returning the trailing shape.

A 1-D array is a single chain. A statistic with a value for each lag, or for each chain, has that
axis first.
"""

from chainstop.stats.autocorr import autocorr_time
from chainstop.stats.between import gelman_rubin, tz
from chainstop.stats.ess import ess_mean, ess_quantile, mcse_mean, mcse_quantile
from chainstop.stats.pareto import pareto_k
from chainstop.stats.rank import ess_bulk, ess_tail, rhat, rhat_nested, summary
from chainstop.stats.series import (
    ar1_ess,
    autocorrelation,
    autocovariance,
    lag1_autocorrelation,
    lag1_limits,
    large_lag_se,
    sample_size_inflation,
    standard_error_inflation,
    white_noise_band,
)
from chainstop.stats.spectral import spectral_density_at_zero, spectral_ess

__all__ = [
    "ar1_ess",
    "autocorr_time",
    "autocorrelation",
    "autocovariance",
    "ess_bulk",
    "ess_mean",
    "ess_quantile",
    "ess_tail",
    "gelman_rubin",
    "lag1_autocorrelation",
    "lag1_limits",
    "large_lag_se",
    "mcse_mean",
    "mcse_quantile",
    "pareto_k",
    "rhat",
    "rhat_nested",
    "sample_size_inflation",
    "spectral_density_at_zero",
    "spectral_ess",
    "standard_error_inflation",
    "summary",
    "tz",
    "white_noise_band",
]
