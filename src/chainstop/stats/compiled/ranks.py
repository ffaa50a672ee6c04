"""R-hat and the bulk and tail ESS at several lengths, from one sort. `stats.rank` is plain.

The longest is sorted into levels. A shorter length has the same levels with smaller counts, so it
costs only its scores and their sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from chainstop.arrays import Floats, Ints
from chainstop.stats.compiled import ess
from chainstop.stats.compiled.jit import array, jit, whole
from chainstop.stats.compiled.levels import TALLY, find_levels
from chainstop.stats.compiled.scores import count_below, fold, normal_quantiles, place, to_scores


@jit()
def _recount(counts: Any, level_of: Any, draws: int, start: int, stop: int, change: int) -> None:
    for first in range(0, len(level_of), draws):
        for t in range(first + start, first + stop):
            counts[level_of[t]] += change


@jit()
def _ranked(levels: Floats, counts: Any, places: Floats, size: int, rank: int) -> float:
    """The draw that has `rank` others before it."""
    level = max(count_below(places, size, rank + 0.5) - 1, 0)
    while places[level] + counts[level] / 2 <= rank:
        level += 1
    return levels[level]


@jit(vector=True)
def _squares(scores: Floats, counts: Any, levels: int) -> float:
    total = 0.0
    for level in range(levels):
        total += counts[level] * scores[level] ** 2
    return total


@jit()
def _rhat(means: Floats, squares: float, half: int) -> float:
    """Split R-hat, from the half chains' means and their squared deviations from those."""
    within = max(squares, 0.0) / (len(means) * (half - 1))
    return np.sqrt(ess.variance(means) / within + (half - 1) / half)


@jit()
def _scored_rhat(
    scores: Floats, squares: float, level_of: Any, starts: Ints, half: int, means: Floats
) -> float:
    for group in range(len(starts)):
        row, even, odd = level_of[starts[group] :], 0.0, 0.0
        for t in range(half // 2):
            even, odd = even + scores[row[2 * t]], odd + scores[row[2 * t + 1]]
        means[group] = (even + odd + half % 2 * scores[row[half - 1]]) / half
        squares -= half * means[group] ** 2
    return _rhat(means, squares, half)


@jit(
    array("float64", 3, given=True),
    array("intp", 1),
    *(array("float64", rank) for rank in (2, 2)),
    *(array(dtype, 2) for dtype in ("int64", "uint32")),
    array("intp", 1),
    *(array("float64", rank) for rank in (1, 3, 3)),
    numba.boolean,
    numba.boolean,
)
def _ranks(
    x: Floats,
    lengths: Ints,
    quantiles: Floats,
    floats: Floats,
    longs: Any,
    shorts: Any,
    starts: Ints,
    means: Floats,
    slow: Floats,
    out: Floats,
    rhat: bool,
    sizes: bool,
) -> None:
    scalars, chains, draws = x.shape
    groups, none, one = 2 * chains, whole(0), whole(1)
    levels, scores, spare, distances = floats[0], floats[1], floats[2], floats[3]
    counts, order, level_of = shorts[0], shorts[1], shorts[2, : chains * draws]
    for_sorting = scores, longs[2], longs[3], order, shorts[3]
    for_tails = longs[3], means, spare
    for scalar in range(scalars):
        size = find_levels(x[scalar], levels, counts, level_of, for_sorting)
        for k in range(len(lengths) if size else 0):
            n, half = lengths[k], lengths[k] // 2
            kept, found = groups * half, out[k, :, scalar]
            for group in range(groups):
                starts[group] = group // 2 * draws + group % 2 * (n - half)
            _recount(counts, level_of, draws, n, lengths[k - 1] if k else draws, -one)
            place(counts, size, scores)
            for tail in range(2 * sizes):
                position = (chains * n - 1) * (0.95 if tail else 0.05)
                low = _ranked(levels, counts, scores, size, int(position))
                high = _ranked(levels, counts, scores, size, int(position) + 1)
                limit = count_below(levels, size, low + (position - int(position)) * (high - low))
                value = ess.of_tail(level_of, starts, half, limit, tail == 1, for_tails)
                found[2] = found[2] if tail and not (value < found[2] or value != value) else value
            if n % 2:  # the middle draws count towards the tails' quantiles, and nothing else
                _recount(counts, level_of, draws, half, half + 1, -one)
                place(counts, size, scores)
            median = _ranked(levels, counts, scores, size, kept // 2 - 1)
            median = (median + _ranked(levels, counts, scores, size, kept // 2)) / 2

            to_scores(scores, size, kept, quantiles)
            if sizes:
                y = spare[:kept]
                for group in range(groups):
                    row, source = y[group * half : (group + 1) * half], level_of[starts[group] :]
                    for t in range(half):
                        row[t] = scores[source[t]]
                    means[group] = ess.centre(row)
                squares = ess.lagged_sum(y, half, none)
                found[0] = _rhat(means, squares, half)
                found[1] = ess.of_values(y, means, squares, distances)
                for group in range(groups if np.isnan(found[1]) else 0):
                    row, copy = y[group * half :], slow[k, scalar, group * half :]
                    for t in range(half):
                        copy[t] = row[t] + means[group]
            else:
                squares = _squares(scores, counts, size)
                found[0] = _scored_rhat(scores, squares, level_of, starts, half, means)

            if rhat:
                for level in range(size):
                    distances[level] = abs(levels[level] - median)
                fold(distances, counts, size, kept, spare, order)
                to_scores(spare, size, kept, quantiles)
                for i in range(size):
                    scores[order[i]] = spare[i]
                squares = _squares(scores, counts, size)
                folded = _scored_rhat(scores, squares, level_of, starts, half, means)
                found[0] = found[0] if np.isnan(folded) else max(found[0], folded)
            _recount(counts, level_of, draws, half, n - half, one)


def ranks(
    x: Floats, lengths: Sequence[int], rooms: list[Any], rhat: bool, sizes: bool
) -> tuple[Floats, Floats]:
    """The ``(length, statistic, scalar)`` statistics of `x`, for falling `lengths`.

    What is not asked for, or is not quick to find, is NaN. Where that is the bulk ESS but not
    R-hat, the second result, ``(length, scalar, draw)``, begins with the split chains' scores.
    `rooms` keeps working memory between calls, a room for each thread: fresh pages are slow.
    """
    scalars, chains, draws = x.shape
    size = chains * draws + max(ess.SPARE, TALLY)
    try:
        floats, shorts = rooms.pop()
    except IndexError:
        floats = shorts = np.empty((4, 0))
    if floats.shape[1] < size:
        shape = 4, size + size // 2
        floats, shorts = np.empty(shape), np.empty(shape, np.uint32)
    room = (
        floats,
        floats.view(np.int64),
        shorts,
        np.empty(2 * chains, np.intp),
        np.empty(2 * chains),
    )
    out = np.full((len(lengths), 3, scalars), np.nan)
    slow = np.empty((len(lengths), scalars, chains * draws * sizes))
    _ranks(x, np.array(lengths, np.intp), normal_quantiles(), *room, slow, out, rhat, sizes)
    rooms.append((floats, shorts))
    return out, slow
