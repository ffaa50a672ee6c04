"""Judging one run or many, and turning the reports into text and an exit code."""

import json
import traceback
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from chainstop import readers
from chainstop.cli import console
from chainstop.cli.console import Activity
from chainstop.cli.invocation import Invocation
from chainstop.draws import Draws
from chainstop.errors import ChainstopError, describe
from chainstop.report import Report
from chainstop.report.views.parameters import Show, columns_for, parameter_rows
from chainstop.report.views.text import headline, report_text, shortfall, table
from chainstop.runs import saved
from chainstop.wording import count, plain

#: Exit codes. A run that was judged and has not converged gives 1.
CONVERGED, NOT_JUDGED, INTERRUPTED = 0, 2, 130

_FEW = 5
#: A run's files, and its report or the reason why it has none.
RunResult = tuple[Sequence[Path], Report | str]


class Answer(NamedTuple):
    """What a command prints, and the code that it exits with."""

    text: str
    code: int


def verdict(invocation: Invocation, report: Report, *, wrote: str | None = None) -> Answer:
    """Show a report as the options ask. A command that `wrote` a file leaves the table to it."""
    if invocation.options.json:
        return Answer(report.to_json(), _code(report))
    show = _FEW if invocation.options.show is None else invocation.options.show
    parts = [report_text(report), f"Wrote {plain(wrote)}" if wrote else _parameters(report, show)]
    return Answer(with_config(invocation, *parts), _code(report))


def _code(result: Report | str) -> int:
    return NOT_JUDGED if isinstance(result, str) else int(not result.converged)


def with_config(invocation: Invocation, *paragraphs: str) -> str:
    """Join `paragraphs`, and name any file of settings, which the reader may not know of."""
    source = f"Settings from {plain(invocation.config)}" if invocation.config else ""
    return "\n\n".join(filter(None, [*paragraphs, source]))


def failure(error: BaseException) -> str:
    """Say why there is no verdict."""
    if isinstance(error, ChainstopError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Judge fewer variables at once, with --var-names."
    return f"Unexpected failure ({describe(error)})."


def _parameters(report: Report, show: Show) -> str:
    columns = [column for column in columns_for(report) if column.short]
    rows = parameter_rows(report, show, columns)
    if not rows:
        return ""
    header = ["parameter", *(column.short or "" for column in columns)]
    lines = table([header, *rows], right=range(1, len(header)))
    total = len(report.parameter_columns["label"])
    if len(rows) < total and isinstance(show, int):
        lines.append(f"The worst {len(rows):,} of {total:,}; --show all lists every one.")
    return "\n".join(f"  {line}" for line in lines)


def run(invocation: Invocation) -> Answer:
    with Activity(invocation.settings.progress) as activity:
        if not invocation.options.each:
            return verdict(invocation, judge(invocation, invocation.paths(), activity)[1])
        activity.begin("finding the runs")
        runs = readers.runs(invocation.paths(), invocation.settings.registry.readers)
        results: list[RunResult] = []
        for at, paths in enumerate(runs, start=1):
            try:
                results.append((paths, judge(invocation, paths, activity, f"{at}/{len(runs)} ")[1]))
            except Exception as error:  # one bad run must not hide the verdicts on the rest
                if invocation.options.debug:
                    traceback.print_exc()
                results.append((paths, failure(error)))
    return _overview(invocation, results)


def judge(
    invocation: Invocation, paths: Sequence[Path], activity: Activity, position: str = ""
) -> tuple[Draws, Report]:
    """Read one run, and return its draws and the report on them."""
    options, settings, name = invocation.options, invocation.settings, run_name(paths, short=True)
    activity.begin(f"{position}reading {name}")
    draws = saved.load(list(paths), settings)
    if options.command == "replay" or options.replay:
        activity.begin(f"{position}replaying {name}")
        if not activity.on_screen:
            return draws, saved.replay_draws(draws, settings)
        # The bar stands in for the live status, and the two would fight for the screen.
        quiet = replace(settings, progress=None)
        return draws, saved.replay_draws(draws, quiet, meter=activity.meter)
    activity.begin(f"{position}checking {name}")
    history = options.command == "report" or getattr(options, "kind", "") in {"tau", "history"}
    return draws, saved.check_draws(draws, settings, full_history=history, meter=activity.meter)


def run_name(paths: Sequence[Path], *, short: bool = False) -> str:
    """Name a run by its files, as in ``out/chain1.csv (+3)``."""
    first = paths[0].absolute().name if short else str(paths[0])
    return first + (f" (+{len(paths) - 1})" if len(paths) > 1 else "")


def _overview(invocation: Invocation, results: Sequence[RunResult]) -> Answer:
    codes = [_code(result) for _, result in results]
    for paths, result in results:
        if isinstance(result, str):
            named = any(str(path) in result for path in paths)
            console.say(f"error: {result if named else f'{run_name(paths)}: {result}'}")
    if invocation.options.json:
        return Answer(json.dumps([_entry(*judged) for judged in results]), max(codes))
    header = ("run", "verdict", "chains", "draws", "needed", "warnings", "first failure")
    lines = table([header, *(_row(*judged) for judged in results)], right=[2, 3, 4, 5])
    total = f"{codes.count(CONVERGED):,} of {count(len(codes), 'run')} converged"
    total += f"; {codes.count(NOT_JUDGED):,} could not be judged." if NOT_JUDGED in codes else "."
    return Answer(with_config(invocation, total, "\n".join(lines)), max(codes))


def _entry(paths: Sequence[Path], result: Report | str) -> dict[str, object]:
    files = {"files": [str(path) for path in paths]}
    if isinstance(result, str):
        return {**files, "converged": False, "error": result}
    return {**files, **json.loads(result.to_json())}


def _row(paths: Sequence[Path], result: Report | str) -> tuple[str, ...]:
    name = plain(run_name(paths))
    if isinstance(result, str):
        return name, "not judged", "", "", "", "", ""
    failures = [shortfall(n, c) for n, c in result.criteria.items() if not c.passed]
    return (
        name,
        headline(result).removeprefix("Not converged: ").lower(),
        f"{result.chains:,}",
        f"{result.draws:,}",
        "" if result.draws_needed is None else f"{result.draws_needed:,}",
        str(len(result.warnings) or ""),
        plain(failures[0]) if failures else "",
    )
