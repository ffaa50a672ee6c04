"""The study's results, as Markdown tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import binomtest

from calibration.broken import LENGTHS, Warned
from calibration.saved import JUDGES
from calibration.study import Score, Trial
from calibration.targets import Target

Results = Mapping[Target, Sequence[Trial]]


def stops(trials: Iterable[Trial], rule: str) -> list[Score]:
    return [score for trial in trials if (score := trial.scores.get(rule))]


def false_stops(trials: Sequence[Trial], rule: str) -> tuple[int, int]:
    """How many there were, and in how many runs."""
    return sum(score.false for score in stops(trials, rule)), len(trials)


def percent(share: float) -> str:
    return f"{100 * share:.1f}".removesuffix(".0") if share < 0.1 else f"{100 * share:.0f}"


def interval(count: int, runs: int) -> tuple[float, float]:
    """Wilson's 95% interval."""
    return tuple(binomtest(count, runs).proportion_ci(method="wilson"))


def rate(count: int, runs: int) -> str:
    low, high = interval(count, runs)
    return f"{percent(count / runs)} ({percent(low)}–{percent(high)})"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return f"{title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def grouped(results: Results) -> dict[str, list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for target, trials in results.items():
        groups.setdefault(target.group, []).extend(trials)
    return groups


def median_stop(trials: Iterable[Trial], rule: str) -> float:
    """In draws per chain, burn-in included. A run that did not stop counts as infinity."""
    scores = [trial.scores[rule] for trial in trials]
    return float(np.median([score.draws if score else np.inf for score in scores]))


def summary_table(results: Results, rules: Sequence[str]) -> str:
    rows = (
        [group, len(trials), *(rate(*false_stops(trials, rule)) for rule in rules)]
        for group, trials in grouped(results).items()
    )
    return table("False stops in % (95% interval)", ["", "Runs", *rules], rows)


def target_table(results: Results, rules: Sequence[str]) -> str:
    def cell(trials: Sequence[Trial], rule: str) -> str:
        made, stop = stops(trials, rule), median_stop(trials, rule)
        blind = sum(score.false and score.blind for score in made)
        false = f"{false_stops(trials, rule)[0]}" + (f" ({blind} blind)" if blind else "")
        return f"{len(made)} / {false} / {f'{stop:,.0f}' if np.isfinite(stop) else '–'}"

    def passed(trials: Sequence[Trial]) -> str:
        usual = [trial.accepted for trial in trials if trial.accepted is not None]
        return f"{sum(usual)} of {len(usual)}" if usual else ""

    rows = (
        [target.name, len(trials), *(cell(trials, rule) for rule in rules), passed(trials)]
        for target, trials in results.items()
    )
    header = ["Target", "Runs", *rules, "Pass at 1,000"]
    return table("Stops / false stops / median stop", header, rows)


def saved_table(passed: Mapping[str, Mapping[str, Sequence[bool]]]) -> str:
    rows = (
        [name, len(by_rule["chainstop"]), *(percent(np.mean(by_rule[rule])) for rule in by_rule)]
        for name, by_rule in passed.items()
    )
    return table("Healthy saved runs that pass check, %", ["Draws", "Runs", *JUDGES], rows)


def broken_table(warned: Mapping[str, Sequence[Warned]]) -> str:
    def row(name: str, runs: Sequence[Warned]) -> list[object]:
        noticed = np.sum([run.noticed for run in runs], axis=0)
        halts = [run.gave_up for run in runs if run.gave_up]
        gave_up = f"{percent(len(halts) / len(runs))}, at {np.median(halts):,.0f}" if halts else 0
        return [name, len(runs), *(rate(int(count), len(runs)) for count in noticed), gave_up]

    header = ["Fault", "Runs", *(f"At {n:,} draws" for n in LENGTHS), "Gave up"]
    return table("not_mixing, % of runs", header, (row(*item) for item in warned.items()))


def totals(results: Results) -> Iterator[str]:
    """The default rule's figures for each group of targets."""
    for group, trials in grouped(results).items():
        count, runs = false_stops(trials, "chainstop")
        yield f"{group}: {count} of {runs:,} runs stopped falsely"
        if not (examined := [trial for trial in trials if trial.forecast is not None]):
            continue
        covered = [score.covered for score in stops(trials, "chainstop")]
        close = sum(0.5 <= trial.forecast <= 2 for trial in examined)
        alarms = sum(sum(trial.alarms) for trial in examined)
        yield f"  Median stop: {median_stop(trials, 'chainstop'):,.0f}"
        yield f"  Stops within their margin of error, %: {rate(sum(covered), len(covered))}"
        yield f"  Forecasts within a factor of two, %: {rate(close, len(examined))}"
        yield f"  Short runs called not mixing, %: {rate(alarms, 2 * len(examined))}"
        if usual := [trial for trial in trials if trial.accepted is not None]:
            passed = sum(trial.accepted for trial in usual)
            yield f"  Healthy runs of 1,000 draws that pass: {passed} of {len(usual)}"
