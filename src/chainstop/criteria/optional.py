"""Built-in criteria that are off until named."""

from __future__ import annotations

from chainstop.criteria.criterion import Criterion
from chainstop.criteria.tau_growth import MAX_TAU_GROWTH
from chainstop.hookspecs import hookimpl


@hookimpl
def chainstop_criteria() -> list[Criterion]:
    return [MAX_TAU_GROWTH]
