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
#: How many of a target's runs are asked the costlier questions: forecast and status.
EXAMINED = 3
#: The draws per chain of a saved run of the usual length.
USUAL_GUESS = 1000


@dataclass(frozen=True)
class Score:
    """One stop.

    Attributes:
        blind: Whether the draws up to it held no sign of the trouble.
        covered: Whether every estimate was within the margin of error that the rule stated.
        error: The furthest that any estimate was from the truth, in posterior sd.
    """

    error: float
    blind: bool
    covered: bool
    draws: int

    @property
    def false(self) -> bool:
        return self.error > TOLERANCE


@dataclass
class Trial:
    """One run.

    Attributes:
        scores: By rule; None where it had not stopped by the cap.
        accepted: Whether `check` passes the usual guess, if that passes `stan` and is right.
        in_tau: The draws that the defaults keep, over the largest τ.
        forecast: The forecast at a third of the way, over the real stop.
        alarms: Whether the run read as not mixing, cut to a tenth and to a third of its length.
    """

    scores: dict[str, Score | None] = field(default_factory=dict)
    accepted: bool | None = None
    in_tau: float | None = None
    forecast: float | None = None
    alarms: list[bool] = field(default_factory=list)


def stream_of(target: Target, run: int) -> Stream:
    return Stream(target, target.blocks(run))


def trial(target: Target, run: int, rules: Iterable[str]) -> Trial:
    stream, truth, result = stream_of(target, run), target.truth(), Trial()
    halts = {name: RULES[name](stream) for name in rules}
    result.scores = {name: halt and score(stream, halt, truth) for name, halt in halts.items()}
    ours = halts.get("chainstop")
    if target.healthy and target.tuned:
        result.accepted = _accepted(stream, truth)
    if ours and target.healthy:
        kept = stream.values(ours.burn, ours.total)
        result.in_tau = kept.shape[1] / stats.autocorr_time(kept).max()
        if run < EXAMINED:
            reports = [
                check_draws(stream.draws(0, ours.total // part), settings_for()) for part in (10, 3)
            ]
            result.alarms = [report.status == "not_mixing" for report in reports]
            needed = reports[1].draws if reports[1].converged else reports[1].draws_needed
            result.forecast = np.inf if needed is None else (reports[1].burn + needed) / ours.total
    return result


def _accepted(stream: Stream, truth: Truth) -> bool | None:
    def passes(preset: str | None) -> bool:
        return check_draws(stream.draws(0, USUAL_GUESS), settings_for(preset=preset)).converged

    if _largest_error(stream.values(0, USUAL_GUESS), truth) > TOLERANCE or not passes("stan"):
        return None
    return passes(None)


def _largest_error(x: np.ndarray, truth: Truth) -> float:
    """The furthest that any mean, or 5% or 95% quantile, is from the truth, in posterior sd."""
    flat = x.reshape(-1, x.shape[2])
    errors = [flat.mean(axis=0) - truth.mean]
    if truth.q05 is not None:
        low, high = np.quantile(flat, [0.05, 0.95], axis=0)
        errors += [low - truth.q05, high - truth.q95]
    return float((np.abs(errors) / truth.sd).max())


def score(stream: Stream, halt: Halt, truth: Truth) -> Score:
    target = stream.target
    x = target.scored(stream.values(halt.burn, halt.total))
    error = _largest_error(x, truth)
    return Score(
        error=error,
        blind=bool(target.blind and target.blind(stream.values(0, halt.total))),
        covered=halt.margin is not None and error <= halt.margin,
        draws=halt.total,
    )
