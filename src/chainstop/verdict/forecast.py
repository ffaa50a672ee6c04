"""Forecasting how many draws a run will need."""

import math
from collections.abc import Mapping

import numpy as np

from chainstop.criteria import Criterion
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.stopping import Stopping
from chainstop.rule.streaks import Streaks


def starts(outcomes: Outcomes, n: int) -> dict[str, float]:
    """When each criterion evaluated at `n` should begin to pass; NaN if it fails and cannot say."""
    return {
        criterion.name: _start(criterion, outcomes, n, passed=outcome.passed)
        for criterion in outcomes.criteria
        if (outcome := outcomes.known[criterion.name].get(n)) and outcome.whole
    }


def _start(criterion: Criterion, outcomes: Outcomes, n: int, *, passed: bool) -> float:
    if criterion.forecast is None:
        return 0 if passed else math.nan
    try:
        with np.errstate(all="ignore"):
            start = float(criterion.forecast(outcomes.stats(n), criterion.threshold))
    except Exception:
        start = math.nan
    return start if math.isfinite(start) or not passed else 0


def forecast(
    streaks: Streaks, n: int, stopping: Stopping, begins: Mapping[str, float]
) -> int | None:
    """The kept draws per chain at the stop, given the `starts` of the criteria."""
    every = streaks.outcomes.every
    next_pass = float(n + 1)
    for criterion in streaks.outcomes.criteria:
        start = begins.get(criterion.name, 0)
        if not math.isfinite(start):
            return None
        next_pass = max(next_pass, start + (criterion.consecutive - 1) * every)
        if n in streaks.outcomes.known[criterion.name] and not criterion.costly:
            missing = criterion.consecutive - streaks.known_streak(criterion)
            next_pass = max(next_pass, n + missing * every)
    return n + every * math.ceil((stopping.expected(next_pass) - n) / every)
