"""Telling a jump between modes from the end of a transient."""

import numpy as np

from chainstop.stats.arrays import Floats, Ints

#: This many draws at the start of a path may still be settling.
_SETTLE = 1
#: A rest has at least this many draws after those.
_LEAST_REST = 5
#: Noise on a slope often looks like a rest that is shorter than this.
_LONG_REST = 25


def rests_before_jumps(paths: Floats, sd: float) -> Ints:
    """How long each of `paths` fluctuates away from zero before it leaves in one jump, or 0."""
    rests = np.zeros(len(paths), dtype=np.intp)
    x = paths[:, _SETTLE:] - paths[:, _SETTLE, None]
    if x.shape[1] < _LEAST_REST + 3:
        return rests
    count = np.arange(1, x.shape[1] + 1)
    mean = np.cumsum(x, axis=1) / count
    spread = np.sqrt(np.maximum(np.cumsum(x**2, axis=1) / count - mean**2, 0))

    # A path has left once two draws in a row lie far from the mean of those before them.
    gap = np.minimum(abs(x[:, 1:-1] - mean[:, :-2]), abs(x[:, 2:] - mean[:, :-2]))
    usual = 0.7 * np.fmin(sd, spread[:, -1:]) / count[:-2] ** 0.25
    left = (gap > 3.5 * np.maximum(spread[:, :-2], usual))[:, _LEAST_REST - 1 :]
    ends = left.argmax(axis=1) + _LEAST_REST
    last = np.arange(len(paths)), ends - 1

    # The rest is well away from zero, and the jump covers a good part of that distance.
    distance = abs(mean[last] + paths[:, _SETTLE])
    away = (spread[last] > 0) & (3 * spread[last] < distance) & (distance < 5 * gap[last])
    for chain in np.flatnonzero(left.any(axis=1) & away):
        end = ends[chain]
        if _mixes(x[chain, :end]) and (end >= _LONG_REST or _is_step(x[chain], end)):
            rests[chain] = end + _SETTLE
    return rests


def _mixes(x: Floats) -> bool:
    """Whether the draws cross their median often."""
    above = x > np.sort(x)[(len(x) - 1) // 2]
    crossings = np.count_nonzero(above[1:] != above[:-1])
    return bool(crossings >= min(10, max(2, len(x) // 4)))


def _is_step(x: Floats, at: int) -> bool:
    """Whether the draws around `at` are much more like two levels than like one slope."""
    for reach in (12, 40):  # the chain may soon jump again
        before = x[max(0, at - reach) : at]
        after = x[at : at + reach]
        both = np.concatenate([before, after])
        time = np.arange(len(both)) - (len(both) - 1) / 2
        off_slope = len(both) * both.var() - (both @ time) ** 2 / (time @ time)
        if len(before) * before.var() + len(after) * after.var() < 0.55 * off_slope:
            return True
    return False
