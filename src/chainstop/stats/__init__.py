"""Plain array statistics over ``(chain, draw, ...)``, each returning the trailing shape."""

from chainstop.stats.autocorr import autocorr_time
from chainstop.stats.between import gelman_rubin, tz
from chainstop.stats.ess import ess_mean, mcse_mean
from chainstop.stats.rank import ess_bulk, ess_tail, rhat, summary

__all__ = [
    "autocorr_time",
    "ess_bulk",
    "ess_mean",
    "ess_tail",
    "gelman_rubin",
    "mcse_mean",
    "rhat",
    "summary",
    "tz",
]
