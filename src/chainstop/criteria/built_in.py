"""The built-in criteria, registered as any plugin's are."""

import pluggy

from chainstop.criteria.between import MAX_GR, MIN_TZ
from chainstop.criteria.criterion import Criterion
from chainstop.criteria.drift import MAX_DRIFT, MAX_SPREAD_DRIFT
from chainstop.criteria.hamiltonian import MAX_DIVERGENCES, MIN_BFMI
from chainstop.criteria.mcse import MAX_ERROR, MAX_MCSE
from chainstop.criteria.ranks import (
    MAX_NESTED_RHAT,
    MAX_RHAT,
    MAX_TAIL_ERROR,
    MIN_BULK_ESS,
    MIN_TAIL_ESS,
)
from chainstop.criteria.tau import MAX_ARCHANGE, MAX_TAU_GROWTH, MIN_AFACTOR


@pluggy.HookimplMarker("chainstop")
def chainstop_criteria() -> list[Criterion]:
    radvels = [MIN_AFACTOR, MAX_ARCHANGE, MAX_GR, MIN_TZ]
    ranks = [MAX_RHAT, MIN_BULK_ESS, MIN_TAIL_ESS, MAX_TAIL_ERROR]
    off_until_named = [MAX_MCSE, MAX_TAU_GROWTH, MAX_NESTED_RHAT, MAX_DIVERGENCES, MIN_BFMI]
    return [*radvels, *ranks, MAX_DRIFT, MAX_SPREAD_DRIFT, MAX_ERROR, *off_until_named]
