"""Stop MCMC when it has converged."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from chainstop import stats
from chainstop.criteria import Criterion, Stats
from chainstop.errors import ChainstopError, ConvergenceWarning, InputError, SettingError
from chainstop.plugins.hookspecs import hookimpl
from chainstop.readers import Reader
from chainstop.report import Progress, Report
from chainstop.runs.saved import check, replay

if TYPE_CHECKING:
    from chainstop import plots, testing
    from chainstop.runs.live import Run
    from chainstop.samplers.ensembles.emcee import run_emcee
    from chainstop.samplers.ensembles.zeus import ZeusStop, run_zeus
    from chainstop.samplers.manual import Monitor
    from chainstop.samplers.numpyro.run import run_numpyro
    from chainstop.samplers.nutpie.run import run_nutpie
    from chainstop.samplers.sampling.driver import sample
    from chainstop.samplers.stop import Stop

    __version__: str

__all__ = [
    "ChainstopError",
    "ConvergenceWarning",
    "Criterion",
    "InputError",
    "Monitor",
    "Progress",
    "Reader",
    "Report",
    "Run",
    "SettingError",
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
    "sample",
    "stats",
    "testing",
]

# Loaded on first use, which keeps the command line's start short.
_LAZY = {
    "Monitor": "samplers.manual",
    "Run": "runs.live",
    "Stop": "samplers.stop",
    "ZeusStop": "samplers.ensembles.zeus",
    "run_emcee": "samplers.ensembles.emcee",
    "run_numpyro": "samplers.numpyro.run",
    "run_nutpie": "samplers.nutpie.run",
    "run_zeus": "samplers.ensembles.zeus",
    "sample": "samplers.sampling.driver",
}

# The pickles of earlier releases name these modules, whose classes have since moved.
sys.modules["chainstop.report_data"] = sys.modules["chainstop.report.data"]
sys.modules["chainstop.monitor"] = sys.modules["chainstop.monitor.watch"] = sys.modules[__name__]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in {"plots", "testing"}:
            return import_module(f"chainstop.{name}")
        if name == "__version__":
            return import_module("importlib.metadata").version("chainstop")
        if name in _LAZY:
            return getattr(import_module(f"chainstop.{_LAZY[name]}"), name)
        raise AttributeError(f"module 'chainstop' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
