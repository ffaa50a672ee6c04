"""Judging draws that already exist."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from chainstop.draws import Draws, Scalars
from chainstop.draws.names import arviz_name
from chainstop.draws.table import MemoryTable, Table
from chainstop.estimates.blocked import BlockedEstimates, Meter, needs_blocks
from chainstop.estimates.cache import Estimates
from chainstop.plugins.calling import Observers
from chainstop.readers.loading import draws_in
from chainstop.report import Progress, Report, StoppedBy
from chainstop.report.views.live import open_status
from chainstop.rule.burn import burn_in_for
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.rule import Rule
from chainstop.rule.stopping import Stopping, passes
from chainstop.rule.streaks import Streaks
from chainstop.runs.schedule import CheckSchedule
from chainstop.settings.keywords import Keywords, shows_settings
from chainstop.settings.parsing import Settings, parse_settings
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.stats.layout import available_cores
from chainstop.verdict.entry_point import SAVED, EntryPoint
from chainstop.verdict.writing import build_report

#: A run shorter than this is checked every sixth of its length, so that five checks still fit.
_SHORT_RUN = 300
#: A full history holds about this many checks before the deciding ones.
_HISTORY_CHECKS = 60
#: It has the costly criteria only each time that the run has grown by this factor.
_COSTLY_GROWTH = 1.3


@shows_settings
def check(data: Any, **settings: Unpack[Keywords]) -> Report:
    """Apply the rule to the last checks of a run, counted back from its end.

    Args:
        data: The path or paths of one run, InferenceData, a DataTree, a Dataset, a dict of
            ``(chain, draw, ...)`` arrays, one such array, a DataFrame, PyMC's ZarrTrace or a
            fit of CmdStanPy's.
    """
    parsed = parse_settings(settings)
    return check_draws(load(data, parsed), parsed)


@shows_settings
def replay(data: Any, **settings: Unpack[Keywords]) -> Report:
    """Find where a live run would have stopped. Takes what `check` takes.

    If it would not have, the report covers all the draws and `stopped_by` is "cap".
    """
    parsed = parse_settings(settings)
    return replay_draws(load(data, parsed), parsed)


def load(data: Any, settings: Settings) -> Draws:
    """Read `data`, and keep the chains and draws that ``coords`` selects."""
    draws = draws_in(data, settings.registry.readers)
    # A sampler's statistic is judged like any variable when it is asked for by name.
    posterior = dict(draws.posterior)
    for name in settings.selection.var_names or ():
        if name not in posterior and arviz_name(name) in draws.sample_stats:
            posterior[name] = draws.sample_stats[arviz_name(name)]
    return settings.selection.samples(replace(draws, posterior=posterior))


def check_draws(
    draws: Draws,
    settings: Settings,
    *,
    full_history: bool = False,
    meter: Meter | None = None,
    entry_point: EntryPoint = SAVED,
    ending: bool = False,
) -> Report:
    """Do as `check` does. With `full_history`, the history also samples the earlier checks.

    Args:
        entry_point: The call that the verdict answers.
        ending: Whether that call's run would end with these draws, by the criteria or at its cap.
            It is then for the call to tell the observers, if the run does end.
    """
    rule = settings.rule_for(draws)
    scalars = Scalars(draws, settings.selection)
    in_blocks = needs_blocks(draws, scalars)
    table = Table(draws, scalars) if in_blocks else MemoryTable(draws, scalars)
    cut = _find_cut(table, rule)
    n = draws.length - cut
    checks = _SavedChecks(rule, table, cut, in_blocks, full_history, meter)

    streaks = checks.make(_narrowed(n, rule.every))
    passed = passes(streaks)
    if not passed and streaks.outcomes.every != rule.every and n % rule.every == 0:
        # With short streaks a live run can stop under 300 draws, and it must pass here too.
        as_live = checks.make(rule.every)
        passed = passes(as_live)
        if passed:
            streaks = as_live
    converged = passed and n >= rule.least_saved

    stopped_by: StoppedBy | None = None
    if ending:
        stopped_by = "criteria" if converged else "cap"
    report = build_report(
        streaks,
        n,
        settings,
        Stopping(rule),
        converged=converged,
        stopped_by=stopped_by,
        entry_point=entry_point,
    )
    if ending:
        return report
    observers = Observers(settings.registry.observers, checks.errors)
    if streaks.checks and observers.want_checks:
        results = dict(report.criteria)
        observers.checked(Progress(draws.chains, n, cut, results, report.draws_needed, None, None))
    return _observed(report, observers)


@dataclass(frozen=True)
class _SavedChecks:
    """The checks of a saved run, which are counted back from its end.

    Attributes:
        in_blocks: Whether the run is too large to hold, so that it is read once for all checks.
        full_history: Whether to sample the checks before the deciding ones too.
    """

    rule: Rule
    table: Table
    cut: int
    in_blocks: bool
    full_history: bool
    meter: Meter | None
    errors: dict[str, str] = field(default_factory=dict)

    def make(self, every: int) -> Streaks:
        """Make the checks, `every` draws apart."""
        n = self.table.draws.length - self.cut
        newest_first = range(n, max(every, LEAST_DRAWS) - 1, -every)
        deciding = newest_first[: self.rule.longest_streak][::-1]
        earlier = self._earlier(deciding, every)
        estimates = self._estimates(earlier, deciding, every)
        streaks = Streaks(Outcomes(self.rule, estimates, every, self.errors))
        too_short = every < min(self.rule.every, LEAST_DRAWS)
        if too_short and not all(criterion.short_chains for criterion in self.rule.criteria):
            return streaks
        if self.full_history and not self.in_blocks:
            _record_history(streaks, [*earlier, *deciding[:-1]], costly=True)
            deciding = deciding[-1:]
        else:
            _record_history(streaks, earlier, costly=False)
        for at in deciding:
            streaks.record(at, thrifty=False)
        return streaks

    def _earlier(self, deciding: range, every: int) -> range:
        """The checks before the deciding ones that the history is to hold."""
        if not self.full_history or not deciding:
            return range(0)
        newest_first = range(deciding[0] - every, every - 1, -every)
        stride = max(1, len(newest_first) // _HISTORY_CHECKS)
        return newest_first[::stride][::-1]

    def _estimates(self, earlier: range, deciding: range, every: int) -> Estimates:
        if not self.in_blocks or not deciding:
            return _estimates(self.table, self.cut, self.rule)
        join = self.rule.join_ensembles
        return BlockedEstimates(
            self.table, self.cut, earlier, deciding, every, join=join, meter=self.meter
        )


def replay_draws(draws: Draws, settings: Settings, *, meter: Meter | None = None) -> Report:
    """Do as `replay` does, given draws that have been read and settings that have been parsed."""
    table = MemoryTable(draws, Scalars(draws, settings.selection))
    floor = draws.earliest_stop or 0
    schedule = CheckSchedule(settings, table, workers=available_cores(), floor=floor)
    status = None
    if settings.progress is not None:
        status = open_status(settings.progress)

    def listen(progress: Progress) -> None:
        if status:
            status.update(progress)
        if meter:
            meter(progress.burn + progress.draws, draws.length)

    listener = listen if status or meter else None
    report = None
    try:
        schedule.advance(listener, evaluate_all=True)
        report = schedule.report(stopped_by=schedule.stopped_by or "cap")
    finally:
        if status:
            status.close(report)
    return _observed(report, schedule.observers)


def _estimates(table: Table, cut: int, rule: Rule) -> Estimates:
    return Estimates(table, cut, join=rule.join_ensembles, workers=available_cores())


def _narrowed(length: int, every: int) -> int:
    """The spacing of the checks in a saved run of this length."""
    if length >= _SHORT_RUN:
        return every
    return max(1, min(every, length // 6))


def _find_cut(table: Table, rule: Rule) -> int:
    """Find the cut that a live run would have reached by the end of these draws."""
    length = table.draws.length
    every = _narrowed(length, rule.every)
    burn_in = burn_in_for(rule, every, _estimates(table, 0, rule))
    if not length:
        return 0
    # The cut depends on every earlier review, so those are made in order.
    for total in range(every, length + 1, every) or [length]:
        cut = burn_in.cut_at(total)
    return cut


def _record_history(streaks: Streaks, checks: Sequence[int], *, costly: bool) -> None:
    """Add `checks` to the history, with the `costly` criteria at a few of them."""
    outcomes = streaks.outcomes
    next_costly = 0.0
    for n in checks:
        streaks.record(n, thrifty=False)
        outcomes.estimates.tau(n)
        outcomes.note_tau(n)
        if costly and n >= next_costly:
            next_costly = _COSTLY_GROWTH * n
            for criterion in outcomes.criteria:
                outcomes.evaluate(criterion, n)


def _observed(report: Report, observers: Observers) -> Report:
    late = observers.finished(report)
    return replace(report, warnings=[*report.warnings, *late])
