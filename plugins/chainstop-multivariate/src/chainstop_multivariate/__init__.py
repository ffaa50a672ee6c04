"""Diagnostics of all the parameters at once, as functions and as chainstop criteria."""

from __future__ import annotations

import chainstop
from chainstop_multivariate._multi_ess import MIN_MULTI_ESS, min_ess, multi_ess
from chainstop_multivariate._r_minus_1 import MAX_R_MINUS_1, r_minus_1

__all__ = ["min_ess", "multi_ess", "r_minus_1"]


@chainstop.hookimpl
def chainstop_criteria() -> list[chainstop.Criterion]:
    return [MIN_MULTI_ESS, MAX_R_MINUS_1]
