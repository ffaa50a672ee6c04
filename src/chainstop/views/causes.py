"""Which cause a report leads with. It is read from the message, so a stored report has one too."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from chainstop.report import Report

DIVERGENCES = re.compile(r"[\d,]+ divergences? in [\d,]+ draws")
#: The words by which each cause is known, here and in docs/troubleshooting.md.
SIGNS = {
    "not_finite": "NaN or infinity among the draws",
    "minus_inf": "The log probability is -inf",
    "divergences": " divergence",
    "energy": "E-BFMI is",
    "transient": "are a transient",
    "angle": "as an angle does",
    "axes": "must be (chain, draw, ...)",
    "strays": " stranded ",
    "modes": "in different places",
    "spreads": "have different spreads",
    "frozen": " frozen",
    "never_moved": "never moved",
    "runaway": "is running away",
    "drift": "grows in step with the run",
    "identical": "are identical",
    "too_few": "too few to judge",
}


def leading_cause(report: Report) -> str | None:
    """A key of `SIGNS`, or "short" if only length is wrong. None if it converged, or none fits."""
    if report.converged:
        return None
    found = {cause: at for cause, sign in SIGNS.items() if (at := report.message.find(sign)) >= 0}
    if found:
        return min(found, key=found.__getitem__)
    return "short" if report.status == "needs_more_draws" else None
