"""Telling a chain that jumps out of a mode from one that drifts in from its start."""

from __future__ import annotations

import numpy as np

from chainstop.stats.layout import Floats

_LONG_REST = 25


def rest_before_jump(path: Floats, sd: float) -> int:
    """How long `path` fluctuates away from zero before it leaves in one jump, or 0."""
    settle, least = 1, 5
    x = path[settle:] - path[settle]
    count = np.arange(1, len(x) + 1)
    mean = np.cumsum(x) / count
    spread = np.sqrt(np.maximum(np.cumsum(x**2) / count - mean**2, 0))
    if len(x) < least + 3:
        return 0
    gap = np.minimum(abs(x[1:-1] - mean[:-2]), abs(x[2:] - mean[:-2]))
    left = gap > 3.5 * np.maximum(spread[:-2], 0.7 * min(sd, spread[-1]) / count[:-2] ** 0.25)
    for end in np.flatnonzero(left[least - 1 :])[:1] + least:
        side = x[:end] > np.median(x[:end])
        mixes = np.count_nonzero(side[1:] != side[:-1]) >= min(10, max(2, end // 4))
        # The rest is well away from zero, and the jump covers a good part of that distance.
        away = 3 * spread[end - 1] < abs(mean[end - 1] + path[settle]) < 5 * gap[end - 1]
        # Noise on a slope often looks like a short rest.
        if mixes and away and spread[end - 1] > 0 and (end >= _LONG_REST or _is_step(x, end)):
            return int(end + settle)
    return 0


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
