"""Finding walkers whose rows were written in turn, as in emcee's flat chain."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_ROWS, _MOST_COLUMNS = 100_000, 16
#: Each walker must have this many rows for its period to be believed.
_LEAST_STEPS = 5


def period(columns: Sequence[NDArray[Any]]) -> int:
    """Count the chains that take turns in the rows, which is 1 unless they show otherwise.

    In one Markov chain a row is most like its neighbours. Among w interleaved chains it is most
    like the row w further on.
    """
    spaced = columns[:: max(1, len(columns) // _MOST_COLUMNS)]
    votes = Counter(_period(column[-_MOST_ROWS:]) for column in spaced)
    del votes[1]
    return min(votes, key=lambda found: (-votes[found], found), default=1)


def _period(column: NDArray[Any]) -> int:
    n = len(column)
    if n < 10 * _LEAST_STEPS or not np.isfinite(column).all():
        return 1
    levels, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(levels) < 10 * _LEAST_STEPS:
        return 1  # a few rare values can line up by chance
    # Ranks, so that no outlier decides.
    ranks = (counts.cumsum() - counts / 2)[inverse]
    ranks = (ranks - ranks.mean()) / ranks.std()
    lags = np.arange(1, n // _LEAST_STEPS + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * n)) ** 2)[lags]
    squares = np.square(ranks).cumsum()
    # Half the mean squared difference at each lag, which a common drift leaves alone.
    distance = (squares[n - 1 - lags] + squares[-1] - squares[lags - 1] - 2 * products) / (
        2 * (n - lags)
    )
    best = int(distance.argmin())
    if not best:
        return 1
    margin = max(0.2, 6 / np.sqrt(n))
    # Chains that sit apart make every multiple of the period close, and any may be the closest.
    nearest_before = np.minimum.accumulate(distance)[:-1]
    drops = np.flatnonzero(distance[1 : best + 1] < (1 - margin) * nearest_before[:best]) + 2
    close = [lag for lag in drops if (best + 1) % lag == 0]
    found = int(close[-1]) if close else 1
    # NUTS can overshoot, which also makes lag 2 the closest, but that fades geometrically.
    fades = distance[8] - distance[9] < 1 and 1 - distance[1] < (1 - distance[0]) ** 2 + margin
    if found == 2 and fades:
        return 1
    return found
