"""Built-in criteria that are off until named."""

from __future__ import annotations

from chainstop.criteria.criterion import Criterion
from chainstop.criteria.hamiltonian import MAX_DIVERGENCES, MIN_BFMI
from chainstop.criteria.mcse import MAX_MCSE
from chainstop.criteria.nested_rhat import MAX_NESTED_RHAT
from chainstop.criteria.tau_growth import MAX_TAU_GROWTH
from chainstop.hookspecs import hookimpl


@hookimpl
def chainstop_criteria() -> list[Criterion]:
    return [MAX_MCSE, MAX_TAU_GROWTH, MAX_NESTED_RHAT, MAX_DIVERGENCES, MIN_BFMI]
