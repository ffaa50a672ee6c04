"""Divergences that are too many to be chance, and where they gather."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Bools
from chainstop.rule.faults import Fault
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.sampler_warnings import diverged, statistic, tally
from chainstop.verdict.shortfalls import shortfalls
from chainstop.wording import sentence

#: Fewer than this many, or this share of the draws, are left to a warning.
_SEVERAL, _SHARE = 5, 0.005
#: Chains with an R-hat above this hardly overlap, which a funnel does not explain.
_SEPARATE = 1.5
#: They gather at one end of a scalar if their mean rank is this far from the middle, as a share of
#: the draws, and at least so many standard errors.
_OFF_CENTRE, _ERRORS = 0.2, 3


def divergences(evidence: Evidence, fault: Fault | None) -> str | None:
    found = diverged(evidence.draws, *evidence.span)
    if found is None or found.sum() < max(_SEVERAL, _SHARE * found.size):
        return None
    apart = evidence.stats.rhat.max() > _SEPARATE
    if fault and (fault.kind == "strays" or (fault.kind == "modes" and apart)):
        return None
    return (
        f"The run has {tally(found)}{_gathering(evidence, found)}: the sampler cannot follow part "
        f"of the posterior, and a longer run will not cure that. "
        f"{sentence(shortfalls(evidence, 1))} {remedy_for_divergences(evidence)}"
    )


def remedy_for_divergences(evidence: Evidence) -> str:
    accepted = statistic(evidence.draws, "acceptance_rate", *evidence.span)
    usual = 0.0 if accepted is None else float(np.mean(accepted))
    reparameterise = "Reparameterise (the non-centred form, for a hierarchical model)"
    if usual > 0.98:
        return f"{reparameterise}, since the steps are small already."
    setting = evidence.entry_point.target_accept(
        evidence.draws.library, 0.99 if usual > 0.92 else 0.95
    )
    return f"{reparameterise}, or sample again with {setting}."


def _gathering(evidence: Evidence, found: Bools) -> str:
    labels, values = evidence.suspects
    offsets = []
    for x in values:
        ordered = np.sort(x, axis=None)
        ranks = ordered.searchsorted(x[found]), ordered.searchsorted(x[found], "right")
        offsets.append(np.mean(ranks) / x.size - 0.5)
    at = int(np.argmax(np.abs(offsets)))
    if abs(offsets[at]) < max(_OFF_CENTRE, _ERRORS / np.sqrt(12 * found.sum())):
        return ""
    return f", mostly where {labels[at]} is {'low' if offsets[at] < 0 else 'high'}"
