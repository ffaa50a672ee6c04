"""The likeliest cause of a run's failure, which decides the advice and never the status."""

from __future__ import annotations

import numpy as np

from chainstop.rule.faults import Fault
from chainstop.verdict.case import Case
from chainstop.verdict.causes.angles import wrapped_angle
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.divergences import divergences, remedy_for_divergences
from chainstop.verdict.causes.log_density import far_below, impossible
from chainstop.verdict.causes.transient import transient

#: Faults that say what the chains do, and leave room for a reason why.
_SYMPTOMS = {"modes", "spreads", "drift", "strays"}


def explanation(case: Case, fault: Fault | None) -> str | None:
    """The message for a run that is failing, or None if only its length is wrong."""
    if fault and fault.kind == "unfit":
        return _in_users_words(case, fault)
    with np.errstate(all="ignore"):
        cause = impossible(case.estimates, case.n) or swapped_axes(case.draws, case.entrance)
        if not cause and (fault is None or fault.kind in _SYMPTOMS):
            cause = (
                wrapped_angle(case)
                or divergences(case, fault)
                or far_below(case)
                or transient(case)
            )
    return cause or (_in_users_words(case, fault) if fault else None)


def _in_users_words(case: Case, fault: Fault) -> str:
    if fault.kind == "divergences":
        return f"{fault.message} {remedy_for_divergences(case)}"
    if fault.column is None or not fault.message.endswith(" var_names."):
        return fault.message
    scalars = case.estimates.scalars
    name = next(name for name, span in scalars.spans.items() if fault.column < span.stop)
    setting = case.entrance.setting("var_names", f"~{name}", repr(f"~{name}"))
    return f"{fault.message.removesuffix('var_names.')}{setting}."
