"""Two reasons why one peak can look like several: labels that switch, and an angle that wraps."""

import math
import shlex
from typing import Any

import numpy as np

from chainstop.stats import ess_bulk
from chainstop.stats.arrays import Floats
from chainstop.verdict.evidence import Evidence, Finding
from chainstop.wording import listing

_TURNS = {"2π": math.tau, "360": 360.0}
#: How many of the draws must lie on the second turn.
_LEAST_DRAWS, _LEAST_SHARE = 20, 0.01
#: The largest sd of a peak, in turns.
_WIDEST = 0.2
#: Chains that have hardly moved can lie a turn apart by chance, so they must mix once wrapped.
_LEAST_ESS = 50
#: Chains with an R-hat above the first are apart, and sorting must leave under the second share
#: of the variance between them.
_APART, _LEFT = 1.3, 0.02


def switched_labels(evidence: Evidence) -> Finding | None:
    """Find scalars on which the chains disagree, though they agree on the set of their values."""
    stats, moments = evidence.stats, evidence.estimates.moments(evidence.n)
    means = moments.origin + np.ldexp(moments.mean, moments.exponent[:, None])
    # Chains that have not mixed even within their own places say nothing of modes.
    apart = (stats.rhat > _APART) & (evidence.n > 20 * stats.tau)
    variables = stats.variables[apart]
    means = means[evidence.judged[apart]]
    # The components are the elements of one variable, or else variables of their own.
    names, sizes = np.unique(variables, return_counts=True)
    for group in (*names[sizes > 1, None], names[sizes == 1]):
        rows = np.isin(variables, group)
        before, after = (x.var(axis=1).sum() for x in (means[rows], np.sort(means[rows], axis=0)))
        if after < _LEFT * before:
            return Finding(
                "modes",
                f"The chains sit in different places in {listing(stats.labels[apart][rows], 3)}, "
                "with the same values in another order. That is label switching, which more draws "
                "will not cure. Constrain the components to be ordered, or relabel the draws.",
                strength=1,
                explains_symptoms=True,
            )
    return None


def wrapped_angle(evidence: Evidence) -> Finding | None:
    """Find a scalar whose one peak shows as two, a whole turn apart."""
    angles = evidence.estimates.scalars.labels[evidence.estimates.table.periods > 0]
    for label, x in zip(*evidence.suspects, strict=True):
        for name, turn in () if label in angles else _TURNS.items():
            if _wraps(x[:, evidence.n // 10 :] / turn):
                value: Any = {label: 360}
                typed = f"{label}=360"
                if turn != 360:
                    value, typed = [label], label
                again = evidence.entry_point.judged_again("circular", value, shlex.quote(typed))
                return Finding(
                    "angle",
                    f"The draws of {label} lie in places that are {name} apart, as an angle "
                    "does when it wraps around. If it is an angle, they are one peak, so judge "
                    f"it as one with {again}.",
                    strength=0.87,
                    in_brief=f"that {label} is an angle, and wraps around at {name}",
                )
    return None


def _wraps(x: Floats) -> bool:
    """Whether `x`, in turns, is one peak that its bounds cut, or copies of one peak."""
    centre = np.angle(np.exp(1j * math.tau * x).mean()) / math.tau
    turns = np.round(x - centre)
    wrapped = x - centre - turns
    found, counts = np.unique(turns, return_counts=True)
    if len(found) < 2 or np.sort(counts)[-2] < max(_LEAST_DRAWS, _LEAST_SHARE * x.size):
        return False
    if not 0 < wrapped.std() < min(_WIDEST, x.std() / 1.5) or len(np.unique(x)) < _LEAST_DRAWS:
        return False
    # No chain can cross a bound, so each need only have mixed on its own side.
    ess = ess_bulk(wrapped - wrapped.mean(axis=1, keepdims=True))
    if not ess > max(_LEAST_ESS, 2 * len(x)):
        return False
    most, fewer = (wrapped[turns == turn] for turn in found[np.argsort(-counts)[:2]])
    if np.ptp(x) <= 1 + 1e-6:
        # The part that a bound cuts off is densest at the bound. A peak of its own is not.
        depth = np.median(abs(fewer[:, None] - [most.min(), most.max()]), axis=0).min()
        return bool(1 - np.ptp(x) < 0.2 * wrapped.std() and depth < 2 * fewer.std())
    error = most.std() * np.sqrt(x.size / ess * (1 / len(most) + 1 / len(fewer)))
    alike = 0.5 < most.std() / fewer.std() < 2
    return bool(alike and abs(most.mean() - fewer.mean()) < min(0.0225, 4 * error))
