"""When the checks of a run fall, where its burn-in is cut and where it stops."""

import math
from collections.abc import Callable
from typing import Any

from chainstop.draws.table import Table
from chainstop.estimates.cache import Estimates
from chainstop.plugins.calling import Observers
from chainstop.report import Progress, Report, StoppedBy
from chainstop.rule.burn import FixedBurnIn, burn_in_for
from chainstop.rule.faults import Fault
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.stopping import Stopping
from chainstop.rule.streaks import Streaks
from chainstop.settings.parsing import Settings
from chainstop.verdict.causes import live_findings
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.writing import build_report, latest_results

#: The criteria's own forecasts move slowly and cost more than a check, so they are kept until the
#: run has grown by this factor.
_FORECAST_GROWTH = 1.15


class CheckSchedule:
    """Makes each check as the draws for it arrive.

    Attributes:
        streaks: The checks since the latest cut.
        checked: Draws per chain, burn-in included, at the latest check.
        floor: Draws per chain, burn-in included, before which the run may not stop.
        not_before: Draws per chain that a checkpoint holds. It becomes the `floor` only if the run
            would have stopped sooner, so a killed run otherwise stops where an unbroken one does.
        stopped_by: "criteria" or "gave_up", once either has happened.
    """

    def __init__(
        self,
        settings: Settings,
        table: Table,
        *,
        workers: int = 1,
        floor: int = 0,
        not_before: int = 0,
    ) -> None:
        self._settings = settings
        self._workers = workers
        self.table = table
        self.rule = settings.rule_for(table.draws)
        self.errors: dict[str, str] = {}
        self.observers = Observers(settings.registry.observers, self.errors)
        self.stopped_by: StoppedBy | None = None
        self.not_before = not_before
        self._set_floor(floor)

        self._burn_in = burn_in_for(self.rule, self.rule.every, self._estimates(0))
        self._cut_is_fixed = isinstance(self._burn_in, FixedBurnIn)
        cut = self._burn_in.cut_at(0) if self._cut_is_fixed else 0
        self.streaks = self._new_streaks(self._estimates(cut))
        self.checked = cut

        self._next_diagnosis = 2 * self.rule.every
        self._trouble: Fault | None = None
        self._not_mixing_in_a_row = 0
        self._forecasts: dict[str, float] = {}
        self._next_forecast = 0

    @property
    def length(self) -> int:
        """Draws per chain, burn-in included, that the run has: all, or those up to its stop."""
        if self.stopped_by:
            return self.checked
        return self.table.draws.length

    @property
    def cut(self) -> int:
        return self.streaks.outcomes.estimates.cut

    @property
    def next_check(self) -> int:
        """Draws per chain, burn-in included, at which the next check falls."""
        return self.checked + self.rule.every

    @property
    def next_possible_stop(self) -> int:
        """Draws per chain, burn-in included, at the first check that could end the run."""
        rule = self.rule
        total = self.checked + rule.every * self.streaks.checks_to_go()
        # A new cut has streaks of its own, which may be complete at once.
        soonest = min(total, self._burn_in.next_review)
        soonest = max(soonest, self.cut + self._stopping.earliest)
        if rule.give_up:
            soonest = min(soonest, self._next_diagnosis)
        asked = self.cut + (rule.min_draws or 0)
        soonest = max(soonest, self.next_check, self.floor, self.not_before, asked)
        return self.checked + rule.every * math.ceil((soonest - self.checked) / rule.every)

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

    def _check(self, total: int, evaluate_all: bool) -> None:
        """Make the check at `total` draws per chain, burn-in included."""
        n = self._follow_cut(total)
        if n:
            self.streaks.record(n)
            if total >= self.floor and self._stopping.reached(self.streaks):
                self.stopped_by = "criteria"
            elif total >= self._next_diagnosis:
                self._diagnose(n, total, evaluate_all)
        if self.stopped_by and total < self.not_before:
            self.stopped_by = None
            self._set_floor(self.not_before)
        self.checked = total

    def _follow_cut(self, total: int) -> int:
        """Move the burn-in cut if the first `total` draws call for it, and count those kept."""
        cut = self._burn_in.cut_at(total)
        n = total - cut
        estimates = self.streaks.outcomes.estimates
        if cut != self.cut:
            estimates = self._estimates(cut)
            self._set_floor(max(self.floor, total))
            self._trouble = None
            self._forecasts = {}
            self._next_forecast = 0
        estimates = estimates.for_length(n)
        if estimates is not self.streaks.outcomes.estimates:
            # The streaks start again, counted over the draws as they are now kept and centred.
            self.streaks = self._new_streaks(estimates, n)
        return n

    def _set_floor(self, floor: int) -> None:
        """Forget any passes so far, and let none count before `floor` draws in all."""
        self.floor = floor
        self._stopping = Stopping(self.rule, had_transient=floor > 0)

    def _estimates(self, cut: int) -> Estimates:
        return Estimates(self.table, cut, join=self.rule.join_ensembles, workers=self._workers)

    def _new_streaks(self, estimates: Estimates, n: int = 0) -> Streaks:
        """New streaks, with every check before `n` kept draws recorded."""
        every = self.rule.every
        streaks = Streaks(Outcomes(self.rule, estimates, every, self.errors))
        for earlier in range(every, n, every):
            streaks.record(earlier)
        return streaks

    def _diagnose(self, n: int, total: int, evaluate_all: bool) -> None:
        """Look for trouble, if it is to be shown or may end the run."""
        outcomes = self.streaks.outcomes
        self._next_diagnosis = int(total * self.rule.patience.growth)
        self._next_forecast = n
        if evaluate_all:
            for criterion in outcomes.criteria:
                outcomes.evaluate(criterion, n)
        elif not self.rule.give_up:
            return
        self._trouble = diagnose(outcomes, n)
        if self._trouble and self._trouble.status == "not_mixing":
            self._not_mixing_in_a_row += 1
        else:
            self._not_mixing_in_a_row = 0
        if self._gives_up(n, total):
            self.stopped_by = "gave_up"

    def _gives_up(self, n: int, total: int) -> bool:
        rule = self.rule
        if not rule.give_up or self._trouble is None:
            return False
        if n < (rule.min_draws or 0) or total < self.floor:
            return False
        # A later cut could drop divergences, but it never drops NaN.
        may_be_cut = self._trouble.status == "not_mixing" and not self._cut_is_fixed
        if self._trouble.final and not may_be_cut:
            return True
        patience = rule.patience
        return self._not_mixing_in_a_row >= patience.in_a_row and n >= patience.least_draws

    def progress(self, seconds_per_draw: float | None) -> Progress:
        """The latest check, as observers and the live status see it."""
        n = self.streaks.checks[-1]
        outcomes = self.streaks.outcomes
        fault = outcomes.health(n).fault or self._trouble
        needed = self._draws_needed(n, fault)
        seconds_left = None
        if needed is not None and seconds_per_draw is not None:
            seconds_left = (needed - n) * seconds_per_draw
        trouble, divergences = live_findings(outcomes.estimates, n, fault)
        return Progress(
            chains=self.table.draws.chains,
            draws=n,
            burn=self.cut,
            criteria=latest_results(self.streaks),
            draws_needed=needed,
            seconds_left=seconds_left,
            trouble=trouble,
            divergences=divergences,
            skipped=frozenset(name for name, known in outcomes.known.items() if n not in known),
        )

    def _draws_needed(self, n: int, fault: Fault | None) -> int | None:
        if self.stopped_by == "criteria":
            return n
        if n >= self._next_forecast:
            self._next_forecast = int(n * _FORECAST_GROWTH)
            self._forecasts |= starts(self.streaks.outcomes, n)
        if fault:
            return None
        return forecast(self.streaks, n, self._stopping, self._forecasts)

    def report(self, **options: Any) -> Report:
        """The report on the draws up to `length`. The options are those of `build_report`."""
        return build_report(
            self.streaks,
            self.length - self.cut,
            self._settings,
            self._stopping,
            converged=self.stopped_by == "criteria",
            **options,
        )
