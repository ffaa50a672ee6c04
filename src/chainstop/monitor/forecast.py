"""How many draws the run will need."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from chainstop.monitor.rule import Rule
from chainstop.settings import Settings


def forecast(rule: Rule, n: int, settings: Settings, earlier: dict[str, float]) -> int | None:
    """The kept draws per chain at the stop, or None if a failing criterion cannot say.

    A criterion that was not evaluated at `n` keeps its forecast from `earlier`, which is updated.
    """
    needed = float(max(settings.min_draws, n + 1))
    for criterion in rule.criteria:
        outcome = rule.outcomes[criterion.name].get(n)
        if outcome is not None and outcome.whole:
            start = math.nan
            if criterion.forecast:
                with suppress(Exception), np.errstate(all="ignore"):
                    start = float(criterion.forecast(rule.stats(n), criterion.threshold))
            if not outcome.passed and not math.isfinite(start) and not criterion.forecast:
                return None
            earlier[criterion.name] = start if math.isfinite(start) else 0.0
        streak = rule.streak(criterion, settle=False)
        needed = max(
            needed,
            earlier.get(criterion.name, 0) + (criterion.consecutive - 1) * rule.every,
            n + (criterion.consecutive - streak) * rule.every if outcome else 0,
        )
    return n + math.ceil((needed - n) / rule.every) * rule.every
