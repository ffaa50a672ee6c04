"""The likeliest cause of a run's failure, which decides the advice and never the status.

Each sign that is found gives a `Finding`, whose strength grows with the evidence for it.
The strongest makes the message, and the next is named if it comes close.
"""

import shlex
from dataclasses import replace

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.rule.faults import Fault
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.log_density import far_below, impossible
from chainstop.verdict.causes.modes import switched_labels, wrapped_angle
from chainstop.verdict.causes.transient import transient
from chainstop.verdict.evidence import Evidence, Finding, diverged
from chainstop.verdict.hamiltonian import are_many, divergences, remedy_for_divergences
from chainstop.wording import tally

#: A finding is named as the runner-up if its strength is within this much of the leader's.
_CLOSE = 0.15
#: The faults that say what the chains do but not why, each with its words as a runner-up.
#: Different spreads have none, since a funnel causes both them and divergences.
_SYMPTOMS = {
    "modes": "several modes or label switching",
    "strays": "a poor start for the chains that lie apart",
    "drift": "a parameter that is not identified",
    "frozen": "a poor start or too large a step",
    "spreads": "",
}


def explanation(evidence: Evidence, fault: Fault | None) -> Finding | None:
    """Explain a run that is failing. Returns None if only its length is wrong."""
    with np.errstate(all="ignore"):
        symptom = _from_fault(evidence, fault) if fault else None
        if symptom and symptom.cause in {None, "not_finite", "identical"}:
            return symptom
        if certain := misread_or_impossible(evidence):
            return certain
        if symptom and symptom.cause not in _SYMPTOMS:
            return symptom
        found = [divergences(evidence)]
        if not symptom or symptom.cause != "frozen":
            signs = switched_labels, wrapped_angle, far_below, transient
            found += [sign(evidence) for sign in signs]
    findings = [finding for finding in found if finding]
    if symptom and not any(finding.explains_symptoms for finding in findings):
        findings.append(symptom)
    if not findings:
        return None
    first, *rest = sorted(findings, key=lambda finding: -finding.strength)
    for other in rest:
        if other.in_brief and other.strength > first.strength - _CLOSE:
            runner_up = f"The next likeliest cause is {other.in_brief}."
            return replace(first, message=f"{first.message} {runner_up}")
    return first


def live_findings(estimates: Estimates, n: int, fault: Fault | None) -> tuple[str | None, int]:
    """The warning and the count of divergences for a live status, which cannot afford more."""
    found = diverged(estimates.table.draws, estimates.cut, estimates.cut + n)
    warning = (impossible(estimates, n) or fault.message) if fault else None
    if fault and fault.kind in _SYMPTOMS and found is not None and are_many(found):
        warning = f"{warning} With {tally(found)}, the cause may be a funnel: reparameterise."
    return warning, 0 if found is None else int(found.sum())


def misread_or_impossible(evidence: Evidence) -> Finding | None:
    """Find the two causes that leave no room for another, and show in even the shortest run."""
    if evidence.n > 0 and (message := impossible(evidence.estimates, evidence.n)):
        return Finding("minus_inf", message)
    return swapped_axes(evidence.draws) if evidence.entry_point.reads_files else None


def _from_fault(evidence: Evidence, fault: Fault) -> Finding:
    """Put a fault's remedy as this user would type it, and weigh the fault as a cause."""
    message = fault.message
    if fault.kind == "divergences":
        message += f" {remedy_for_divergences(evidence)}"
    elif fault.column is not None and message.endswith(" var_names."):
        scalars = evidence.estimates.scalars
        name = next(name for name, span in scalars.spans.items() if fault.column < span.stop)
        # Without its only variable, a run would have nothing left to judge.
        pattern = f"~{name if len(scalars.spans) > 1 else scalars.labels[fault.column]}"
        setting = evidence.entry_point.setting("var_names", pattern, shlex.quote(pattern))
        message = f"{message.removesuffix('var_names.')}{setting}."
    kind = fault.kind
    strength = evidence.separation if kind == "modes" else 0.8 if kind == "strays" else 0.5
    return Finding(None if kind == "unfit" else kind, message, strength, _SYMPTOMS.get(kind, ""))
