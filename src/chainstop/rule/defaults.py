"""Every tuned number of the default rule, each with its reason, in the order of docs/rule.md.

Change a number here and the presets stay as they are. The constants that are left elsewhere
define a statistic or a fault, and are the same under every rule. docs/trust.md measures what
these choices gain and cost.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from chainstop.criteria import Criterion
from chainstop.criteria.afactor import MIN_AFACTOR
from chainstop.criteria.archange import archange
from chainstop.criteria.bulk_ess import MIN_BULK_ESS
from chainstop.criteria.drift import MAX_DRIFT, tightened_drift
from chainstop.criteria.gelman_rubin import MAX_GR
from chainstop.criteria.margin_of_error import MAX_ERROR, tightened_margin
from chainstop.criteria.rhat import MAX_RHAT
from chainstop.criteria.spread_drift import MAX_SPREAD_DRIFT
from chainstop.criteria.tail_error import MEASURED_TAIL_ERROR
from chainstop.criteria.tail_ess import MIN_TAIL_ESS
from chainstop.criteria.tz import MIN_TZ
from chainstop.errors.arguments import is_number
from chainstop.rule.rule import (
    AutoBurn,
    Confirmation,
    Floors,
    Patience,
    Rule,
    Shape,
    StartGuard,
    StrayGuard,
)

# ---- Checks

#: maxArchange is a change between two checks, so its threshold was chosen for this spacing.
EVERY = 50

# ---- The default criteria

#: RadVel's streak, for the two criteria that follow τ from check to check.
_STREAK_ON_TAU = 5
#: Checks that are 50 draws apart share nearly all their draws, so for the other criteria a streak
#: would add little but chances to fail.
_STREAK = 1

#: RadVel's. A run shorter than this understates its own τ.
_AFACTOR = 40
#: RadVel's.
_ARCHANGE = 0.03
#: A shorter τ jumps by more than 3% in a healthy run, so its change is discounted.
_TAU_FLOOR = 20
#: RadVel's.
_GR = 1.01
#: Tz from a few chains is very noisy, so at RadVel's 1,000 it would refuse healthy runs by chance.
_TZ = 100
#: The standard of Vehtari et al. (2021), which readers of a paper expect.
_RHAT = 1.01
#: The same standard, for both the centre and the tails.
_ESS = 400
#: Standard errors. A stationary scalar exceeds this at about one check in a hundred.
_DRIFT = 2.5

# ---- Precision

#: The calibration calls a stop false when an estimate is off by more than this many sd.
_MARGIN = 0.25
#: A 95% margin is two standard errors or more, so a tail's standard error may be this share of it.
_TAIL_SHARE = 0.5

# ---- Chains, walkers and ensembles

#: Nothing else can contradict a single chain.
_ONE_CHAIN_BULK_ESS = 1000
#: Split R-hat is about 1 + τ/N however many walkers there are, so 1.01 would ask for 100τ of each.
_WALKERS_RHAT = 1.03
#: Gelman-Rubin is loosened for the same reason.
_WALKERS_GR = 1.02
#: The means of many walkers give a steadier Tz, so more can be asked of it.
_WALKERS_TZ = 400


def _criteria(shape: Shape, margin: float) -> tuple[Criterion, ...]:
    gr, tz, rhat = _GR, _TZ, _RHAT
    if shape.walkers:
        gr, tz, rhat = _WALKERS_GR, _WALKERS_TZ, _WALKERS_RHAT
    bulk_ess = _ESS
    if shape.chains == 1 and not shape.walkers:
        bulk_ess = _ONE_CHAIN_BULK_ESS
    return (
        replace(MIN_AFACTOR, above=_AFACTOR, consecutive=_STREAK_ON_TAU),
        replace(archange(_TAU_FLOOR, _ARCHANGE), consecutive=_STREAK_ON_TAU),
        replace(MAX_GR, below=gr, consecutive=_STREAK),
        replace(MIN_TZ, above=tz, consecutive=_STREAK),
        replace(MAX_RHAT, below=rhat, consecutive=_STREAK),
        replace(MIN_BULK_ESS, above=bulk_ess, consecutive=_STREAK),
        replace(MIN_TAIL_ESS, above=_ESS, consecutive=_STREAK),
        replace(MEASURED_TAIL_ERROR, below=_TAIL_SHARE * margin, consecutive=_STREAK),
        replace(MAX_DRIFT, below=_DRIFT, consecutive=_STREAK, early_limit=_EARLY_DRIFT),
        replace(MAX_SPREAD_DRIFT, below=_DRIFT, consecutive=_STREAK, early_limit=_EARLY_DRIFT),
        replace(MAX_ERROR, below=_MARGIN, consecutive=_STREAK, early_limit=_EARLY_MARGIN),
    )


# ---- Floors

#: A few short chains show neither a slow drift nor a rare jump between modes.
_SAVED_FLOOR = 400
#: A live run needs more, since it would stop at the first of many checks that missed them.
_LIVE_FLOOR = 500
#: Jumps show with the number of draws in all, so one to three chains must be longer still.
_LEAST_IN_ALL = 2000
#: From this many chains on, a live run has the floor of a saved one. A drift shows mostly with the
#: length of each chain, so no number of chains lowers it further.
_MANY_CHAINS = 8


def _shortest_chain(shape: Shape) -> int:
    if shape.chains < _MANY_CHAINS:
        return _LIVE_FLOOR
    return _SAVED_FLOOR


def _floors(shape: Shape) -> Floors:
    if shape.walkers:
        return Floors()  # their long τ makes minAfactor ask for more than any floor would
    live = max(_shortest_chain(shape), math.ceil(_LEAST_IN_ALL / shape.chains))
    return Floors(saved=_SAVED_FLOOR, live=live)


# ---- Early limits and the second pass

#: A live run is checked again and again, and would stop at whichever check happened to flatter it.
#: So, as in a sequential clinical trial, the limits start tight. They reach the thresholds at this
#: multiple of the shortest chain, which for four chains is the usual 1,000 draws.
_FULL_LENGTH = 2
#: A margin falls as 1/√N. Its limit rises gently, so a fast run can still stop at the floor.
_EARLY_MARGIN = partial(tightened_margin, power=1 / 3)
#: A slow drift is hard to see in a short run, while a healthy run loses little by waiting for a
#: check at which its trends are small. So their limit starts much lower.
_EARLY_DRIFT = partial(tightened_drift, power=1.5)
#: A run that passes only after its full length is slow, and its first pass may have been luck. It
#: must pass again when it is this many times as long.
_SECOND_PASS = 1.25


def _confirmation(shape: Shape) -> Confirmation | None:
    if shape.walkers:
        return None
    full_length = max(_FULL_LENGTH * _shortest_chain(shape), _floors(shape).live)
    return Confirmation(full_length, growth=_SECOND_PASS)


# ---- Guards

#: From this many chains on, as among walkers, R-hat can miss one that lies apart from the rest.
_HIDES_A_STRAY = 16
_STRAY_GUARD = StrayGuard(
    # The scatter of fewer means cannot be estimated by their median.
    least_chains=8,
    # Such a chain has spent under a third of the run on the far side (Cantelli's inequality).
    own_sd=1.5,
    # The furthest of a thousand healthy walkers lies about 3.5 scatters out.
    scatters=5,
    # Until the rest have mixed, any of them may seem to lie apart.
    mixed=0.25,
)
_START_GUARD = StartGuard(
    # A normal draw is this far out once in 500 million, so few scalars need be read again.
    least_sd=6,
    # Two draws in a row that lie beyond all the later ones are no accident,
    beyond=2,
    # but a heavy tail can throw a single draw far out.
    far_beyond=100,
    # A start that changes the estimates by less than these does no harm.
    shift=0.1,
    inflation=1.25,
)


def _stray_guard(shape: Shape) -> StrayGuard | None:
    if shape.walkers or shape.chains >= _HIDES_A_STRAY:
        return _STRAY_GUARD
    return None


# ---- Burn-in

AUTO_BURN = AutoBurn(
    # A long run has some thirty reviews, and a false cut restarts its streaks.
    false_cut=1e-3,
    # Reviews then cost a fixed share of the run, however long it grows.
    growth=1.15,
    # What is left of a slow transient would otherwise hold up the drift criteria.
    follows_slow=True,
)

# ---- Giving up

_PATIENCE = Patience(
    # A diagnosis reads all the draws, and two that are close together say the same.
    growth=1.5,
    # A healthy run that is still short is now and then diagnosed wrongly, but seldom twice.
    in_a_row=2,
    least_draws=400,
)


def default_rule(shape: Shape, settings: Mapping[str, Any]) -> Rule:
    """The default rule for a run of this shape.

    Args:
        settings: The user's. Only one default follows a setting: a tail's error follows the margin.
    """
    margin = _MARGIN
    if is_number(settings.get(MAX_ERROR.name)):
        margin = float(settings[MAX_ERROR.name])
    return Rule(
        every=EVERY,
        criteria=_criteria(shape, margin),
        floors=_floors(shape),
        confirmation=_confirmation(shape),
        stray_guard=_stray_guard(shape),
        start_guard=_START_GUARD,
        auto_burn=AUTO_BURN,
        patience=_PATIENCE,
    )
