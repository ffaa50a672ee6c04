"""`Stop`, which ends ``pm.sample`` at convergence."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Self, Unpack

from chainstop.draws import as_draws
from chainstop.errors import ChainstopError, ConvergenceWarning, InputError, warn
from chainstop.report import Report, ShowsReport
from chainstop.runs.live import LiveRun, Run, store_report
from chainstop.samplers.pymc.attach import (
    Judged,
    is_the_run,
    is_trace,
    report_on_edits,
    sampled_without_callbacks,
    shares_draws,
)
from chainstop.samplers.pymc.callback import NEVER_CALLED, NOT_STARTED, Callback
from chainstop.samplers.sampling.arguments import parse_request
from chainstop.samplers.sampling.driver import LendsSettings, run_request, sample
from chainstop.samplers.sampling.patching import close_block, open_block
from chainstop.samplers.sampling.request import Request
from chainstop.settings.keywords import Keywords, shows_settings, takes_any_setting
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.writing import unchecked_report


@shows_settings
class Stop(Callback, ShowsReport, LendsSettings):
    """Stops ``pm.sample(draws=cap, callback=stop)`` once the chains have converged.

    Every chain comes back, `report.draws` long. Each ``pm.sample`` starts afresh.

    Inside ``with stop:``, ``pm.sample`` is `chainstop.sample` with these settings. That reaches
    libraries that call it themselves, and keeps nutpie.
    """

    @takes_any_setting
    def __init__(self, **settings: Unpack[Keywords]) -> None:
        self._keywords: dict[str, Any] = dict(settings)
        for name in ("criteria", "var_names", "circular"):  # each `sample` reads them again
            if isinstance(self._keywords.get(name), Iterator):
                self._keywords[name] = list(self._keywords[name])
        super().__init__(parse_settings(self._keywords))
        #: Whether `sample` is running for this Stop.
        self._sampling = False
        #: Whether the latest result was handed out, and so may have been edited since.
        self._lent = False

    def __call__(self, trace: Any, draw: Any) -> None:
        """Take one draw. PyMC calls this, or a callback of your own does."""
        if not self._sampling:
            super().__call__(trace, draw)

    def __enter__(self) -> Self:
        open_block(self._sample, sample)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        close_block(self._sample)
        if kind is None:
            self._follow_edits()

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
            store_report(idata, self.latest)
            if self.latest.message == NEVER_CALLED:
                # This is the first that we hear of the run, so it has not had its warning.
                warn(NEVER_CALLED, ConvergenceWarning)
        elif self.latest.length == 0 and "warmup_posterior" in idata and "posterior" not in idata:
            store_report(idata["warmup_posterior"], self.report)
        elif is_the_run(self.latest, idata):
            self._attached = Run(idata, report_on_edits(self.latest, idata))
            self._lent = False
        else:
            remedy = "Attach the whole run, before slicing it"
            if sampled_without_callbacks(idata) and not shares_draws(self.latest, idata):
                self.latest = unchecked_report(self._settings, NEVER_CALLED)
                self._attached = None
                remedy = "DEMetropolis and external samplers never call a callback. Use another"
            raise InputError(
                "These are not the draws that this Stop judged, so its report does not describe "
                f"them. {remedy}, or judge these draws with chainstop.check."
            )
        return idata

    def _sample_once(self, given: Mapping[str, Any]) -> Any:
        """Run ``sample(callback=self)``. It opens no block, so no other call is affected."""
        idata = self._sample(given)
        self._follow_edits()
        return idata

    def _sample(self, given: Mapping[str, Any]) -> Any:
        """Run a call of `sample` with this Stop's settings, and keep its report."""
        self._follow_edits()
        # First, so that no failure below can leave an earlier run's verdict standing.
        self.latest = unchecked_report(self._settings, NOT_STARTED)
        self._attached = None
        request = parse_request(given, self._keywords)
        self._sampling = True
        try:
            run = run_request(request, on_live=self._follow)
        finally:
            self._sampling = False
        self._keep(run, request)
        return run.idata

    def _follow(self, live: LiveRun) -> None:
        self.latest = live

    def _keep(self, run: Run, request: Request) -> None:
        if not isinstance(self.latest, LiveRun) or self.latest.report is not run.report:
            self.latest = run.report
            if not is_trace(run.idata):
                with suppress(ChainstopError):  # there are no draws
                    draws = as_draws(run.idata)
                    self.latest = Judged(run.report, draws, request.settings, request.entry_point)
        if not is_trace(run.idata):
            self._attached = run
            self._lent = True

    def _follow_edits(self) -> None:
        """Judge the latest result again if a library has edited it in place, as Bambi does."""
        if not self._lent:
            return
        self._lent = False
        run = self._attached
        if run and run.report.draws and not isinstance(self.latest, Report):
            with suppress(ChainstopError):  # it is no longer a run at all
                if is_the_run(self.latest, run.idata):
                    self._attached = Run(run.idata, report_on_edits(self.latest, run.idata))
