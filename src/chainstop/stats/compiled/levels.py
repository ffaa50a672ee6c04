"""A scalar's draws as levels: its distinct values in order, and which of them each draw is."""

from __future__ import annotations

from typing import Any

import numpy as np

from chainstop.arrays import Floats
from chainstop.stats.compiled.jit import at, bits_of, jit

_DIGIT = 11
_BUCKETS = 1 << _DIGIT
#: The length of the sort's own tally.
TALLY = 3 * _BUCKETS


@jit()
def find_levels(x: Floats, levels: Floats, counts: Any, level_of: Any, spares: Any) -> int:
    """Fill in the three for ``(chain, draw)`` `x`, and return the number of levels.

    That is 0 if a draw is not finite, or near-ties abound. `spares` is room to work in.
    """
    chains, draws = x.shape
    values, order, spare, level_of_run, tally = spares
    # A rejected move repeats a draw, so only the first of each run is sorted.
    run, previous = -1, np.nan
    for chain in range(chains):
        row, runs_of = x[chain], level_of[chain * draws :]
        for t in range(draws):
            run += row[t] != previous
            previous = row[t]
            values[at(run)], runs_of[t] = previous, run
    runs = run + 1
    if not _nearly_sort(values, runs, order, spare, tally):
        return 0
    for i in range(runs):
        order[i] &= 0xFFFFFFFF
        levels[i] = values[at(order[i])]
    if not _finish_sort(levels, order, runs):
        return 0
    level, previous = -1, np.nan
    for i in range(runs):
        level += levels[i] != previous
        previous = levels[i]
        levels[at(level)], level_of_run[at(order[i])], counts[i] = previous, level, 0
    for i in range(chains * draws):
        level_of[i] = level_of_run[level_of[i]]
        counts[level_of[i]] += 1
    return level + 1


@jit()
def _nearly_sort(values: Floats, size: int, order: Any, spare: Any, starts: Any) -> bool:
    """A radix sort on float32 keys, into the low half of `order`. False if not all are finite."""
    # Measured from a draw and scaled, so that neither an offset nor the units use up the key.
    first, spread, finite = values[0], 1e-300, True
    for i in range(min(size, 64)):
        spread = max(spread, abs(values[i] - first))
    scale = 1 / spread
    for i in range(size):
        finite &= abs(values[i]) < np.inf
        word = np.int64(bits_of(np.float32((values[i] - first) * scale)))
        spare[i] = (word ^ ((word >> 31) | (1 << 31))) << 32 | i
    for bucket in range(TALLY):
        starts[bucket] = 0
    for i in range(size):
        for digit in range(3):
            starts[digit * _BUCKETS + _digit(spare[i], digit)] += 1
    for digit in range(3):
        place, seen = starts[digit * _BUCKETS :], 0
        for bucket in range(_BUCKETS):
            place[bucket], seen = seen, seen + place[bucket]
        source, target = (order, spare) if digit == 1 else (spare, order)
        for i in range(size):
            item = source[i]
            bucket = _digit(item, digit)
            slot = place[bucket]
            target[slot], place[bucket] = item, slot + 1
    return finite


@jit()
def _digit(item: int, digit: int) -> int:
    return item >> 32 + digit * _DIGIT & (_BUCKETS - 1 if digit < 2 else _BUCKETS // 2 - 1)


@jit()
def _finish_sort(values: Floats, order: Any, size: int) -> bool:
    """An insertion sort, which gives up if there is much left to do."""
    budget = 20 * size
    for i in range(1, size):
        if values[at(i - 1)] > values[at(i)]:
            value, run, j = values[i], order[i], i
            while j and values[j - 1] > value:
                values[j], order[j], j = values[j - 1], order[j - 1], j - 1
            values[j], order[j] = value, run
            budget -= i - j
            if budget < 0:
                return False
    return True
