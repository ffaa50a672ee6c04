"""The study's results, as Markdown tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import binomtest

from calibration.broken import LENGTHS, Warned
from calibration.rules import RULES
from calibration.saved import JUDGES
from calibration.study import CHECKED, Score, Trial
from calibration.targets import EASY, HELD_OUT, SEEN, Target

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


def grouped(results: Results) -> dict[str, list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for target, trials in results.items():
        groups.setdefault(target.group, []).extend(trials)
    return groups


def false_share(results: Results, groups: Collection[str], rule: str) -> float:
    """The mean over targets, so that rules that read fewer of a target's runs weigh it alike."""
    counts = [false_stops(trials, rule) for t, trials in results.items() if t.group in groups]
    return float(np.mean([count / runs for count, runs in counts]))


def median_stop(trials: Iterable[Trial], rule: str, *, relative: bool = False) -> float:
    """In draws, or in multiples of the fewest that were right. No stop counts as infinity."""
    return float(
        np.median(
            [
                (score.draws if (score := trial.scores[rule]) else np.inf)
                / (trial.fewest if relative else 1)
                for trial in trials
                if rule in trial.scores and (trial.fewest or not relative)
            ]
        )
    )


def summary_table(results: Results) -> str:
    def rows() -> Iterator[list[object]]:
        groups = grouped(results)
        for group in groups:
            yield [
                f"False stops, %: {group}",
                *(percent(false_share(results, [group], r)) for r in RULES),
            ]
        for group, trials in groups.items():
            if group in (SEEN, HELD_OUT) and (usual := [t for t in trials if t.accepted]):
                refused = {r: np.mean([not t.accepted[r] for t in usual]) for r in CHECKED}
                title = f"{group} ({len(usual)} of {len(trials)} runs)"
                yield [
                    f"Refused, %: {title}",
                    *(percent(refused[r]) if r in refused else "" for r in RULES),
                ]
                yield [f"Median stop: {title}", *(f"{median_stop(usual, r):,.0f}" for r in RULES)]
            if any(trial.fewest for trial in trials):
                spent = (f"{median_stop(trials, rule, relative=True):.1f}" for rule in RULES)
                yield [f"Draws over the fewest: {group}", *spent]

    return table("Both errors, by rule", ["", *RULES], rows())


def target_table(results: Results) -> str:
    def cell(trials: Sequence[Trial], rule: str) -> str:
        count, runs = false_stops(trials, rule)
        stop = median_stop(trials, rule)
        return f"{percent(count / runs)} / {f'{stop:,.0f}' if np.isfinite(stop) else '–'}"

    def row(target: Target, trials: Sequence[Trial]) -> list[object]:
        blind = sum(score.false and score.blind for score in stops(trials, "chainstop"))
        ours, *others = (cell(trials, rule) for rule in RULES)
        compared = runs_of(trials, "strict")
        runs = f"{len(trials)}" + (f" ({compared})" if compared < len(trials) else "")
        return [target.name, runs, f"**{ours}**" + (f", {blind} blind" if blind else ""), *others]

    rows = (row(*item) for item in results.items())
    return table("False stops in % / median stop", ["Target", "Runs", *RULES], rows)


def healthy_table(results: Results) -> str:
    def row(target: Target, trials: Sequence[Trial]) -> list[object]:
        covered = 100 * np.array([score.covered for score in stops(trials, "chainstop")])
        error = 1.96 * covered.std() / np.sqrt(len(covered))
        examined = [trial for trial in trials if trial.forecast is not None]
        return [
            target.name,
            f"{covered.mean():.1f} ± {error:.1f}",
            f"{np.median([trial.in_tau for trial in trials]):.0f}" if target.walkers else "",
            f"{sum(0.5 <= trial.forecast <= 2 for trial in examined)}/{len(examined)}",
            f"{sum(sum(trial.alarms) for trial in examined)}/{2 * len(examined)}",
        ]

    header = ["Target", "Coverage, %", "Stop, in τ", "Forecast", "False alarms"]
    rows = (row(*item) for item in results.items() if item[0].group == EASY)
    return table("The defaults on the easy targets", header, rows)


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
    for group, trials in grouped(results).items():
        count, runs = false_stops(trials, "chainstop")
        covered = np.mean([score.covered for score in stops(trials, "chainstop")])
        yield f"{group}: {count} false stops in {runs:,}, {rate(count, runs)}%"
        yield f"  Coverage: {covered:.1%}"
        if examined := [trial for trial in trials if trial.forecast is not None]:
            close = sum(0.5 <= trial.forecast <= 2 for trial in examined)
            alarms = sum(sum(trial.alarms) for trial in examined)
            yield f"  Forecasts within a factor of two, %: {rate(close, len(examined))}"
            yield f"  Short runs called not mixing, %: {rate(alarms, 2 * len(examined))}"
