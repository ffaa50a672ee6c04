"""When the checks of a run fall, where its burn-in is cut and where it stops."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from chainstop.draws.table import Table
from chainstop.estimates.cache import Estimates
from chainstop.plugins.calling import Observers
from chainstop.report import Progress, Report, StoppedBy
from chainstop.rule.burn import AutoBurnIn, BurnIn, FixedBurnIn, RadvelBurnIn
from chainstop.rule.early import passes_clearly
from chainstop.rule.faults import Fault
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.presets import CONFIRMED
from chainstop.rule.streaks import Streaks
from chainstop.settings.parsing import Settings
from chainstop.verdict.causes import live_findings
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.writing import build_report, latest_results

#: A run on display has everything evaluated, and is diagnosed, each time it grows by this factor.
_DIAGNOSIS_GROWTH = 1.5
_FORECAST_GROWTH = 1.15
#: `give_up` needs this many diagnoses in a row of not mixing, and this many kept draws.
#: For a fault that is final, one is enough.
_IN_A_ROW, _LEAST_TO_GIVE_UP = 2, 400


def burn_in_for(settings: Settings, table: Table, every: int, estimates: Estimates) -> BurnIn:
    """The burn-in rule that the settings, or else the draws' origin, call for."""
    draws, burn = table.draws, settings.burn
    if burn is None:
        burn = "auto" if draws.auto_burn else 0
    if burn != "auto":
        return FixedBurnIn(burn)
    if draws.earliest_stop is not None:
        return FixedBurnIn(0)
    if settings.radvel:
        return RadvelBurnIn(estimates, settings.burn_gr, settings.burn_afactor)
    return AutoBurnIn(table, every, slow=settings.preset is None)


def streaks_for(
    settings: Settings, estimates: Estimates, every: int, errors: dict[str, str]
) -> Streaks:
    outcomes = Outcomes(settings.criteria, estimates, every, errors, strays=settings.strays)
    return Streaks(outcomes, wild_starts=settings.given is not None)


class CheckSchedule:
    """Makes each check as the draws for it arrive.

    Attributes:
        settings: Those given, with the floor raised once a first pass is waiting to be confirmed.
        streaks: The checks since the latest cut.
        checked: Draws per chain, burn-in included, at the latest check.
        floor: Draws per chain, burn-in included, before which the run may not stop.
        not_before: Draws per chain that a checkpoint holds. It becomes the `floor` only if the run
            would have stopped sooner, so a killed run otherwise stops where an unbroken one does.
        stopped_by: "criteria" or "gave_up", once either has happened.
    """

    def __init__(
        self, settings: Settings, table: Table, *, workers: int = 1, floor: int | None = None
    ) -> None:
        self.settings, self.table, self._workers = settings, table, workers
        self._given = settings
        self.errors: dict[str, str] = {}
        self.observers = Observers(settings.registry.observers, self.errors)
        self.stopped_by: StoppedBy | None = None
        self.floor = (table.draws.earliest_stop or 0) if floor is None else floor
        self.not_before = 0
        self._burn_in = burn_in_for(settings, table, settings.every, self._estimates(0))
        self._fixed = isinstance(self._burn_in, FixedBurnIn)
        self.streaks = self._streaks(self._estimates(self._burn_in.cut_at(0) if self._fixed else 0))
        self.checked = self.cut
        self._next_diagnosis = 2 * settings.every
        self._trouble: Fault | None = None
        self._not_mixing = 0
        self._forecasts: dict[str, float] = {}
        self._next_forecast = self._diagnosed = 0

    @property
    def length(self) -> int:
        """Draws per chain, burn-in included, that the run has: all, or those up to its stop."""
        return self.checked if self.stopped_by else self.table.draws.length

    @property
    def cut(self) -> int:
        return self.streaks.outcomes.estimates.cut

    @property
    def next_check(self) -> int:
        """Draws per chain, burn-in included, at which the next check falls."""
        return self.checked + self.settings.every

    @property
    def next_possible_stop(self) -> int:
        """Draws per chain, burn-in included, at the first check that could end the run."""
        settings, every = self.settings, self.settings.every
        # A new cut has streaks of its own, which may be complete at once.
        total = min(self.checked + every * self.streaks.checks_to_go(), self._burn_in.next_review)
        total = max(total, self.cut + settings.least_live)
        if settings.give_up:
            total = min(total, self._next_diagnosis)
        total = max(
            total, self.next_check, self.floor, self.not_before, self.cut + settings.min_draws
        )
        return self.checked + every * math.ceil((total - self.checked) / every)

    def advance(
        self,
        listener: Callable[[Progress], None] | None = None,
        *,
        evaluate_all: bool = False,
        seconds_per_draw: float | None = None,
    ) -> None:
        """Make every check that the table's draws allow, up to the stop."""
        shown = listener is not None or self.observers.want_checks
        while self.stopped_by is None and self.next_check <= self.table.draws.length:
            self._check(self.next_check, evaluate_all or shown)
            if shown and self.streaks.checks:
                progress = self.progress(seconds_per_draw)
                self.observers.checked(progress)
                if listener:
                    listener(progress)

    def progress(self, seconds_per_draw: float | None) -> Progress:
        n, outcomes = self.streaks.checks[-1], self.streaks.outcomes
        fault = outcomes.health(n).fault or self._trouble
        needed: int | None = n
        if self.stopped_by != "criteria":
            # The criteria's own forecasts move slowly and cost more than a check, so they are kept.
            if n >= self._next_forecast or self._diagnosed == n:
                self._next_forecast = int(n * _FORECAST_GROWTH)
                self._forecasts |= starts(outcomes, n)
            needed = None if fault else forecast(self.streaks, n, self.settings, self._forecasts)
        timed = needed is not None and seconds_per_draw is not None
        trouble, divergences = live_findings(outcomes.estimates, n, fault)
        return Progress(
            chains=self.table.draws.chains,
            draws=n,
            burn=self.cut,
            criteria=latest_results(self.streaks),
            draws_needed=needed,
            seconds_left=(needed - n) * seconds_per_draw if timed else None,  # type: ignore[operator]
            trouble=trouble,
            divergences=divergences,
            skipped=frozenset(name for name, known in outcomes.known.items() if n not in known),
        )

    def report(self, **options: Any) -> Report:
        """The report on the draws up to `length`. The options are those of `build_report`."""
        n, converged = self.length - self.cut, self.stopped_by == "criteria"
        return build_report(self.streaks, n, self.settings, converged=converged, **options)

    def _estimates(self, cut: int) -> Estimates:
        return Estimates(self.table, cut, join=self.settings.radvel, workers=self._workers)

    def _streaks(self, estimates: Estimates, n: int = 0) -> Streaks:
        """New streaks, with every check before `n` kept draws recorded."""
        every = self.settings.every
        streaks = streaks_for(self.settings, estimates, every, self.errors)
        for earlier in range(every, n, every):
            streaks.record(earlier)
        return streaks

    def _check(self, total: int, evaluate_all: bool) -> None:
        cut, before = self._burn_in.cut_at(total), self.streaks.outcomes.estimates
        n = total - cut
        if cut != self.cut:
            self.settings, self.floor, self._forecasts = self._given, max(self.floor, total), {}
            self._trouble, self._next_forecast = None, 0
        estimates = (before if cut == self.cut else self._estimates(cut)).for_length(n)
        if estimates is not before:
            # The streaks start again, counted over the draws as they are now kept and centred.
            self.streaks = self._streaks(estimates, n)
        if n:
            self.streaks.record(n)
            if n >= self.settings.least_live and total >= self.floor and self.streaks.satisfied():
                self._stop_or_wait(n)
            elif total >= self._next_diagnosis:
                self._next_diagnosis, self._diagnosed = int(total * _DIAGNOSIS_GROWTH), n
                self._diagnose(n, total, evaluate=evaluate_all)
        if self.stopped_by and total < self.not_before:
            self.stopped_by, self.floor, self.settings = None, self.not_before, self._given
        self.checked = total

    def _stop_or_wait(self, n: int) -> None:
        """Stop at a check that passes, unless the pass may be luck and has to be confirmed."""
        settings, full = self.settings, self.settings.confirm_from
        if full is not None and (n > full or self.floor):
            # What is left of a transient, after a cut or a resumption, hides in a short run.
            later = max(CONFIRMED * n, full)
            least = settings.every * math.ceil(later / settings.every)
            self.settings = replace(settings, least_live=least, confirm_from=None)
        elif full is None or passes_clearly(self.streaks.outcomes, n, full):
            self.stopped_by = "criteria"

    def _diagnose(self, n: int, total: int, *, evaluate: bool) -> None:
        for criterion in self.settings.criteria if evaluate else ():
            self.streaks.outcomes.evaluate(criterion, n)
        if evaluate or self.settings.give_up:
            self._trouble = diagnose(self.streaks.outcomes, n)
            stuck = self._trouble is not None and self._trouble.status == "not_mixing"
            self._not_mixing = self._not_mixing + 1 if stuck else 0
            # A later cut could drop divergences, but it never drops NaN.
            final = self._trouble is not None and self._trouble.final and (self._fixed or not stuck)
            if (
                self.settings.give_up
                and (final or (self._not_mixing >= _IN_A_ROW and n >= _LEAST_TO_GIVE_UP))
                and n >= self.settings.min_draws
                and total >= self.floor
            ):
                self.stopped_by = "gave_up"
