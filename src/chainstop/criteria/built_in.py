"""The built-in criteria, registered as any plugin's are."""

import pluggy

from chainstop.criteria.afactor import MIN_AFACTOR
from chainstop.criteria.archange import MAX_ARCHANGE
from chainstop.criteria.bfmi import MIN_BFMI
from chainstop.criteria.bulk_ess import MIN_BULK_ESS
from chainstop.criteria.criterion import Criterion
from chainstop.criteria.divergences import MAX_DIVERGENCES
from chainstop.criteria.drift import MAX_DRIFT
from chainstop.criteria.gelman_rubin import MAX_GR
from chainstop.criteria.margin_of_error import MAX_ERROR
from chainstop.criteria.mcse import MAX_MCSE
from chainstop.criteria.nested_rhat import MAX_NESTED_RHAT
from chainstop.criteria.rhat import MAX_RHAT
from chainstop.criteria.spread_drift import MAX_SPREAD_DRIFT
from chainstop.criteria.tail_error import MAX_TAIL_ERROR
from chainstop.criteria.tail_ess import MIN_TAIL_ESS
from chainstop.criteria.tau_growth import MAX_TAU_GROWTH
from chainstop.criteria.tz import MIN_TZ


@pluggy.HookimplMarker("chainstop")
def chainstop_criteria() -> list[Criterion]:
    return [
        MIN_AFACTOR,
        MAX_ARCHANGE,
        MAX_GR,
        MIN_TZ,
        MAX_RHAT,
        MIN_BULK_ESS,
        MIN_TAIL_ESS,
        MAX_TAIL_ERROR,
        MAX_DRIFT,
        MAX_SPREAD_DRIFT,
        MAX_ERROR,
        MAX_MCSE,
        MAX_TAU_GROWTH,
        MAX_NESTED_RHAT,
        MAX_DIVERGENCES,
        MIN_BFMI,
    ]
