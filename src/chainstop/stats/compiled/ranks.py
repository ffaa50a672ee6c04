"""R-hat and the bulk and tail ESS, a scalar at a time. `stats.rank` is the plain version.

A rejected move repeats a draw, so each half chain is first reduced to runs of equal draws. A run's
`info` packs its length above its half chain's number. The middle draw of an odd chain is a run of
length zero: it counts towards the quantiles, and nothing else.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from chainstop.stats.compiled.jit import array, jit
from chainstop.stats.layout import Floats

_LOW = (1 << 32) - 1
_DIGIT = 11
_BUCKETS = 1 << _DIGIT
#: Beyond this many lags the bulk ESS is left to a Fourier transform.
_DIRECT_LAGS = 40


@jit()
def _sort(values: Floats, runs: int, packed: Any, spare: Any, ordered: Floats) -> bool:
    """Leave the order in `spare` and the sorted values in `ordered`, unless near-ties abound.

    A radix sort on a float32 key does nearly all of it, and an insertion sort the rest.
    """
    spread = 1e-300
    for i in range(min(runs, 64)):
        spread = max(spread, abs(values[i] - values[0]))
    key = np.empty(runs, np.float32)
    for i in range(runs):
        key[i] = (values[i] - values[0]) * (1 / spread)
    bits, starts = key.view(np.int32), np.zeros(3 * _BUCKETS, np.int64)
    for i in range(runs):
        word = np.int64(bits[i])
        word = (word ^ ((word >> 31) | (1 << 31))) & _LOW
        packed[i] = word << 31 | i
        for digit in range(3):
            starts[np.uint64(digit * _BUCKETS + (word >> digit * _DIGIT & _BUCKETS - 1))] += 1
    for digit in range(3):
        place, seen = starts[digit * _BUCKETS :], 0
        for bucket in range(_BUCKETS):
            place[bucket], seen = seen, seen + place[bucket]
        source, target = (spare, packed) if digit == 1 else (packed, spare)
        for i in range(runs):
            at = np.uint64(source[i] >> 31 + digit * _DIGIT & _BUCKETS - 1)
            target[np.uint64(place[at])] = source[i]
            place[at] += 1
    for i in range(runs):
        spare[i] &= (1 << 31) - 1
        ordered[i] = values[np.uint64(spare[i])]
    budget = 20 * runs
    for i in range(1, runs):
        if ordered[i - 1] > ordered[i]:
            value, run, j = ordered[i], spare[i], i
            while j and ordered[j - 1] > value:
                ordered[j], spare[j], j = ordered[j - 1], spare[j - 1], j - 1
            ordered[j], spare[j] = value, run
            budget -= i - j
            if budget < 0:
                return False
    return True


@jit()
def _rhat(
    ordered: Floats, info: Any, runs: int, table: Floats, scores: Floats, groups: int
) -> float:
    """Split R-hat of the normal scores of sorted runs, which are left in `scores`."""
    sums, squares, below, i = np.zeros(groups), 0.0, 0, 0
    while i < runs:
        tied, j = info[i] >> 32, i + 1
        while j < runs and ordered[j] == ordered[i]:
            tied, j = tied + (info[j] >> 32), j + 1
        score = table[np.uint64(2 * below + tied - 1)] if tied else 0.0
        squares, below = squares + tied * score * score, below + tied
        while i < j:
            sums[np.uint64(info[i] & _LOW)] += score * (info[i] >> 32)
            scores[i], i = score, i + 1
    half, mean, spread = below // groups, 0.0, 0.0
    for group in range(groups):
        mean += sums[group] / below
        squares -= sums[group] ** 2 / half
    for group in range(groups):
        spread += (sums[group] / half - mean) ** 2
    within = max(squares, 0.0) / (groups * (half - 1))
    return np.sqrt(spread / (groups - 1) / within + (half - 1) / half)


@jit()
def _quantile(ordered: Floats, info: Any, size: int, probability: float) -> float:
    """The interpolated quantile of sorted runs. The median is of the split chains alone.

    It is found from the nearer end, which for the tails is a twentieth of the way.
    """
    position = (size - 1) * probability
    low, least = int(position), int(probability != 0.5)
    step, i, rank = (1, 0, low) if probability <= 0.5 else (-1, len(ordered) - 1, size - 2 - low)
    seen = max(info[i] >> 32, least)
    while seen <= rank:
        i += step
        seen += max(info[i] >> 32, least)
    near = ordered[i]
    while seen <= rank + 1:
        i += step
        seen += max(info[i] >> 32, least)
    a, b = (near, ordered[i]) if step > 0 else (ordered[i], near)
    if probability == 0.5:
        return (a + b) / 2
    return a + (position - low) * (b - a)


@jit()
def _geyer(sums: Floats, lags: int, means: Floats, half: int) -> float:
    """ESS from pooled centred sums for lags under `lags`, or NaN if it needs more."""
    groups, centre, between = len(means), 0.0, 0.0
    for mean in means:
        centre += mean / groups
    for mean in means:
        between += (mean - centre) ** 2 / (groups - 1)
    size = groups * half
    within, total = sums[0] / size * half / (half - 1), sums[0] / size + between
    if total == 0:
        return size
    kept, ceiling = 0.0, np.inf
    for pair in range(lags // 2):
        even = 1 - (within - sums[2 * pair] / size) / total if pair else 1.0
        both = even + 1 - (within - sums[2 * pair + 1] / size) / total
        if not both > 0 or pair >= (half - 3) // 2:
            tau = 2 * kept - 1 + (even if even > 0 or both >= 0 else 0.0)
            return size / max(tau, 1 / np.log10(size))
        ceiling = min(ceiling, both)
        kept += ceiling
    return np.nan


@jit(vector=True)
def _bulk(scores: Floats) -> float:
    """ESS of ``(half chain, draw)``, or NaN if a Fourier transform would be quicker."""
    groups, half = scores.shape
    means, sums = np.zeros(groups), np.zeros(_DIRECT_LAGS)
    for group in range(groups):
        row, total = scores[group], 0.0
        for t in range(half):
            total += row[t]
        means[group] = total / half
    for lag in range(min(_DIRECT_LAGS, half)):
        for group in range(groups):
            row, later, mean, total = scores[group], scores[group, lag:], means[group], 0.0
            for t in range(half - lag):
                total += (row[t] - mean) * (later[t] - mean)
            sums[lag] += total
        ess = _geyer(sums, lag + 1, means, half)
        if ess > 0 or (lag == 4 and sums[4] > 0.5 * sums[0]):
            return ess
    return np.nan


@jit()
def _tail(x: Floats, limit: float, upper: bool, found: Any) -> float:
    """ESS of ``x <= limit``, from the places of the few draws on its rare side, or NaN."""
    chains, draws = x.shape
    groups, half, count = 2 * chains, draws // 2, 0
    edges, means = np.zeros(groups + 1, np.int64), np.zeros(groups)
    for group in range(groups):
        row = x[group // 2, group % 2 * (draws - half) :]
        for t in range(half):
            found[np.uint64(count)] = t
            count += (row[t] > limit) == upper
        edges[group + 1], means[group] = count, (count - edges[group]) / half
    lags, budget = 16, 30 * groups * half
    while True:
        lags = min(lags, half)
        sums, ends, squared_means = np.zeros(lags), np.zeros(lags + 1), 0.0
        for group in range(groups):
            squared_means += means[group] ** 2
            for i in range(edges[group], edges[group + 1]):
                ends[min(found[i] + 1, lags)] += means[group]
                ends[min(half - found[i], lags)] += means[group]
                j = i
                while j < edges[group + 1] and found[j] - found[i] < lags:
                    sums[np.uint64(found[j] - found[i])] += 1
                    j += 1
                budget -= j - i
                if budget < 0:
                    return np.nan
        running = 0.0
        for lag in range(lags):
            running += ends[lag]
            sums[lag] += running - (half + lag) * squared_means
        ess = _geyer(sums, lags, means, half)
        if ess > 0 or lags == half:
            return ess
        lags *= 5


@jit(
    array("float64", 3, given=True),
    array("float64", 1),
    array("float64", 3),
    array("float64", 2),
    numba.boolean,
    numba.boolean,
)
def ranks(x: Floats, table: Floats, scores: Floats, out: Floats, rhat: bool, ess: bool) -> None:
    """Fill in R-hat, bulk ESS and tail ESS as rows of `out`, which starts as NaN.

    What is not quick to find stays NaN. Unless R-hat does too, `scores` is left holding the normal
    scores of the split chains.
    """
    scalars, chains, draws = x.shape
    groups, half, room = 2 * chains, draws // 2, chains * draws + 1
    values, ordered, ranked = np.empty(room), np.empty(room), np.empty(room)
    info, sorted_info = np.empty(room, np.int64), np.empty(room, np.int64)
    order, work, run_of = (
        np.empty(room, np.int64),
        np.empty(room, np.int64),
        np.empty(room, np.int32),
    )
    for scalar in range(scalars):
        run, check = -1, 0.0
        for group in range(groups):
            row, previous, length = x[scalar, group // 2, group % 2 * (draws - half) :], np.nan, 0
            for t in range(half):
                same = row[t] == previous
                run, length, previous = run + 1 - same, length * same + 1, row[t]
                values[np.uint64(run)], info[np.uint64(run)] = previous, length << 32 | group
                run_of[np.uint64(group * half + t)] = run
                check += previous - previous
        for chain in range(chains * (draws % 2)):
            run += 1
            values[run], info[run] = x[scalar, chain, half], 0
            check += values[run] - values[run]
        runs = run + 1
        if check != 0 or not _sort(values, runs, work, order, ordered):
            continue
        for i in range(runs):
            sorted_info[i] = info[np.uint64(order[i])]
        out[0, scalar] = _rhat(ordered, sorted_info, runs, table, ranked, groups)
        if ess:
            for i in range(runs):
                values[np.uint64(order[i])] = ranked[i]
            for group in range(groups):
                row = scores[scalar, group]
                for t in range(half):
                    row[t] = values[np.uint64(run_of[np.uint64(group * half + t)])]
            out[1, scalar] = _bulk(scores[scalar])
            least = np.inf
            for probability in (0.05, 0.95):
                limit = _quantile(ordered[:runs], sorted_info, chains * draws, probability)
                tail = _tail(x[scalar], limit, probability > 0.5, work)
                least = tail if tail < least or tail != tail else least
            out[2, scalar] = least
        if rhat:
            # Distances from the median, merged from the two ends inwards.
            median = _quantile(ordered[:runs], sorted_info, groups * half, 0.5)
            low, high = 0, runs - 1
            for i in range(runs - 1, -1, -1):
                left = abs(ordered[np.uint64(low)] - median)
                right = abs(ordered[np.uint64(high)] - median)
                take = left > right
                values[i], info[i] = (
                    max(left, right),
                    sorted_info[np.uint64(high + take * (low - high))],
                )
                low, high = low + take, high - 1 + take
            folded = _rhat(values, info, runs, table, ranked, groups)
            if folded > out[0, scalar]:
                out[0, scalar] = folded
