"""Effective sample sizes of ``(half chain, draw)``. `stats.ess` is the plain version.

Geyer's sequence reads the autocovariance in pairs of lags, and only its last even lag alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from chainstop.arrays import Floats
from chainstop.stats.compiled.jit import at, count_bits, jit, whole
from chainstop.stats.compiled.products import LAGS, MARGIN, add_products

#: Beyond this many pairs of lags, a Fourier transform is quicker than products, and than bits.
_MOST_PAIRS, _MOST_PAIRS_OF_BITS = 320, 4096
#: `of_values` works in this many values more than there are draws.
SPARE = 4 * MARGIN + _MOST_PAIRS + 4 * LAGS


@jit()
def _clear(room: Floats, size: int) -> None:
    for i in range(size):
        room[i] = 0


@jit(vector=True)
def variance(means: Floats) -> float:
    centre = spread = 0.0
    for i in range(len(means)):
        centre += means[i]
    for i in range(len(means)):
        spread += (means[i] - centre / len(means)) ** 2
    return spread / (len(means) - 1)


@jit()
def _geyer(
    pairs: Floats, count: int, zero: float, even: float, means: Floats, half: int
) -> tuple[float, int]:
    """The ESS and the pair that ends the sequence, which is -1 if it is not among these `count`.

    `pairs`, `zero` and `even` are pooled centred sums: for each pair, for lag 0, and for the even
    lag of that last pair.
    """
    size = len(means) * half
    within, total = zero / size * half / (half - 1), zero / size + variance(means)
    if total == 0:
        return size, 0
    kept, ceiling = 0.0, np.inf
    for pair in range(count):
        both = 2 - (2 * within - pairs[pair] / size) / total
        if not pair:
            both = 2 - (within - (pairs[0] - zero) / size) / total
        if not both > 0 or pair >= (half - 3) // 2:
            rho = 1 - (within - even / size) / total if pair else 1.0
            tau = 2 * kept - 1 + (rho if rho > 0 or both >= 0 else 0.0)
            return size / max(tau, 1 / np.log10(size)), pair
        ceiling = min(ceiling, both)
        kept += ceiling
    return np.nan, -1


@jit(vector=True)
def lagged_sum(y: Floats, half: int, lag: int) -> float:
    total = 0.0
    for start in range(0, len(y), half):
        row, later = y[start:], y[start + lag :]
        for t in range(half - lag):
            total += row[t] * later[t]
    return total


@jit(vector=True)
def centre(row: Floats) -> float:
    """Take its mean from `row`, and return it."""
    mean = 0.0
    for t in range(len(row)):
        mean += row[t]
    mean /= len(row)
    for t in range(len(row)):
        row[t] -= mean
    return mean


@jit()
def of_values(y: Floats, means: Floats, zero: float, room: Floats) -> float:
    """The ESS of centred rows whose squares add to `zero`, or NaN if it needs many lags."""
    half = len(y) // len(means)
    _clear(room, 2 * half + SPARE)
    a, b, pairs = room, room[half + 2 * MARGIN :], room[2 * half + 4 * MARGIN :]
    single, double, done, wanted = a[MARGIN:], b[MARGIN:], whole(0), whole(LAGS)
    while done < _MOST_PAIRS:
        for start in range(0, len(y), half):
            row, later = y[start:], y[start + 1 :]
            for t in range(half - 1):
                single[t], double[t] = row[t], row[t] + later[t]
            single[half - 1] = double[half - 1] = row[half - 1]
            for first in range(done, wanted, LAGS):
                add_products(a, b, half, first, 2, pairs)
        end = _geyer(pairs, wanted, zero, zero, means, half)[1]
        if end >= 0:
            return _geyer(pairs, wanted, zero, lagged_sum(y, half, 2 * end), means, half)[0]
        if pairs[wanted - 1] > 2 * zero * np.exp(-5 * wanted / _MOST_PAIRS):
            break  # it is not falling fast enough to end in time
        done, wanted = wanted, wanted + (2 if wanted < 8 * LAGS else 4) * LAGS
    return np.nan


@jit()
def of_tail(level_of: Any, starts: Any, half: int, limit: int, upper: bool, spares: Any) -> float:
    """The ESS of being under level `limit`, or NaN if it needs many lags.

    Each half chain is packed into bits, set on the rare side. Row w of `words` holds draws 64·w
    onwards of them all, so that a lag's sum is one count of bits over the whole array.
    """
    groups, rows = len(starts), (half + 63) // 64
    words, means, room = spares
    words = words[: (rows + 1) * groups]
    squared_means, bound = 0.0, np.uint32(limit)
    for group in range(groups):
        means[group] = 0
        for w in range(rows + 1):
            some, word, size = level_of[starts[group] + 64 * w :], at(0), min(64, half - 64 * w)
            if size == 64:
                for t in range(64):
                    word |= at((some[t] >= bound) == upper) << at(t)
            else:
                for t in range(size):
                    word |= at((some[t] >= bound) == upper) << at(t)
            words[w * groups + group] = word
            means[group] += count_bits(word)
        means[group] /= half
        squared_means += means[group] ** 2
    most = min(half // 2, _MOST_PAIRS_OF_BITS)
    pairs, evens, ends = room, room[most:], 0.0
    for lag in range(2 * most):
        near, shift, both = words[lag // 64 * groups :], at(lag % 64), 0
        far = near[groups:]
        for i in range(len(far)):
            later = at(near[i]) >> shift | at(far[i]) << at(1) << at(63) - shift
            both += count_bits(at(words[i]) & later)
        # `ends` weighs the first and last `lag` draws, which have a partner on one side only.
        total = both + ends - (half + lag) * squared_means
        if lag % 2:
            pairs[lag // 2] = evens[lag // 2] + total
        else:
            evens[lag // 2] = total
        if lag % 8 == 7 or lag == 2 * most - 1:
            end = _geyer(pairs, lag // 2 + 1, evens[0], evens[0], means, half)[1]
            if end >= 0:
                return _geyer(pairs, end + 1, evens[0], evens[end], means, half)[0]
        last, back = words[(half - 1 - lag) // 64 * groups :], (half - 1 - lag) % 64
        for group in range(groups):
            ends += means[group] * ((near[group] >> lag % 64 & 1) + (last[group] >> back & 1))
    return np.nan
