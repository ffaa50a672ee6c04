"""A live run, as a sampler adapter sees it: feed it draws, halt when it says, then finish."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from chainstop.draws import Draws
from chainstop.draws.buffer import DrawBuffer
from chainstop.draws.convert import REPORT_ATTR
from chainstop.draws.idata import posterior_of, record_run, split_burn, to_idata
from chainstop.draws.roles import Roles
from chainstop.errors import ConvergenceWarning, InputError, SettingError, describe, log, warn
from chainstop.report import Report, ShowsReport, StoppedBy, Warmup
from chainstop.report.views.live import LiveStatus
from chainstop.report.views.text import warning_text
from chainstop.runs.schedule import CheckSchedule
from chainstop.settings.parsing import Settings
from chainstop.verdict.causes.log_density import impossible
from chainstop.verdict.entry_point import SAVED, EntryPoint
from chainstop.verdict.writing import unchecked_report

#: A check is put off by at most about this many seconds of sampling.
_BATCH_SECONDS = 0.5


@dataclass(frozen=True, repr=False)
class Run(ShowsReport):
    """A finished run: its draws, with burn-in split off and the report attached, and the report."""

    idata: Any
    report: Report


# Pickles then name the public path, whatever becomes of this one.
Run.__module__ = "chainstop"


class LiveRun:
    """Records a run's draws and applies the rule to them.

    After construction nothing here raises, except `feed` for a block of the wrong shape: a fault
    in the checks is reported, and the draws go on being recorded.

    Args:
        template: The run's variables, dims and coords. Any draws in it are ignored. Selecting
            variables that it lacks fails here, before any sampling.
        max_draws: The cap on draws per chain, burn-in included.
        existing: Draws per chain that the sampler already holds. The run will not stop short of
            them.
        not_before: Like `existing`, for draws that a checkpoint holds of this very run. It changes
            the stop only if that would have come sooner.
        status: The live display, which `finish` closes.
        started: The ``time.monotonic()`` from which ``max_time`` counts.
        workers: Threads for the costly statistics: the cores that the sampler leaves idle while it
            waits for a check.
        entry_point: How the user came in, for the verdict's remedies.

    Attributes:
        schedule: The cuts and checks so far.
        notes: Warnings for the report, to which an adapter may add.
        failure: Why checking has ended early or never began, as after a fault of ours.
        warmup: How an automatic warm-up ended, for the report.
    """

    def __init__(
        self,
        settings: Settings,
        template: Draws,
        *,
        max_draws: int | None = None,
        existing: int = 0,
        not_before: int = 0,
        status: LiveStatus | None = None,
        started: float | None = None,
        workers: int = 1,
        entry_point: EntryPoint = SAVED,
    ) -> None:
        if {"chain", "draw"} & set(settings.selection.coords):
            raise SettingError("coords cannot select chains or draws of a live run.")
        self.settings = settings
        self.entry_point = entry_point
        self._status = status
        self._max_draws = None if max_draws is None else max(max_draws, existing)
        self._started = time.monotonic() if started is None else started
        self._buffer = DrawBuffer(template, settings.selection)
        for problem in self._buffer.scalars.unmatched:
            log(problem)
        self.schedule = CheckSchedule(
            settings, self._buffer, workers=workers, floor=existing, not_before=not_before
        )
        #: The time and the length at the first check, from which the pace is measured.
        self._pace_from: tuple[float, int] | None = None
        self._seconds_per_draw: float | None = None
        self.failure: str | None = None
        self._report: Report | None = None
        self._finished = False
        self._told_hopeless = False
        self.stopped_by: StoppedBy | None = None
        self.notes: list[str] = []
        self.warmup: Warmup | None = None

    @property
    def draws(self) -> Draws:
        """All that were fed, without copying. Those past `length` came after the stop."""
        return self._buffer.draws

    @property
    def length(self) -> int:
        """Draws per chain, burn-in included, that the run has: all fed, or those up to its stop."""
        return self.schedule.length

    @property
    def kept(self) -> Draws:
        """The draws up to `length`."""
        return self.draws.take(draws=slice(self.length))

    @property
    def next_stop(self) -> int:
        """The `length` up to which no draw can be wasted, since the run cannot stop before it."""
        if self.failure:
            return self.next_check
        return max(self.next_check, self._capped(self.schedule.next_possible_stop))

    @property
    def next_check(self) -> int:
        """The `length` at which the next check falls, or the cap if that is sooner."""
        if self.failure:
            return self._capped(self._buffer.length + self.schedule.rule.every)
        return self._capped(max(self.schedule.next_check, self._buffer.length + 1))

    def _capped(self, length: int) -> int:
        if self._max_draws is None:
            return length
        return min(length, self._max_draws)

    @property
    def next_feed(self) -> int:
        """The `length` up to which a sampler may go on before it feeds us.

        Checks cost less in a batch, so those that cannot end the run wait, but only for a moment.
        """
        if self.failure or self.schedule.observers.want_checks or not self._seconds_per_draw:
            return self.next_check
        every = self.schedule.rule.every
        more = every * int(_BATCH_SECONDS / (every * self._seconds_per_draw))
        return min(self.next_check + more, self.next_stop)

    @property
    def out_of_time(self) -> bool:
        limit = self.settings.max_time
        return limit is not None and time.monotonic() - self._started >= limit

    def feed(
        self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Add ``(chain, draw, ...)`` blocks of any length, and make the checks that fall in them.

        Returns whether to halt; `stopped_by` then says why, and later blocks are ignored.
        """
        if self.stopped_by:
            return True
        self.keep(posterior, sample_stats)
        self._advance()
        if self.schedule.stopped_by:
            self.stopped_by = self.schedule.stopped_by
        elif self._max_draws is not None and self._buffer.length >= self._max_draws:
            self.stopped_by = "cap"
        elif self.out_of_time:
            self.stopped_by = "time"
        return self.stopped_by is not None

    def learn(self, roles: Roles) -> None:
        """Take the roles as they stand after the sampler's warm-up, before the first block."""
        self._buffer.learn(roles)

    def keep(
        self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any] | None = None
    ) -> None:
        """Add blocks without checking them yet."""
        self._buffer.append(posterior, sample_stats or {}, most=self._max_draws)
        self._report = None

    def show(self, text: str, *, passing: bool = False) -> None:
        """Put a line in the live status. A `passing` one may be skipped."""
        self._show("note", text, passing=passing)

    def add_notes(self, notes: Sequence[str]) -> None:
        """Add warnings to the report, even after the run has finished."""
        self.notes += notes
        if self._report is not None and notes:
            self._report = replace(self._report, warnings=[*self._report.warnings, *notes])

    def finish(self, stopped_by: StoppedBy | None = None) -> Report:
        """End the run, once. `stopped_by` is used if the run has not already halted by itself.

        Closes the display, tells observers, and warns if the run did not converge.
        """
        if not self._finished:
            self._finished = True
            self.stopped_by = self.schedule.stopped_by or self.stopped_by or stopped_by
            self._report = None
            report = self.report
            self._show("close", report)
            self.add_notes(self.schedule.observers.finished(report))
            warn_unless_converged(report)
        return self.report

    @property
    def report(self) -> Report:
        """The report on the draws so far."""
        try:
            if self._report is None and not self.failure:
                report = self.schedule.report(
                    stopped_by=self.stopped_by, notes=self.notes, entry_point=self.entry_point
                )
                self._report = replace(report, warmup=self.warmup)
        except KeyboardInterrupt:
            if not self._finished:
                raise
            self.failure = "The final report was interrupted. chainstop.check makes another."
        except Exception as error:
            self._fail(error)
        if self._report is None:
            burn = min(self.schedule.cut, self.length)
            self._report = replace(
                unchecked_report(self.settings, self.failure or "", self.draws, notes=self.notes),
                stopped_by=self.stopped_by,
                chains=self.draws.chains,
                draws=self.length - burn,
                burn=burn,
                warmup=self.warmup,
            )
        return self._report

    def idata(self) -> Any:
        """The draws that were fed, with burn-in split off and the report attached."""
        return self.attach(to_idata(self.kept))

    def attach(self, idata: Any) -> Any:
        """Store the report in `idata`, this run's draws, and move burn-in to the warm-up groups."""
        earliest = max(0, self.schedule.floor - self.report.burn)
        return attach_report(idata, self.report, replace(self.draws, earliest_stop=earliest))

    def _advance(self) -> None:
        if self.failure or self._buffer.length < self.schedule.next_check:
            return
        self._measure_pace()
        try:
            listener = partial(self._show, "update") if self._status else None
            self.schedule.advance(listener, seconds_per_draw=self._seconds_per_draw)
            self._tell_if_hopeless()
        except Exception as error:
            self._fail(error)

    def _measure_pace(self) -> None:
        now = time.monotonic()
        if self._pace_from is None:
            self._pace_from = now, self._buffer.length
        since, base = self._pace_from
        if self._buffer.length > base:
            self._seconds_per_draw = (now - since) / (self._buffer.length - base)

    def _tell_if_hopeless(self) -> None:
        """Say so at once, since the report may be hours away."""
        streaks = self.schedule.streaks
        if self._told_hopeless or not streaks.checks:
            return
        n = streaks.checks[-1]
        fault = streaks.outcomes.health(n).fault
        if fault is None:
            return
        if fault.final:
            message: str | None = f"this run cannot pass. {fault.message}"
        else:
            message = impossible(streaks.outcomes.estimates, n)
        if message:
            self._told_hopeless = True
            log(message)

    def _fail(self, error: Exception) -> None:
        self.failure = (
            f"chainstop itself failed ({describe(error)}), so it stopped checking. The draws are "
            "intact."
        )
        log("a fault of its own has ended the checks. The draws are intact.", error=error)

    def _show(self, method: str, *arguments: Any, **options: Any) -> None:
        """Call the live status, if there is one."""
        try:
            if self._status:
                getattr(self._status, method)(*arguments, **options)
        except Exception as error:
            self._status = None
            self.notes.append(f"The live status failed ({describe(error)}) and was turned off.")


def attach_report(idata: Any, report: Report, draws: Draws) -> Any:
    """Store in `idata` the report on `draws`, and all that `check` needs in order to agree with it.

    Any burn-in is moved to the warm-up groups. Every result gets its report here.
    """
    sizes = posterior_of(idata).sizes
    shape = sizes.get("chain"), sizes.get("draw")
    if report.burn and shape == (report.chains, report.burn + report.draws):
        split_burn(idata, report.burn)
    elif shape != (report.chains, report.draws):
        raise InputError(
            f"These draws are (chain, draw) = {shape}, but the report is about "
            f"{(report.chains, report.draws)}, so it does not describe them."
        )
    roles = draws.roles.after(draws.posterior, report.burn)
    record_run(idata, replace(draws, roles=roles))
    return store_report(idata, report)


def store_report(idata: Any, report: Report) -> Any:
    """Put `report` in the place of any that `idata` has."""
    posterior_of(idata).attrs[REPORT_ATTR] = report.to_json()
    return idata


def warn_unless_converged(report: Report) -> None:
    """The one warning of a run that ended unconverged."""
    if not report.converged:
        warn(warning_text(report), ConvergenceWarning)
