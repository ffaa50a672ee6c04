"""Telling a chain that jumps out of a mode from one that drifts in from its start."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Floats, Ints

_LONG_REST = 25


def rests_before_jumps(paths: Floats, sd: float) -> Ints:
    """How long each of `paths` fluctuates away from zero before it leaves in one jump, or 0."""
    settle, least = 1, 5
    rests = np.zeros(len(paths), dtype=np.intp)
    x = paths[:, settle:] - paths[:, settle, None]
    if x.shape[1] < least + 3:
        return rests
    count = np.arange(1, x.shape[1] + 1)
    mean = np.cumsum(x, axis=1) / count
    spread = np.sqrt(np.maximum(np.cumsum(x**2, axis=1) / count - mean**2, 0))
    gap = np.minimum(abs(x[:, 1:-1] - mean[:, :-2]), abs(x[:, 2:] - mean[:, :-2]))
    usual = 0.7 * np.fmin(sd, spread[:, -1:]) / count[:-2] ** 0.25
    left = (gap > 3.5 * np.maximum(spread[:, :-2], usual))[:, least - 1 :]
    ends = left.argmax(axis=1) + least
    last = np.arange(len(paths)), ends - 1
    # The rest is well away from zero, and the jump covers a good part of that distance.
    distance = abs(mean[last] + paths[:, settle])
    away = (spread[last] > 0) & (3 * spread[last] < distance) & (distance < 5 * gap[last])
    for chain in np.flatnonzero(left.any(axis=1) & away):
        path, end = x[chain], ends[chain]
        side = path[:end] > np.sort(path[:end])[(end - 1) // 2]
        mixes = np.count_nonzero(side[1:] != side[:-1]) >= min(10, max(2, end // 4))
        # Noise on a slope often looks like a short rest.
        if mixes and (end >= _LONG_REST or _is_step(path, end)):
            rests[chain] = end + settle
    return rests


def _is_step(x: Floats, at: int) -> bool:
    """Whether the draws around `at` are much more like two levels than like one slope."""
    for reach in (12, 40):  # the chain may soon jump again
        before, after = x[max(0, at - reach) : at], x[at : at + reach]
        both = np.concatenate([before, after])
        time = np.arange(len(both)) - (len(both) - 1) / 2
        off_slope = len(both) * both.var() - (both @ time) ** 2 / (time @ time)
        if len(before) * before.var() + len(after) * after.var() < 0.55 * off_slope:
            return True
    return False
