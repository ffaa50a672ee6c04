"""One run of one target under every rule, scored against the truth."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from calibration.rules import RULES, Halt, Stream, settings_for
from calibration.samplers import Truth
from calibration.targets import Target
from chainstop import stats
from chainstop.runs.saved import check_draws

#: A stop is false if a mean, or a 5% or 95% quantile, is off by more than this many posterior sd.
TOLERANCE = 0.25
#: The share of a target's runs that are asked the costlier questions: forecast and status.
EXAMINED = 0.25
#: The rules that can judge a saved run, by their presets, and the length of that run.
CHECKED = {"chainstop": None, "strict": "strict", "lean": "lean", "radvel": "radvel"}
USUAL_GUESS = 1000


@dataclass(frozen=True)
class Score:
    """One stop. `blind` is whether the draws up to it held no sign of the trouble."""

    false: bool
    blind: bool
    covered: float
    draws: int


@dataclass
class Trial:
    """One run.

    Attributes:
        scores: By rule; None where it had not stopped by the cap.
        fewest: The fewest draws from which the estimates stay right up to the defaults' stop.
        accepted: If the usual guess passes `stan` and is right, whether each rule's `check` agrees.
        in_tau: The draws that the defaults keep, over the largest τ.
        forecast: The forecast at a third of the way, over the real stop.
        alarms: Whether the run read as not mixing, cut to a tenth and to a third of its length.
    """

    scores: dict[str, Score | None] = field(default_factory=dict)
    fewest: int | None = None
    accepted: dict[str, bool] = field(default_factory=dict)
    in_tau: float | None = None
    forecast: float | None = None
    alarms: list[bool] = field(default_factory=list)


def stream_of(target: Target, run: int) -> Stream:
    return Stream(target, target.blocks(run))


def trial(target: Target, run: int, rules: Iterable[str] | None = None) -> Trial:
    rules = rules or (RULES if run < target.compared else ["chainstop"])
    stream, truth, result = stream_of(target, run), target.truth(), Trial()
    halts = {name: RULES[name](stream) for name in rules}
    result.scores = {name: halt and score(stream, halt, truth) for name, halt in halts.items()}
    ours = halts.get("chainstop")
    if target.healthy and target.tuned:
        result.accepted = _accepted(stream, truth)
    if ours and target.healthy:
        kept = stream.values(ours.burn, ours.total)
        result.fewest = _fewest(stream, ours, truth)
        result.in_tau = kept.shape[1] / stats.autocorr_time(kept).max()
        if run < EXAMINED * target.runs:
            reports = [
                check_draws(stream.draws(0, ours.total // part), settings_for()) for part in (10, 3)
            ]
            result.alarms = [report.status == "not_mixing" for report in reports]
            needed = reports[1].draws if reports[1].converged else reports[1].draws_needed
            result.forecast = np.inf if needed is None else (reports[1].burn + needed) / ours.total
    return result


def _accepted(stream: Stream, truth: Truth) -> dict[str, bool]:
    def passes(preset: str | None) -> bool:
        return check_draws(stream.draws(0, USUAL_GUESS), settings_for(preset=preset)).converged

    if _wrong(stream.values(0, USUAL_GUESS), truth) or not passes("stan"):
        return {}
    return {rule: passes(preset) for rule, preset in CHECKED.items()}


def _fewest(stream: Stream, halt: Halt, truth: Truth) -> int | None:
    """Counting back from the stop in steps of a fifth, the last length that was still right."""
    fewest, kept = None, halt.total - halt.burn
    while kept >= 25 and not _wrong(stream.values(halt.burn, halt.burn + kept), truth):
        fewest, kept = halt.burn + kept, int(0.8 * kept)
    return fewest


def _wrong(x: np.ndarray, truth: Truth) -> bool:
    flat = x.reshape(-1, x.shape[2])
    low, high = np.quantile(flat, [0.05, 0.95], axis=0)
    errors = np.abs([flat.mean(axis=0) - truth.mean, low - truth.q05, high - truth.q95])
    return bool((errors / truth.sd).max() > TOLERANCE)


def score(stream: Stream, halt: Halt, truth: Truth) -> Score:
    target = stream.target
    x = target.scored(stream.values(halt.burn, halt.total))
    offset = x.mean(axis=(0, 1)) - truth.mean
    return Score(
        false=_wrong(x, truth),
        blind=bool(target.blind and target.blind(stream.values(0, halt.total))),
        covered=float(np.mean(abs(offset) <= 1.96 * np.hypot(stats.mcse_mean(x), truth.error))),
        draws=halt.total,
    )
