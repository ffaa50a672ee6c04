"""One run of one target under every rule, scored against the truth."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from calibration.rules import RULES, Halt, Stream, chainstop_rule, settings_for
from calibration.targets import Target, Truth
from chainstop import stats
from chainstop.offline import check_draws

#: A stop is false if a mean, or a 5% or 95% quantile, is off by more than this many posterior sd.
TOLERANCE = 0.25
#: The share of a target's runs that are asked the costlier questions: hold-back, forecast, status.
EXAMINED = 0.25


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
        last: The default criterion that passed last, and `without` the stop with it turned off.
        forecast: The forecast at a third of the way, over the real stop.
        alarms: Whether the run read as not mixing, cut to a tenth and to a third of its length.
    """

    scores: dict[str, Score | None] = field(default_factory=dict)
    last: str | None = None
    without: int | None = None
    forecast: float | None = None
    alarms: list[bool] = field(default_factory=list)


def stream_of(target: Target, run: int) -> Stream:
    rng = np.random.default_rng([zlib.crc32(target.name.encode()), run])
    return Stream(target, target.sampler(rng))


def trial(target: Target, run: int, rules: Iterable[str] | None = None) -> Trial:
    rules = rules or (RULES if run < target.compared else ["chainstop"])
    stream, truth, result = stream_of(target, run), target.truth(), Trial()
    halts = {name: RULES[name](stream) for name in rules}
    result.scores = {name: halt and score(stream, halt, truth) for name, halt in halts.items()}
    ours = halts.get("chainstop")
    if ours and ours.last and target.easy:
        result.last = ours.last
        if run < EXAMINED * target.runs:
            sooner = chainstop_rule(stream, **{ours.last: False})
            result.without = sooner.total if sooner else None
            reports = [
                check_draws(stream.draws(0, ours.total // part), settings_for()) for part in (10, 3)
            ]
            result.alarms = [report.status == "not_mixing" for report in reports]
            needed = reports[1].draws_needed
            result.forecast = np.inf if needed is None else (reports[1].burn + needed) / ours.total
    return result


def score(stream: Stream, halt: Halt, truth: Truth) -> Score:
    target = stream.target
    x = target.scored(stream.values(halt.burn, halt.total))
    flat = x.reshape(-1, x.shape[2])
    offset = flat.mean(axis=0) - truth.mean
    low, high = np.quantile(flat, [0.05, 0.95], axis=0)
    errors = np.abs([offset, low - truth.q05, high - truth.q95]) / truth.sd
    return Score(
        false=bool(errors.max() > TOLERANCE),
        blind=bool(target.blind and target.blind(stream.values(0, halt.total))),
        covered=float(np.mean(abs(offset) <= 1.96 * np.hypot(stats.mcse_mean(x), truth.error))),
        draws=halt.total,
    )
