"""Telling a broken run from one that is merely short."""

from collections.abc import Callable

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.rule.faults import Fault, Kind, name_chains
from chainstop.rule.outcomes import Outcomes
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.autocorr import tau_and_window
from chainstop.stats.between import PARTS
from chainstop.stats.guard import scaled
from chainstop.stats.rank import Ranked

#: The chance of calling a healthy run's chains apart, over all its scalars.
_FALSE_ALARM = 0.002
#: How many of the worst scalars are looked at closely, for each kind of trouble.
_CANDIDATES = 3
_LEAST_DRAWS = 20
#: A runaway's spread grows by the first factor from each fifth of the run to the next, and by the
#: second in all. A tight starting ball grows as steadily, but not as far.
_STEADY, _RUNAWAY = 2, 1e6

#: Takes one scalar's draws, its label and the number of scalars. Returns a message if it fails.
_Test = Callable[[Estimates, Floats, str, int], str | None]


def diagnose(outcomes: Outcomes, n: int) -> Fault | None:
    """What is wrong with the first `n` kept draws besides their length, if anything."""
    health, estimates = outcomes.health(n), outcomes.estimates
    if health.fault or n < _LEAST_DRAWS:
        return health.fault
    for criterion in outcomes.criteria:
        if fault := outcomes.hopeless(criterion, n):
            return fault
    judged = health.judged
    with np.errstate(all="ignore"):
        tau, moments = outcomes.stats(n).tau, estimates.moments(n)
        variances = moments.squares[judged]
        if estimates.chains > 1:
            apart = moments.mean[judged].var(axis=1) / variances.mean(axis=1) / tau
        else:
            apart = estimates.between(n)[0, judged]
        unequal = np.log(variances + 1e-6 * variances.mean(axis=1, keepdims=True)).var(axis=1) / tau
        start = np.ptp(moments.first, axis=1) + 1e-12 * abs(moments.origin[:, 0])
        grown = (moments.sd / start)[judged]
        tests: dict[Kind, tuple[Floats, _Test]] = {
            "runaway": (grown, _runaway),
            "modes": (apart, _apart),
            "spreads": (unequal, _unequal),
            "drift": (tau, _unsettled),
        }
        for kind, (ranking, test) in tests.items():
            for column in judged[np.argsort(-ranking)[:_CANDIDATES]]:
                x = scaled(estimates.values(n, np.array([column])), moments.exponent[[column]])[0]
                message = test(
                    estimates, x - x[0, 0], estimates.scalars.labels[column], len(judged)
                )
                if message:
                    return Fault("not_mixing", kind, message, int(column))
    return None


def _runaway(_estimates: Estimates, x: Floats, label: str, _: int) -> str | None:
    fifths = np.array_split(x, 5, axis=1)
    spreads = np.array([np.median(abs(part - np.median(part))) for part in fifths])
    growth = spreads[-1] / spreads[0]
    if not (_RUNAWAY < growth < np.inf and (spreads[1:] > _STEADY * spreads[:-1]).all()):
        return None
    return (
        f"{label} is running away: its spread has grown {growth:.0e} times over, and is still "
        "growing. That is the mark of an improper posterior, which more draws cannot mend. Give "
        f"{label} a proper prior, or bounds."
    )


def _apart(estimates: Estimates, x: Floats, label: str, scalars: int) -> str | None:
    odd = _outlying_chains(_in_groups(x), scalars)
    if odd is None:
        return None
    if estimates.chains == 1:
        return (
            f"The chain sits in different places at different times in {label}, and more draws "
            "are unlikely to help soon. Look for several modes, and use a sampler that can cross "
            "between them."
        )
    return (
        f"{_against_the_rest(estimates, odd)} sit in different places in {label}, further apart "
        "than their autocorrelation explains, and more draws are unlikely to help. Look for "
        "several modes or label switching: constrain or reparameterise the model, or use "
        "tempering."
    )


def _unequal(estimates: Estimates, x: Floats, label: str, scalars: int) -> str | None:
    if estimates.chains == 1:
        return None
    odd = _outlying_chains(Ranked(x[None]).folded_scores.reshape(len(x), -1), scalars)
    if odd is None:
        return None
    return (
        f"{_against_the_rest(estimates, odd)} have different spreads in {label}, and more draws "
        "are unlikely to help. This is typical of a funnel: reparameterise, or tune for longer."
    )


def _unsettled(_estimates: Estimates, x: Floats, label: str, _: int) -> str | None:
    """Find a τ that grows with the run, as when a scalar wanders or creeps under faster noise."""
    n = x.shape[1]
    tau = tau_and_window(x[None])[0, 0]
    # The τ of an AR(1) with these steps and this spread. Unlike τ itself, a short run does not
    # understate it, so it tells a long τ from an endless one.
    crossing = 4 * x.var() / np.mean(np.diff(x) ** 2)
    wanders = n >= 1000 and n < 25 * tau and crossing > max(600, n / 3)
    creeps = n >= 400 and n < 12 * tau and crossing < tau / 4
    if not (wanders or creeps):
        return None
    return (
        f"The autocorrelation time of {label} grows in step with the run (it is {tau:,.0f} after "
        f"{n:,} draws), so more draws are unlikely to help soon. "
        + (
            "Look for an improper posterior, or a parameter that is not identified."
            if wanders
            else "It is drifting or jumps rarely: lengthen the warm-up, or look for several modes."
        )
    )


def _in_groups(x: Floats) -> Floats:
    return x if len(x) > 1 else x[0, : x.size - x.size % PARTS].reshape(PARTS, -1)


def _outlying_chains(x: Floats, scalars: int) -> Ints | None:
    """The smaller of two groups of chains, if their means scatter more than τ explains."""
    from scipy.special import chdtri

    chains, n = x.shape
    means = x.mean(axis=1)
    scatter = means.var(ddof=1) / x.var(axis=1, ddof=1).mean()
    length = n / max(np.nan_to_num(tau_and_window(x[None])[0, 0]), 1)
    by_chance = chdtri(chains - 1, _FALSE_ALARM / scalars) / (chains - 1)
    # A run of only a few τ understates both τ and its variance. The allowance is fitted to AR(1).
    allowance = 1.6 + (40 / length) ** 3
    if not scatter > max(0.02, by_chance * allowance / length):
        return None
    order = np.argsort(means)
    gap = int(np.diff(means[order]).argmax()) + 1
    return np.sort(order[:gap] if gap <= chains / 2 else order[gap:])


def _against_the_rest(estimates: Estimates, odd: Ints) -> str:
    rest = np.setdiff1d(np.arange(estimates.chains), odd)
    if estimates.chains == 2:
        return name_chains(estimates, np.arange(2)).capitalize()
    others = f"the other {len(rest)}" if len(rest) > 4 else name_chains(estimates, rest)
    return f"{name_chains(estimates, odd).capitalize()} on one side, and {others} on the other,"
