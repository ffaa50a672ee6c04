"""The study's results, as Markdown tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import binomtest

from calibration.broken import LENGTHS, Warned
from calibration.rules import RULES
from calibration.study import Score, Trial
from calibration.targets import Target

Results = Mapping[Target, Sequence[Trial]]


def runs_of(trials: Iterable[Trial], rule: str) -> int:
    return sum(rule in trial.scores for trial in trials)


def stops(trials: Iterable[Trial], rule: str) -> list[Score]:
    return [score for trial in trials if (score := trial.scores.get(rule))]


def false_stops(trials: Sequence[Trial], rule: str) -> tuple[int, int]:
    """How many there were, and in how many runs."""
    return sum(score.false for score in stops(trials, rule)), runs_of(trials, rule)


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


def false_stop_table(results: Results) -> str:
    def row(target: Target, trials: Sequence[Trial]) -> list[object]:
        blind = sum(score.false and score.blind for score in stops(trials, "chainstop"))
        ours, *others = (false_stops(trials, rule) for rule in RULES)
        cell = f"**{rate(*ours)}**" + (f", {blind} blind" if blind else "")
        runs = f"{ours[1]}" + (f" ({others[0][1]})" if others[0][1] < ours[1] else "")
        return [target.name, runs, cell, *(percent(count / among) for count, among in others)]

    rows = (row(*item) for item in results.items())
    return table("False stops, % of runs (95% interval)", ["Target", "Runs", *RULES], rows)


def cost_table(results: Results) -> str:
    def cell(trials: Sequence[Trial], rule: str) -> str:
        scores = stops(trials, rule)
        if not scores:
            return "no stop"
        runs = runs_of(trials, rule)
        share = "" if len(scores) == runs else f" ({len(scores)} of {runs})"
        covered = np.mean([score.covered for score in scores])
        return f"{np.median([score.draws for score in scores]):,.0f}{share} / {100 * covered:.0f}"

    rows = ([t.name, *(cell(trials, rule) for rule in RULES)] for t, trials in results.items())
    title = "Median draws per chain at the stop (runs that stopped, if not all) / coverage in %"
    return table(title, ["Target", *RULES], rows)


def easy_table(results: Results) -> str:
    def row(target: Target, trials: Sequence[Trial]) -> list[object]:
        covered = 100 * np.array([score.covered for score in stops(trials, "chainstop")])
        error = 1.96 * covered.std() / np.sqrt(len(covered))
        last, times = Counter(trial.last for trial in trials).most_common(1)[0]
        examined = [trial for trial in trials if trial.forecast is not None]
        delays = [
            trial.scores["chainstop"].draws / trial.without - 1
            for trial in examined
            if trial.last == last and trial.without
        ]
        return [
            target.name,
            f"{covered.mean():.1f} ± {error:.1f}",
            f"{last} ({percent(times / len(trials))}%)",
            f"+{100 * np.median(delays):.0f}%" if delays else "",
            f"{sum(0.5 <= trial.forecast <= 2 for trial in examined)}/{len(examined)}",
            f"{sum(sum(trial.alarms) for trial in examined)}/{2 * len(examined)}",
        ]

    header = ["Target", "Coverage, %", "Passes last", "Costs", "Forecast", "False alarms"]
    rows = (row(*item) for item in results.items() if item[0].easy)
    return table("The defaults on the easy targets", header, rows)


def broken_table(warned: Mapping[str, Sequence[Warned]]) -> str:
    def row(name: str, runs: Sequence[Warned]) -> list[object]:
        noticed = np.sum([run.noticed for run in runs], axis=0)
        halts = [run.gave_up for run in runs if run.gave_up]
        gave_up = f"{percent(len(halts) / len(runs))}, at {np.median(halts):,.0f}" if halts else 0
        return [name, len(runs), *(rate(int(count), len(runs)) for count in noticed), gave_up]

    header = ["Fault", "Runs", *(f"At {n:,} draws" for n in LENGTHS), "Gave up"]
    return table("not_mixing, % of runs", header, (row(*item) for item in warned.items()))


def totals(results: Results) -> Iterator[str]:
    for kind, easy in (("Easy", True), ("Treacherous", False)):
        trials = [trial for t, some in results.items() if t.easy == easy for trial in some]
        if trials:
            rates = (f"{rule} {rate(*false_stops(trials, rule))}" for rule in RULES)
            yield f"{kind}, {len(trials):,} runs. False stops, %: {'; '.join(rates)}"
    examined = [trial for some in results.values() for trial in some if trial.forecast is not None]
    if examined:
        close = sum(0.5 <= trial.forecast <= 2 for trial in examined)
        alarms = sum(sum(trial.alarms) for trial in examined)
        yield f"Forecasts within a factor of two, %: {rate(close, len(examined))}"
        yield f"Healthy short runs called not mixing, %: {rate(alarms, 2 * len(examined))}"
