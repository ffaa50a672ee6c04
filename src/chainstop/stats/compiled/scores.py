"""Normal scores of levels, from polynomials: a table for every length would outgrow the cache.

A level's `place` is its mean rank less a half: the number of draws below it, and half of its own.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from chainstop.arrays import Floats
from chainstop.stats.compiled.jit import at, bits_of, jit

#: Each halving of the tail probability is cut in four pieces, and each piece is good to 1e-13.
_HALVINGS, _PIECES, _TERMS = 35, 4, 10


@cache
def normal_quantiles() -> Floats:
    """Rows of a centre, a half width and a polynomial for the quantile there, up to p = 1/2."""
    from scipy.special import ndtri

    edges = 2.0 ** (np.arange(-_HALVINGS * _PIECES, 1) / _PIECES) / 2
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    terms = np.linalg.solve(np.vander(nodes), ndtri(centres + widths * nodes[:, None]))
    return np.ascontiguousarray(np.column_stack([centres, widths, terms.T]))


@jit()
def count_below(rising: Any, size: int, limit: float) -> int:
    """How many of the first `size` are at most `limit`."""
    low = 0
    while size > 1:
        half = size // 2
        low, size = low + half * (rising[at(low + half - 1)] <= limit), size - half
    return low + (size > 0 and rising[at(low)] <= limit)


@jit()
def to_scores(places: Floats, levels: int, draws: int, quantiles: Floats) -> None:
    """Turn the rising places of `levels` levels among `draws` draws into Blom's scores."""
    total, low, high = draws + 1 / 4, 0, levels
    for piece in range(len(quantiles)):
        centre, width = quantiles[piece, 0], quantiles[piece, 1]
        edge, scale = (centre + width) * total - 1 / 8, 1 / (width * total)
        if edge < 0:
            continue
        rest, origin = places[low:], centre * total - 1 / 8
        lower = count_below(rest, high - low, edge)
        upper = count_below(rest, high - low, draws - edge) if piece < len(quantiles) - 1 else lower
        upper = max(lower, upper)
        _evaluate(rest, lower, origin, scale, 1.0, quantiles[piece])
        _evaluate(rest[upper:], high - low - upper, draws - origin, -scale, -1.0, quantiles[piece])
        low, high = low + lower, low + upper


@jit(vector=True)
def _evaluate(x: Floats, size: int, origin: float, scale: float, sign: float, row: Floats) -> None:
    for i in range(size):
        u, z = (x[i] - origin) * scale, row[2]
        for term in range(3, 2 + _TERMS):
            z = z * u + row[term]
        x[i] = sign * z


@jit()
def place(counts: Any, levels: int, places: Floats) -> None:
    below = 0
    for level in range(levels):
        places[level] = 0.5 * (2 * below + counts[level])
        below += counts[level]


@jit()
def fold(
    distances: Floats, counts: Any, levels: int, draws: int, places: Floats, order: Any
) -> None:
    """The places of `distances`, which fall and then rise, in rising order, and their levels."""
    # Distances are not negative, so their bits compare as they do, and sooner.
    low, high, i = 0, levels - 1, levels
    previous, first, tied = -1, levels, 0
    while low <= high:
        left, right = bits_of(distances[at(low)]), bits_of(distances[at(high)])
        take = left > right
        level, key = high + take * (low - high), max(left, right)
        low, high, i = low + take, high - 1 + take, i - 1
        if key != previous:
            if first > i + 1:
                for j in range(i + 2, min(first + 1, levels)):
                    places[j] = places[i + 1]
            previous, first, draws, tied = key, i, draws - tied, 0
        tied += counts[at(level)]
        places[at(i)], order[at(i)] = draws - 0.5 * tied, level
    for j in range(1, first + 1):
        places[j] = places[0]
