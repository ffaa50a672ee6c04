"""Finding the few walkers, among many, that lie apart from the rest."""

import numpy as np

from chainstop.arrays import Floats, Ints
from chainstop.estimates.cache import Estimates
from chainstop.rule.faults import Fault, name_chains

#: The rest have mixed once their means scatter by less than this share of a walker's sd.
_MIXED = 0.25
#: A stray's mean is this many of its own sd from the centre, so it has spent under a third of the
#: run on the far side (Cantelli), and this many times as far as the others' means scatter.
_OWN_SD, _SCATTERS = 1.5, 5
_LEAST_CHAINS = 8


def stranded(estimates: Estimates, n: int, judged: Ints) -> Fault | None:
    """Medians are used throughout, so neither the strays nor heavy tails set the scale."""
    if estimates.chains < _LEAST_CHAINS:
        return None
    moments = estimates.moments(n)
    means, sd = moments.mean[judged], np.sqrt(moments.squares[judged] / n)
    offset = abs(means - _median(means))
    far = (offset > _OWN_SD * sd) & (sd > 0)
    if not far.any():
        return None
    scatter = 1.4826 * _median(offset)
    far &= (offset > _SCATTERS * scatter) & (scatter < _MIXED * _median(sd))
    if not far.any():
        return None
    column, chains = int(judged[far.sum(axis=1).argmax()]), np.flatnonzero(far.any(axis=0))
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
