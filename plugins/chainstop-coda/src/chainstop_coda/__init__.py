"""The classic diagnostics of R's coda (Plummer et al. 2006), as functions and as criteria."""

from __future__ import annotations

import chainstop
from chainstop_coda._geweke import MAX_GEWEKE, geweke
from chainstop_coda._heidelberger_welch import (
    MIN_HEIDELBERGER_WELCH,
    HeidelbergerWelch,
    heidelberger_welch,
)
from chainstop_coda._raftery_lewis import MIN_RAFTERY_LEWIS, RafteryLewis, raftery_lewis
from chainstop_coda._spectral_ess import MIN_SPECTRAL_ESS, effective_size

__all__ = [
    "HeidelbergerWelch",
    "RafteryLewis",
    "effective_size",
    "geweke",
    "heidelberger_welch",
    "raftery_lewis",
]


@chainstop.hookimpl
def chainstop_criteria() -> list[chainstop.Criterion]:
    return [MAX_GEWEKE, MIN_HEIDELBERGER_WELCH, MIN_RAFTERY_LEWIS, MIN_SPECTRAL_ESS]
