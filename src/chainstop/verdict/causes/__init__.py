"""The likeliest cause of a run's failure, which decides the advice and never the status."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from chainstop.report_data import Cause
from chainstop.rule.faults import Fault
from chainstop.verdict.causes.angles import wrapped_angle
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.divergences import divergences, remedy_for_divergences
from chainstop.verdict.causes.log_density import far_below, impossible
from chainstop.verdict.causes.transient import transient
from chainstop.verdict.evidence import Evidence

#: Faults that say what the chains do, and leave room for a reason why.
_SYMPTOMS = {"modes", "spreads", "drift", "strays"}


def explanation(evidence: Evidence, fault: Fault | None) -> tuple[Cause | None, str] | None:
    """The cause and the message for a run that is failing, or None if only its length is wrong."""
    named = _cause_of(evidence, fault) if fault else None
    if fault and named in {None, "not_finite", "identical"} and fault.kind != "still":
        return named, _in_users_words(evidence, fault)
    signs: dict[Cause, Callable[[], str | None]] = {
        "minus_inf": lambda: impossible(evidence.estimates, evidence.n),
        "axes": lambda: swapped_axes(evidence.draws, evidence.entry_point),
    }
    if fault is None or fault.kind in _SYMPTOMS:
        signs["angle"] = lambda: wrapped_angle(evidence)
        signs["divergences"] = lambda: divergences(evidence, fault)
        signs["strays"] = lambda: far_below(evidence)
        signs["transient"] = lambda: transient(evidence)
    with np.errstate(all="ignore"):
        for cause, sign in signs.items():
            if message := sign():
                return cause, message
    return (named, _in_users_words(evidence, fault)) if fault else None


def _cause_of(evidence: Evidence, fault: Fault) -> Any:
    if fault.kind not in {"unfit", "still"}:
        return fault.kind
    if fault.column is None:
        return "identical" if fault.final else None
    if fault.kind == "unfit":
        return "not_finite"
    return (
        "never_moved" if evidence.outcomes.health(evidence.n).constant[fault.column] else "frozen"
    )


def _in_users_words(evidence: Evidence, fault: Fault) -> str:
    if fault.kind == "divergences":
        return f"{fault.message} {remedy_for_divergences(evidence)}"
    if fault.column is None or not fault.message.endswith(" var_names."):
        return fault.message
    scalars = evidence.estimates.scalars
    name = next(name for name, span in scalars.spans.items() if fault.column < span.stop)
    setting = evidence.entry_point.setting("var_names", f"~{name}", repr(f"~{name}"))
    return f"{fault.message.removesuffix('var_names.')}{setting}."
