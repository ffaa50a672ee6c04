"""Forecasting how many draws a run will need."""

import math
from collections.abc import Mapping

import numpy as np

from chainstop.criteria import Criterion
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.presets import CONFIRMED
from chainstop.rule.streaks import Streaks
from chainstop.settings.parsing import Settings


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
    streaks: Streaks, n: int, settings: Settings, begins: Mapping[str, float]
) -> int | None:
    """The kept draws per chain at the stop, given the `starts` of the criteria."""
    needed = float(max(settings.least_live, n + 1))
    for criterion in streaks.outcomes.criteria:
        start = begins.get(criterion.name, 0)
        if not math.isfinite(start):
            return None
        needed = max(needed, start + (criterion.consecutive - 1) * streaks.outcomes.every)
        if n in streaks.outcomes.known[criterion.name] and not criterion.costly:
            missing = criterion.consecutive - streaks.streak(criterion, settle=False)
            needed = max(needed, n + missing * streaks.outcomes.every)
    if settings.confirm_from is not None and needed > settings.confirm_from:
        needed *= CONFIRMED
    return n + math.ceil((needed - n) / streaks.outcomes.every) * streaks.outcomes.every
