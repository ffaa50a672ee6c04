"""Opening draws so wild, and so soon over, that ranks miss them while they spoil means and sds."""

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.guard import scaled

#: Only the few scalars that begin furthest out, and by at least this many sd, are read again.
_FAR, _CANDIDATES = 6, 3
#: The first draw must lie this many times as far out as any after the opening tenth. Heavy tails
#: can do that by chance, so if the second draw is back among the rest, the larger factor applies.
_BEYOND, _FAR_BEYOND = 2, 100
#: The opening matters if it moves the mean by this share of an sd, or inflates the sd by this much.
_SHIFT, _INFLATION = 0.1, 1.25


def opening_length(n: int) -> int:
    """How many of `n` draws a wild start may take up."""
    return max(2, n // 10)


def start_in_sd(estimates: Estimates, n: int, judged: Ints) -> Floats:
    """How far from each scalar's mean the furthest chain begins."""
    moments = estimates.moments(n)
    with np.errstate(all="ignore"):
        return (abs(moments.first - moments.pooled_mean[:, None]).max(axis=1) / moments.sd)[judged]


def wild_start(estimates: Estimates, n: int, judged: Ints) -> int | None:
    """A scalar whose estimates from the first `n` kept draws are spoilt by their opening."""
    moments, out = estimates.moments(n), start_in_sd(estimates, n, judged)
    with np.errstate(all="ignore"):
        far = np.flatnonzero(out > _FAR)
        for column in judged[far[np.argsort(-out[far])[:_CANDIDATES]]]:
            x = scaled(estimates.values(n, np.array([column])), moments.exponent[[column]])[0]
            x = x - np.median(x)
            rest = x[:, opening_length(n) :]
            first, second = abs(x[:, :2]).T / abs(rest).max()
            wild = ((first > _BEYOND) & (second > 1)) | (first > _FAR_BEYOND)
            shift = abs(x.mean() - rest.mean()) / rest.std()
            if wild.any() and (shift > _SHIFT or x.std() > _INFLATION * rest.std()):
                return int(column)
    return None
