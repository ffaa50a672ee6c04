"""An angle whose one peak shows as two, a whole turn apart."""

from __future__ import annotations

import math

import numpy as np

from chainstop.arrays import Floats
from chainstop.stats import ess_bulk
from chainstop.verdict.evidence import Evidence

_TURNS = {"2π": math.tau, "360": 360.0}
#: How many of the draws must lie on the second turn.
_LEAST_DRAWS, _LEAST_SHARE = 20, 0.01
#: The largest sd of a peak, in turns.
_WIDEST = 0.2
#: Chains that have hardly moved can lie a turn apart by chance, so they must mix once wrapped.
_LEAST_ESS = 50


def wrapped_angle(evidence: Evidence) -> str | None:
    for label, x in zip(*evidence.suspects, strict=True):
        for name, turn in _TURNS.items():
            if _wraps(x[:, evidence.n // 10 :] / turn):
                return (
                    f"The draws of {label} lie in places that are {name} apart, as an angle "
                    "does when it wraps around. If it is an angle, they are one peak, which more "
                    f"draws will not join. Bound {label} to one turn that is centred on the peak, "
                    "or sample its sine and cosine."
                )
    return None


def _wraps(x: Floats) -> bool:
    """Whether `x`, in turns, is one peak that its bounds cut, or copies of one."""
    centre = np.angle(np.exp(1j * math.tau * x).mean()) / math.tau
    turns = np.round(x - centre)
    wrapped = x - centre - turns
    found, counts = np.unique(turns, return_counts=True)
    sd = wrapped.std()
    if len(found) < 2 or np.sort(counts)[-2] < max(_LEAST_DRAWS, _LEAST_SHARE * x.size):
        return False
    if not 0 < sd < min(_WIDEST, x.std() / 1.5) or len(np.unique(x)) < _LEAST_DRAWS:
        return False
    bounded = np.ptp(x) <= 1 + 1e-6
    # No chain can cross a bound, so each need only have mixed on its own side.
    sides = wrapped.mean(axis=1, keepdims=True) if bounded else 0
    if not ess_bulk(wrapped - sides) > max(_LEAST_ESS, 2 * len(x)):
        return False
    if bounded:
        return bool(1 - np.ptp(x) < 0.2 * sd)
    one, other = (wrapped[turns == turn] for turn in found[np.argsort(-counts)[:2]])
    alike = 0.5 < one.std() / other.std() < 2
    return bool(alike and abs(one.mean() - other.mean()) < min(0.0225, 0.5 * sd))
