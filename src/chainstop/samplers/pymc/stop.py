"""`Stop`, which ends ``pm.sample`` at convergence."""

from __future__ import annotations

from typing import Any, Unpack

from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import ConvergenceWarning, InputError, warn
from chainstop.keywords import Keywords, shows_settings
from chainstop.report import Report
from chainstop.runs.live import Run
from chainstop.samplers.pymc.attach import (
    attach_as_sampled,
    is_the_run,
    is_trace,
    sampled_without_callbacks,
    shares_draws,
    store_report,
)
from chainstop.samplers.pymc.callback import NEVER_CALLED, Callback
from chainstop.settings import parse_settings
from chainstop.verdict.writing import unchecked_report
from chainstop.views.holder import ShowsReport


@shows_settings
class Stop(Callback, ShowsReport):
    """Stops ``pm.sample(draws=cap, callback=stop)`` once the chains have converged.

    Every chain comes back, `report.draws` long. Each ``pm.sample`` starts afresh.
    """

    def __init__(self, **settings: Unpack[Keywords]) -> None:
        super().__init__(parse_settings(settings))

    @property
    def report(self) -> Report:
        """The report on the latest run that called this Stop, or on its draws so far."""
        if self._attached is not None:
            return self._attached.report
        return self.latest if isinstance(self.latest, Report) else self.latest.report

    @property
    def idata(self) -> Any:
        """The draws that `report` describes: those attached, or else the ones that were judged."""
        if self._attached is not None:
            return self._attached.idata
        if isinstance(self.latest, Report):
            raise InputError(f"This Stop holds no draws. {self.latest.message}")
        return self.latest.idata()

    def attach(self, idata: Any) -> Any:
        """Store the report in what ``pm.sample`` returned, in place, and return that.

        Any ``burn`` is moved to the warm-up groups. If variables were changed, added or dropped
        after sampling, as Bambi does, they are judged as they now are, and `report` follows. The
        draws of another run, or a part of this one, are refused with a `ChainstopError`.
        """
        if is_trace(idata):
            raise InputError(
                "A report is stored in InferenceData, not in a trace. Convert the trace first, "
                "with pm.to_inference_data(trace, model=model)."
            )
        if isinstance(self.latest, Report):
            posterior_of(idata).attrs[REPORT_ATTR] = self.latest.to_json()
            if self.latest.message == NEVER_CALLED:
                # This is the first that we hear of the run, so it has not had its warning.
                warn(NEVER_CALLED, ConvergenceWarning)
        elif self.latest.length == 0 and "warmup_posterior" in idata and "posterior" not in idata:
            attach_as_sampled(self.latest, idata)
        elif is_the_run(self.latest, idata):
            self._attached = Run(idata, store_report(self.latest, idata))
        else:
            remedy = "Attach the whole run, before slicing it"
            if sampled_without_callbacks(idata) and not shares_draws(self.latest, idata):
                self.latest, self._attached = unchecked_report(self._settings, NEVER_CALLED), None
                remedy = "DEMetropolis and external samplers never call a callback. Use another"
            raise InputError(
                "These are not the draws that this Stop judged, so its report does not describe "
                f"them. {remedy}, or judge these draws with chainstop.check."
            )
        return idata
