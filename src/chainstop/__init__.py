"""Stop MCMC when it has converged."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chainstop import stats
from chainstop.criteria import Criterion, Stats
from chainstop.errors import ChainstopError, ConvergenceWarning
from chainstop.hookspecs import hookimpl
from chainstop.offline import check, replay
from chainstop.readers import Reader
from chainstop.report import Progress, Report

if TYPE_CHECKING:
    from chainstop import plots, testing
    from chainstop.monitor.watch import Run
    from chainstop.samplers.emcee import run_emcee
    from chainstop.samplers.manual import Monitor
    from chainstop.samplers.numpyro import run_numpyro
    from chainstop.samplers.nutpie import run_nutpie
    from chainstop.samplers.pymc import Stop
    from chainstop.samplers.zeus import ZeusStop, run_zeus

__all__ = [
    "ChainstopError",
    "ConvergenceWarning",
    "Criterion",
    "Monitor",
    "Progress",
    "Reader",
    "Report",
    "Run",
    "Stats",
    "Stop",
    "ZeusStop",
    "check",
    "hookimpl",
    "plots",
    "replay",
    "run_emcee",
    "run_numpyro",
    "run_nutpie",
    "run_zeus",
    "stats",
    "testing",
]

# Loaded on first use, which keeps the command line's start short.
_LAZY = {
    "Monitor": "samplers.manual",
    "Run": "monitor.watch",
    "Stop": "samplers.pymc",
    "ZeusStop": "samplers.zeus",
    "run_emcee": "samplers.emcee",
    "run_numpyro": "samplers.numpyro",
    "run_nutpie": "samplers.nutpie",
    "run_zeus": "samplers.zeus",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in {"plots", "testing"}:
            return import_module(f"chainstop.{name}")
        if name in _LAZY:
            return getattr(import_module(f"chainstop.{_LAZY[name]}"), name)
        raise AttributeError(f"module 'chainstop' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
