"""The stronger evidence that the default rule asks for before it stops a short run.

A live run is checked again and again, and would stop at whichever check happened to flatter it. So,
as in a sequential clinical trial, the limits start tight and relax to the thresholds themselves.
"""

from chainstop.criteria.drift import tightened
from chainstop.rule.outcomes import Outcomes

#: The limits go as these powers of the run's length. A slow drift is hard to see in a short run,
#: while a healthy run loses little by waiting for a check at which its trends are small.
_ERROR_POWER, _DRIFT_POWER = 1 / 3, 1.5


def passes_clearly(outcomes: Outcomes, n: int, full_length: int) -> bool:
    """Whether `n` draws meet the limits for their length. From `full_length` on there are none."""
    share, scalars = n / full_length, len(outcomes.health(n).judged)
    for criterion in outcomes.criteria if share < 1 else ():
        if criterion.name == "maxError":
            limit = criterion.threshold * share**_ERROR_POWER
        elif criterion.name in ("maxDrift", "maxSpreadDrift"):
            limit = tightened(criterion.threshold, share**_DRIFT_POWER, scalars)
        else:
            continue
        if outcomes.evaluate(criterion, n).value > limit:
            return False
    return True
