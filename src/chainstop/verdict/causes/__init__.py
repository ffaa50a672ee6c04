"""The likeliest cause of a run's failure, which decides the advice and never the status."""

from __future__ import annotations

import numpy as np

from chainstop.rule.faults import Fault
from chainstop.verdict.causes.angles import wrapped_angle
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.divergences import divergences, remedy_for_divergences
from chainstop.verdict.causes.log_density import far_below, impossible
from chainstop.verdict.causes.transient import transient
from chainstop.verdict.evidence import Evidence

#: Faults that say what the chains do, and leave room for a reason why.
_SYMPTOMS = {"modes", "spreads", "drift", "strays"}


def explanation(evidence: Evidence, fault: Fault | None) -> str | None:
    """The message for a run that is failing, or None if only its length is wrong."""
    if fault and fault.kind == "unfit":
        return _in_users_words(evidence, fault)
    with np.errstate(all="ignore"):
        cause = impossible(evidence.estimates, evidence.n) or swapped_axes(
            evidence.draws, evidence.entry_point
        )
        if not cause and (fault is None or fault.kind in _SYMPTOMS):
            cause = (
                wrapped_angle(evidence)
                or divergences(evidence, fault)
                or far_below(evidence)
                or transient(evidence)
            )
    return cause or (_in_users_words(evidence, fault) if fault else None)


def _in_users_words(evidence: Evidence, fault: Fault) -> str:
    if fault.kind == "divergences":
        return f"{fault.message} {remedy_for_divergences(evidence)}"
    if fault.column is None or not fault.message.endswith(" var_names."):
        return fault.message
    scalars = evidence.estimates.scalars
    name = next(name for name, span in scalars.spans.items() if fault.column < span.stop)
    setting = evidence.entry_point.setting("var_names", f"~{name}", repr(f"~{name}"))
    return f"{fault.message.removesuffix('var_names.')}{setting}."
