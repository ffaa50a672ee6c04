"""Judging draws that already exist."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from chainstop.criteria.ranks import MAX_NESTED_RHAT
from chainstop.draws import Draws, Scalars
from chainstop.draws.names import arviz_name
from chainstop.draws.table import MemoryTable, Table
from chainstop.estimates.blocked import BlockedEstimates, Meter, needs_blocks
from chainstop.estimates.cache import Estimates
from chainstop.plugins.calling import Observers
from chainstop.readers.loading import draws_in
from chainstop.report import Progress, Report, StoppedBy
from chainstop.report.views.live import open_status
from chainstop.rule.streaks import Streaks
from chainstop.runs.schedule import CheckSchedule, burn_in_for, streaks_for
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
    asked = {
        name: draws.sample_stats[known]
        for name in settings.selection.var_names or ()
        if name not in draws.posterior and (known := arviz_name(name)) in draws.sample_stats
    }
    return settings.selection.samples(replace(draws, posterior={**draws.posterior, **asked}))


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
    settings = settings.for_run(draws)
    scalars = Scalars(draws, settings.selection)
    in_blocks = needs_blocks(draws, scalars)
    table = Table(draws, scalars) if in_blocks else MemoryTable(draws, scalars)
    cut = _find_cut(table, settings)
    n = draws.length - cut
    every = _narrowed(n, settings.every)
    errors: dict[str, str] = {}
    # Nested R-hat is made for many chains of a few draws each.
    nested = all(c.measure is MAX_NESTED_RHAT.measure for c in settings.criteria)

    def checked(every: int) -> Streaks:
        deciding = range(n, max(every, LEAST_DRAWS) - 1, -every)[: settings.longest_streak][::-1]
        latest = deciding[0] - every if full_history and deciding else 0
        earlier = range(latest, every - 1, -every)
        earlier = earlier[:: max(1, len(earlier) // _HISTORY_CHECKS)][::-1]
        if in_blocks and deciding:
            estimates: Estimates = BlockedEstimates(
                table, cut, earlier, deciding, every, join=settings.radvel, meter=meter
            )
        else:
            estimates = _estimates(table, cut, settings)
        streaks = streaks_for(settings, estimates, every, errors)
        if nested or every >= min(settings.every, LEAST_DRAWS):
            sampled = len(deciding[:-1]) if full_history and not in_blocks else 0
            _record_earlier(streaks, [*earlier, *deciding[:sampled]], costly=not in_blocks)
            for at in deciding[sampled:]:
                streaks.record(at, thrifty=False)
        return streaks

    streaks = checked(every)
    converged = streaks.satisfied()
    if not converged and every != settings.every and n % settings.every == 0:
        # With short streaks a live run can stop under 300 draws, and it must pass here too.
        as_live = checked(settings.every)
        if as_live.satisfied():
            streaks, converged = as_live, True
    converged = converged and n >= settings.least_saved
    why: StoppedBy | None = ("criteria" if converged else "cap") if ending else None
    report = build_report(
        streaks, n, settings, converged=converged, stopped_by=why, entry_point=entry_point
    )
    if ending:
        return report
    observers = Observers(settings.registry.observers, errors)
    if streaks.checks and observers.want_checks:
        last = Progress(
            draws.chains, n, cut, dict(report.criteria), report.draws_needed, None, None
        )
        observers.checked(last)
    return _observed(report, observers)


def replay_draws(draws: Draws, settings: Settings, *, meter: Meter | None = None) -> Report:
    """Do as `replay` does, given draws that have been read and settings that have been parsed."""
    settings = settings.for_run(draws)
    table = MemoryTable(draws, Scalars(draws, settings.selection))
    schedule = CheckSchedule(settings, table, workers=available_cores())
    status = open_status(settings.progress) if settings.progress is not None else None

    def listen(progress: Progress) -> None:
        if status:
            status.update(progress)
        if meter:
            meter(progress.burn + progress.draws, draws.length)

    report = None
    try:
        schedule.advance(listen if status or meter else None, evaluate_all=True)
        report = schedule.report(stopped_by=schedule.stopped_by or "cap")
    finally:
        if status:
            status.close(report)
    return _observed(report, schedule.observers)


def _estimates(table: Table, cut: int, settings: Settings) -> Estimates:
    return Estimates(table, cut, join=settings.radvel, workers=available_cores())


def _narrowed(length: int, every: int) -> int:
    return max(1, min(every, length // 6)) if length < _SHORT_RUN else every


def _find_cut(table: Table, settings: Settings) -> int:
    """Find the cut that a live run would have reached by the end of these draws."""
    length = table.draws.length
    every = _narrowed(length, settings.every)
    burn_in = burn_in_for(settings, table, every, _estimates(table, 0, settings))
    cut = 0
    for total in range(every, length + 1, every) or [max(length, 1)]:
        cut = burn_in.cut_at(total) if length else 0
    return cut


def _record_earlier(streaks: Streaks, checks: Sequence[int], *, costly: bool) -> None:
    """Add `checks` to the history, with the `costly` criteria at a few of them."""
    next_costly = 0.0
    for n in checks:
        streaks.record(n, thrifty=False)
        streaks.outcomes.estimates.tau(n)
        streaks.note_tau(n)
        if costly and n >= next_costly:
            next_costly = 1.3 * n
            for criterion in streaks.outcomes.criteria:
                streaks.outcomes.evaluate(criterion, n)


def _observed(report: Report, observers: Observers) -> Report:
    late = observers.finished(report)
    return replace(report, warnings=[*report.warnings, *late]) if late else report
