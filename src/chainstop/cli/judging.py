"""``check`` and ``replay``, of one run or of many."""

from __future__ import annotations

import json
import traceback
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from chainstop import readers
from chainstop.cli import console
from chainstop.cli.activity import Activity
from chainstop.cli.answer import (
    CONVERGED,
    NOT_CONVERGED,
    NOT_JUDGED,
    Answer,
    failure,
    signed,
    verdict,
)
from chainstop.cli.invocation import Invocation
from chainstop.draws import Draws
from chainstop.report import Report
from chainstop.runs import saved
from chainstop.settings import Settings
from chainstop.views.text import headline, shortfall, table
from chainstop.wording import count, plain

#: A run's files, and its report or the reason why it has none.
RunResult = tuple[Sequence[Path], Report | str]


def run(invocation: Invocation) -> Answer:
    settings, replay = invocation.settings, invocation.options.command == "replay"
    with Activity(settings.progress) as activity:
        if not invocation.options.each:
            return verdict(
                invocation, judge(invocation.paths(), settings, activity, replay=replay)[1]
            )
        activity.begin("finding the runs")
        runs = readers.runs(invocation.paths(), settings.registry.readers)
        results: list[RunResult] = []
        for number, paths in enumerate(runs, start=1):
            try:
                position = f"{number}/{len(runs)} "
                report = judge(paths, settings, activity, replay=replay, position=position)[1]
            except Exception as error:  # one bad run must not hide the verdicts on the rest
                if invocation.options.debug:
                    traceback.print_exc()
                results.append((paths, failure(error)))
            else:
                results.append((paths, report))
    return _overview(invocation, results)


def judge(
    paths: Sequence[Path],
    settings: Settings,
    activity: Activity,
    *,
    replay: bool,
    full_history: bool = False,
    position: str = "",
) -> tuple[Draws, Report]:
    """The draws of one run, and the report on them."""
    activity.begin(f"{position}reading {run_name(paths, short=True)}")
    draws = saved.load(list(paths), settings)
    activity.begin(
        f"{position}{'replaying' if replay else 'checking'} {run_name(paths, short=True)}"
    )
    if not replay:
        meter = activity.meter
        return draws, saved.check_draws(draws, settings, full_history=full_history, meter=meter)
    if activity.on_screen:
        # The bar stands in for the live status, and the two would fight for the screen.
        quiet = replace(settings, progress=None)
        return draws, saved.replay_draws(draws, quiet, meter=activity.meter)
    return draws, saved.replay_draws(draws, settings)


def run_name(paths: Sequence[Path], *, short: bool = False) -> str:
    """``out/chain1.csv (+3)``."""
    first = paths[0].absolute().name if short else str(paths[0])
    return first + (f" (+{len(paths) - 1})" if len(paths) > 1 else "")


def _overview(invocation: Invocation, results: Sequence[RunResult]) -> Answer:
    codes = [
        NOT_JUDGED if isinstance(result, str) else CONVERGED if result.converged else NOT_CONVERGED
        for _, result in results
    ]
    for paths, result in results:
        if isinstance(result, str):
            named = any(str(path) in result for path in paths)
            console.say(f"error: {result if named else f'{run_name(paths)}: {result}'}")
    if invocation.options.json:
        return Answer(json.dumps([_entry(*judged) for judged in results]), max(codes))
    header = ("run", "verdict", "chains", "draws", "needed", "warnings", "first failure")
    lines = table([header, *(_row(*judged) for judged in results)], right=[2, 3, 4, 5])
    tally = Counter(codes)
    total = f"{tally[CONVERGED]:,} of {count(len(codes), 'run')} converged"
    total += f"; {tally[NOT_JUDGED]:,} could not be judged." if tally[NOT_JUDGED] else "."
    return Answer(signed(invocation, total, "\n".join(lines)), max(codes))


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
