"""The default rule's guards against what ranks miss: a stranded chain, and a wild start."""

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.rule.faults import Fault, name_chains
from chainstop.rule.rule import StartGuard, StrayGuard
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.guard import scaled

#: A normal's sd over its median absolute deviation.
_MAD_TO_SD = 1.4826
#: Only this many of the scalars that begin furthest out are read again.
_CANDIDATES = 3


def stranded(estimates: Estimates, n: int, judged: Ints, guard: StrayGuard) -> Fault | None:
    """Find chains that lie apart from the rest.

    Medians are used throughout, so neither the strays nor heavy tails set the scale.
    """
    if estimates.chains < guard.least_chains:
        return None
    moments = estimates.moments(n)
    means = moments.mean[judged]
    sd = np.sqrt(moments.squares[judged] / n)
    offset = abs(means - _median(means))
    far = (offset > guard.own_sd * sd) & (sd > 0)
    if not far.any():
        return None
    scatter = _MAD_TO_SD * _median(offset)
    far &= offset > guard.scatters * scatter
    far &= scatter < guard.mixed * _median(sd)
    if not far.any():
        return None
    column = int(judged[far.sum(axis=1).argmax()])
    chains = np.flatnonzero(far.any(axis=0))
    verb, them = ("is", "it") if len(chains) == 1 else ("are", "them")
    return Fault(
        "not_mixing",
        "strays",
        f"{name_chains(estimates, chains).capitalize()} {verb} stranded away from the rest in "
        f"{estimates.scalars.labels[column]}, and more draws are unlikely to help. Restart {them} "
        f"among the others, or drop {them}, unless that place is a mode that matters.",
        column,
    )


def _median(x: Floats) -> Floats:
    return np.median(x, axis=1, keepdims=True)


def opening_length(n: int) -> int:
    """How many of `n` draws a wild start may take up."""
    return max(2, n // 10)


def start_in_sd(estimates: Estimates, n: int, judged: Ints) -> Floats:
    """How far from each scalar's mean the furthest chain begins."""
    moments = estimates.moments(n)
    with np.errstate(all="ignore"):
        offsets = abs(moments.first - moments.pooled_mean[:, None])
        return (offsets.max(axis=1) / moments.sd)[judged]


def wild_start(estimates: Estimates, n: int, judged: Ints, guard: StartGuard) -> int | None:
    """Find a scalar whose opening draws are soon over, and yet spoil its mean or its sd."""
    exponent = estimates.moments(n).exponent
    distance = start_in_sd(estimates, n, judged)
    with np.errstate(all="ignore"):
        far = np.flatnonzero(distance > guard.least_sd)
        furthest = far[np.argsort(-distance[far])[:_CANDIDATES]]
        for column in judged[furthest]:
            x = scaled(estimates.values(n, np.array([column])), exponent[[column]])[0]
            if _is_spoilt(x - np.median(x), guard):
                return int(column)
    return None


def _is_spoilt(x: Floats, guard: StartGuard) -> bool:
    """Whether one scalar's centred ``(chain, draw)`` values begin wildly, and are changed by it."""
    rest = x[:, opening_length(x.shape[1]) :]
    reach = abs(rest).max()
    first = abs(x[:, 0]) / reach
    second = abs(x[:, 1]) / reach
    wild = ((first > guard.beyond) & (second > 1)) | (first > guard.far_beyond)
    if not wild.any():
        return False
    shift = abs(x.mean() - rest.mean()) / rest.std()
    return bool(shift > guard.shift or x.std() > guard.inflation * rest.std())
