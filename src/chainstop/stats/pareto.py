"""The shape of a distribution's tails, which says what moments it has (Vehtari et al. 2024)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.arrays import Bools, Floats
from chainstop.stats.guard import guarded
from chainstop.stats.layout import per_scalar
from chainstop.stats.rank import Ranked

#: The fewest draws in a tail that a shape is fitted to.
_LEAST_TAIL = 5
#: From these shapes on, a distribution has no variance, and no mean.
NO_VARIANCE, NO_MEAN = 0.5, 1.0
#: Tails that heavy put some draw this many sd from the median, so others need not be fitted.
FAR = 6
#: The shape that is fitted to a skewed but healthy tail, such as a log-normal's.
_HEALTHY_SHAPE = 0.3
#: The chance of calling any scalar too heavy in a run whose tails all have that shape.
_FALSE_ALARM = 0.02


def pareto_k(x: ArrayLike) -> Any:
    """The generalised Pareto shape k of the heavier tail of ``(chain, draw, ...)``.

    A distribution has no variance if k is 0.5 or more, and no mean if k is 1 or more. A normal's k
    is 0, and a bounded distribution's is negative. The result is NaN where there are under 25
    draws, or where both tails are mostly ties, as those of a discrete variable are.
    """
    return per_scalar(lambda block: tail_shape(block)[0], x)


def tail_shape(x: Floats) -> Floats:
    """`pareto_k` of ``(scalar, chain, draw)``, and the effective draws in a tail, as two rows."""
    return guarded(_tail_shape, 2, least=4, must_vary=True)(x)


def too_heavy(shape: Floats, tail_draws: Floats, scalars: int) -> Bools:
    """Which results of `tail_shape` show that there is no variance.

    The estimate is noisy, so it must also be further above a healthy shape than chance would put
    the largest among this many `scalars`.
    """
    from scipy.special import ndtri

    by_chance = -ndtri(_FALSE_ALARM / scalars) * (1 + _HEALTHY_SHAPE) / np.sqrt(tail_draws)
    return np.asarray(shape > np.maximum(NO_VARIANCE, _HEALTHY_SHAPE + by_chance))


def _tail_shape(x: Floats) -> Floats:
    ranked, size = Ranked(x), x[0].size
    out = np.full((2, len(x)), np.nan)
    for row, (ordered, ess) in enumerate(zip(ranked.ordered, ranked.ess_tail, strict=True)):
        # Autocorrelated draws need a longer tail to hold as much information.
        length = min(int(3 * size / math.sqrt(ess)), size // 2) if ess > 225 else size // 5
        if length >= _LEAST_TAIL:
            upper = ordered[-length:] - ordered[-length - 1]
            lower = ordered[length] - ordered[length - 1 :: -1]
            out[:, row] = np.fmax(_fit(upper), _fit(lower)), length * min(ess / size, 1)
    return out


def _fit(excess: Floats) -> float:
    """Zhang and Stephens's (2009) estimate of k, from the rising excesses over a threshold."""
    count = len(excess)
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not 0 < quartile < excess[-1]:
        return math.nan
    # θ = -k/σ is averaged over a grid of its prior's quantiles, weighted by profile likelihood.
    points = 30 + math.isqrt(count)
    theta = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(axis=1)
    log_likelihood = count * (np.log(-theta / shapes) - shapes - 1)
    weights = np.nan_to_num(np.exp(log_likelihood - np.nanmax(log_likelihood)))
    shape = np.log1p(-(weights @ theta) / weights.sum() * excess).mean()
    # A weak prior, worth ten draws, pulls the shape towards 0.5.
    return float((count * shape + 5) / (count + 10))
