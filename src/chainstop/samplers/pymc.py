"""`Stop`, the callback that ends ``pm.sample`` at convergence."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import ChainstopError, ConvergenceWarning, InputError, describe, warn
from chainstop.monitor.reporting import unchecked_report
from chainstop.monitor.watch import Watch
from chainstop.report import Report
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.pymc_internals import CannotSteerError, find_sampling, passed_over_nutpie
from chainstop.samplers.pymc_parallel import Workers
from chainstop.samplers.pymc_run import WatchedRun
from chainstop.samplers.pymc_sequential import Turns
from chainstop.settings import parse_settings
from chainstop.views.text import plain

_log = logging.getLogger("chainstop")

_NEVER_CALLED = (
    "No check ran: PyMC has not called this Stop. It never does with DEMetropolis or an external "
    "NUTS sampler. Use DEMetropolisZ or chainstop.run_nutpie instead, or judge the finished draws "
    "with chainstop.check."
)
_NUTPIE_HINT = (
    "chainstop: callback= makes PyMC use its own NUTS in place of nutpie, which is often many "
    "times faster. chainstop.run_nutpie(model) stops nutpie by the same rule. Pass "
    'nuts_sampler="pymc" to keep this sampler and silence this note.'
)


class Stop:
    """Stops ``pm.sample(draws=cap, callback=stop)`` once the chains have converged.

    Every chain comes back, `report.draws` long. Each ``pm.sample`` starts afresh.

    Args:
        **settings: The settings that every entry point takes.
    """

    def __init__(self, **settings: Any) -> None:
        self._settings = parse_settings(settings)
        self._latest: Watch | Report = unchecked_report(self._settings, _NEVER_CALLED)
        #: The steering of each run in progress, by the id of each of its traces.
        self._steering: dict[int, Workers | Turns] = {}
        #: The traces of a run that could not be steered, by chain.
        self._unsteered: dict[int, Any] = {}
        self._hinted = False

    def __call__(self, trace: Any, draw: Any) -> None:
        """Take one draw. PyMC calls this, or a callback of your own does."""
        steering = self._steering.get(id(trace))
        if steering is not None:
            steering.on_draw(draw)
        elif self._unsteered.get(draw.chain) is not trace:
            with interrupts_held(insistent=True):
                self._begin(trace, draw)

    @property
    def report(self) -> Report:
        """The report on the latest run that called this Stop, or on its draws so far."""
        return self._latest.report if isinstance(self._latest, Watch) else self._latest

    def attach(self, idata: Any) -> Any:
        """Store the report in what ``pm.sample`` returned, in place, and return that.

        Any ``burn`` is moved to the warm-up groups. Draws other than those that were judged are
        refused with a `ChainstopError`.
        """
        if hasattr(idata, "straces") or hasattr(idata, "nchains"):
            raise InputError(
                "A report is stored in InferenceData, not in a trace. Convert the trace first, "
                "with pm.to_inference_data(trace, model=model)."
            )
        if isinstance(self._latest, Report):
            posterior_of(idata).attrs[REPORT_ATTR] = self._latest.to_json()
            if self._latest.message == _NEVER_CALLED:
                # This is the first that we hear of the run, so it has not had its warning.
                warn(_NEVER_CALLED, ConvergenceWarning)
        elif self._latest.length == 0 and "warmup_posterior" in idata and "posterior" not in idata:
            idata["warmup_posterior"].attrs[REPORT_ATTR] = self.report.to_json()
        elif _same_draws(self._latest, posterior_of(idata)):
            self._latest.attach(idata)
        else:
            if _sampled_without_callbacks(idata) and not _share_draws(self._latest, idata):
                self._latest = unchecked_report(self._settings, _NEVER_CALLED)
            raise InputError(
                "These are not the draws that this Stop judged, so its report does not describe "
                "them. DEMetropolis and external samplers never call a callback. Attach what "
                "pm.sample returned, unchanged, or judge these draws with chainstop.check."
            )
        return idata

    def _begin(self, trace: Any, draw: Any) -> None:
        # First of all, so that no failure below can leave an earlier run's verdict standing.
        earlier = self._latest
        self._latest = unchecked_report(self._settings, "No check ran: the run failed to start.")
        traces = {draw.chain: trace}
        try:
            sampling = find_sampling(trace)
            traces = dict(enumerate(sampling.traces))
            run = WatchedRun(sampling, self._settings, on_end=self._forget)
            steering = Workers(run) if sampling.parallel else Turns(run, draw.chain, self)
        except ChainstopError:
            raise
        except Exception as error:
            self._stand_aside(traces, error, earlier)
            return
        self._latest, self._unsteered = run.watch, {}
        self._steering |= {id(each): steering for each in sampling.traces}
        steering.take_over()
        if not self._hinted and passed_over_nutpie():
            self._hinted = True
            _log.warning(_NUTPIE_HINT)
        steering.on_draw(draw)

    def _stand_aside(
        self, traces: dict[int, Any], error: Exception, earlier: Watch | Report
    ) -> None:
        """Leave the run to PyMC, since halting chains that we cannot see would lose some."""
        cause = error if isinstance(error, CannotSteerError) else describe(error)
        self._latest = unchecked_report(
            self._settings,
            f"No check ran: chainstop cannot steer this run ({cause}), so PyMC takes all its "
            "draws, whatever max_time says. Judge them with chainstop.check.",
        )
        # Where the run's other traces could not be found, each comes here at its first draw.
        if self._latest != earlier or traces.keys() & self._unsteered.keys():
            self._unsteered = {}
            warn(plain(self._latest.message), ConvergenceWarning)
        self._unsteered |= traces

    def _forget(self, traces: list[Any]) -> None:
        for trace in traces:
            self._steering.pop(id(trace), None)


def _same_draws(watch: Watch, posterior: Any) -> bool:
    """Whether `posterior` holds the run's draws, with or without its burn-in."""
    report, judged = watch.report, watch.course.table.draws.posterior
    length = posterior.sizes.get("draw")
    shared = [name for name in judged if name in posterior.data_vars]
    return (
        bool(shared)
        and length in {report.draws, report.burn + report.draws}
        and all(
            np.array_equal(
                judged[name][:, watch.length - length : watch.length],
                posterior[name].transpose("chain", "draw", ...).values,
                equal_nan=True,
            )
            for name in shared
        )
    )


def _share_draws(watch: Watch, idata: Any) -> bool:
    """Whether `idata` holds some of the run's draws, as a slice of them does."""
    posterior, judged = posterior_of(idata), watch.course.table.draws
    return any(
        np.isin(posterior[name].values.flat[-1:], judged.posterior[name]).any()
        for name in judged.free & set(posterior.data_vars)
    )


def _sampled_without_callbacks(idata: Any) -> bool:
    """Whether `idata` looks like the work of differential evolution or an external sampler."""
    library = posterior_of(idata).attrs.get("inference_library", "pymc")
    if "sample_stats" not in idata:
        return library != "pymc"
    return library != "pymc" or "lambda" in idata["sample_stats"].data_vars
