"""`Stop`, the callback that ends ``pm.sample`` at convergence."""

from __future__ import annotations

import logging
from typing import Any, Unpack

from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import ChainstopError, ConvergenceWarning, InputError, describe, warn
from chainstop.keywords import Keywords, shows_settings
from chainstop.report import Report
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.pymc.attach import (
    is_the_run,
    sampled_without_callbacks,
    shares_draws,
    store_report,
)
from chainstop.samplers.pymc.completion import notices
from chainstop.samplers.pymc.internals import CannotSteerError, find_sampling, passed_over_nutpie
from chainstop.samplers.pymc.parallel import Workers
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.sequential import Turns
from chainstop.settings import parse_settings
from chainstop.verdict.writing import unchecked_report
from chainstop.views.holder import ShowsReport
from chainstop.wording import plain

_log = logging.getLogger("chainstop")

_NEVER_CALLED = (
    "No check ran: PyMC has not called this Stop. It never does with DEMetropolis or an external "
    "NUTS sampler. Use DEMetropolisZ or chainstop.run_nutpie instead, or judge the finished draws "
    "with chainstop.check."
)
_NUTPIE_HINT = (
    "callback= makes PyMC use its own NUTS in place of nutpie, which is often many "
    "times faster. chainstop.run_nutpie(model) stops nutpie by the same rule. Pass "
    'nuts_sampler="pymc" to keep this sampler and silence this note.'
)


@shows_settings
class Stop(ShowsReport):
    """Stops ``pm.sample(draws=cap, callback=stop)`` once the chains have converged.

    Every chain comes back, `report.draws` long. Each ``pm.sample`` starts afresh.
    """

    def __init__(self, **settings: Unpack[Keywords]) -> None:
        self._settings = parse_settings(settings)
        self._latest: LiveRun | Report = unchecked_report(self._settings, _NEVER_CALLED)
        #: The steering of each run in progress, by the id of each of its traces.
        self._steering: dict[int, Workers | Turns] = {}
        #: The traces of a run that could not be steered, by chain.
        self._unsteered: dict[int, Any] = {}
        #: What `attach` was given of the latest run, and the report that it stored.
        self._attached: Run | None = None
        self._said: set[str] = set()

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
        if isinstance(self._latest, Report):
            return self._latest
        return self._latest.report if self._attached is None else self._attached.report

    @property
    def idata(self) -> Any:
        """The draws that `report` describes: those attached, or else the ones that were judged."""
        if self._attached is not None:
            return self._attached.idata
        if isinstance(self._latest, Report):
            raise InputError(f"This Stop holds no draws. {self._latest.message}")
        return self._latest.idata()

    def attach(self, idata: Any) -> Any:
        """Store the report in what ``pm.sample`` returned, in place, and return that.

        Any ``burn`` is moved to the warm-up groups. If variables were changed, added or dropped
        after sampling, as Bambi does, they are judged as they now are, and `report` follows. The
        draws of another run, or a part of this one, are refused with a `ChainstopError`.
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
        elif is_the_run(self._latest, idata):
            self._attached = Run(idata, store_report(self._latest, idata))
        else:
            remedy = "Attach the whole run, before slicing it"
            if sampled_without_callbacks(idata) and not shares_draws(self._latest, idata):
                self._latest, self._attached = unchecked_report(self._settings, _NEVER_CALLED), None
                remedy = "DEMetropolis and external samplers never call a callback. Use another"
            raise InputError(
                "These are not the draws that this Stop judged, so its report does not describe "
                f"them. {remedy}, or judge these draws with chainstop.check."
            )
        return idata

    def _begin(self, trace: Any, draw: Any) -> None:
        # First of all, so that no failure below can leave an earlier run's verdict standing.
        earlier, self._attached = self._latest, None
        self._latest = unchecked_report(self._settings, "No check ran: the run failed to start.")
        traces = {draw.chain: trace}
        try:
            sampling = find_sampling(trace)
            traces = dict(enumerate(sampling.traces))
            to_say = notices(sampling.loop["step"])
            run = PymcRun(sampling, self._settings, on_end=self._forget)
            steering = Workers(run) if sampling.parallel else Turns(run, draw.chain, self)
        except ChainstopError:
            raise
        except Exception as error:
            self._stand_aside(traces, error, earlier)
            return
        self._latest, self._unsteered = run.live, {}
        self._steering |= {id(each): steering for each in sampling.traces}
        steering.take_over()
        for note in [*to_say, _NUTPIE_HINT] if passed_over_nutpie() else to_say:
            if note not in self._said:
                self._said.add(note)
                _log.warning("chainstop: %s", plain(note))
        steering.on_draw(draw)

    def _stand_aside(
        self, traces: dict[int, Any], error: Exception, earlier: LiveRun | Report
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
