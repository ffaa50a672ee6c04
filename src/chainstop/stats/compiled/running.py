"""The work of every check: reading the new draws, and adding them to the running sums.

Each series that is given must be contiguous, whatever the strides between them.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from chainstop.arrays import Bools, Floats
from chainstop.stats.compiled.jit import array, at, jit, unstrided
from chainstop.stats.compiled.products import LAGS, MARGIN, add_products

_TILE = 32


@jit(array("float64", 3, given=True), numba.float64[:, :, :])
def copy_by_scalar(source: Floats, out: Floats) -> None:
    chains, draws, scalars = source.shape
    for start in range(0, draws, _TILE):
        for chain in range(chains):
            for scalar in range(scalars):
                row = unstrided(out[scalar, chain])
                for t in range(start, min(start + _TILE, draws)):
                    row[at(t)] = source[chain, at(t), scalar]


@jit()
def _less(value: Any, origin: float) -> float:
    """A difference that is taken as written, even inside a sum that may be reordered."""
    return value - origin


@jit(
    *(array("float64", rank, given=True) for rank in (3, 2)),
    *(array(dtype, 3) for dtype in ("float64", "intp")),
    vector=True,
)
def summarise(x: Floats, origin: Floats, sums: Floats, counts: Any) -> None:
    """Fill `sums` with the mean, squares and tilt of `Moments`, and `counts` with the other two."""
    scalars, chains, draws = x.shape
    for scalar in range(scalars):
        for chain in range(chains):
            row, zero = unstrided(x[scalar, chain]), origin[scalar, 0]
            total, squares, tilt, moves, still = _less(row[0], zero), 0.0, 0.0, 0, 1
            for t in range(draws - 1):
                total += _less(row[t + 1], zero)
                moves += row[t + 1] != row[t]
            mean = total / draws
            for t in range(draws if moves else 0):
                y = _less(_less(row[t], zero), mean)
                squares, tilt = squares + y * y, tilt + y * _less(np.int32(t), (draws - 1) / 2)
            while still < draws and row[draws - 1 - still] == row[draws - 1]:
                still += 1
            sums[0, scalar, chain], sums[1, scalar, chain] = mean, squares
            sums[2, scalar, chain] = tilt
            counts[0, scalar, chain], counts[1, scalar, chain] = moves, still


@jit(*(array("float64", rank) for rank in (2, 1, 2)))
def _lagged_sums(y: Floats, room: Floats, sums: Floats) -> None:
    padded = room[MARGIN:]
    for series in range(len(y)):
        for t in range(y.shape[1]):
            padded[t] = y[series, t]
        for first in range(0, sums.shape[1], LAGS):
            add_products(room, room, y.shape[1], first, 1, sums[series])


def lagged_sums(y: Floats, lags: int) -> Floats:
    rows = np.ascontiguousarray(y).reshape(-1, y.shape[-1])
    sums = np.zeros((len(rows), (lags // LAGS + 1) * LAGS))
    _lagged_sums(rows, np.zeros(y.shape[-1] + lags + 2 * MARGIN), sums)
    return sums[:, : lags + 1].reshape(*y.shape[:-1], lags + 1)


@jit(
    array("float64", 3, given=True),
    array("boolean", 2, given=True),
    *(array("float64", rank) for rank in (3, 2, 3, 3, 2, 2)),
    numba.int64,
    numba.boolean,
    vector=True,
)
def move(
    x: Floats,
    flat: Bools,
    origin: Floats,
    total: Floats,
    head: Floats,
    sums: Floats,
    correlation: Floats,
    room: Floats,
    draws: int,
    forwards: bool,
) -> None:
    """Add (or take away) the draws of `x` after its first `lags`, and fill in `correlation`.

    `running_tau._Band` gives the formula. `room` has two rows as long as a series of `x`.
    """
    lags, length = head.shape[2], x.shape[2]
    sign = 1.0 if forwards else -1.0
    # Newest first, so that lag k of every new draw is a forward stride.
    y, ends = room[0], room[1]
    for scalar in range(x.shape[0]):
        out = correlation[scalar]
        for k in range(lags):
            out[k], ends[k] = 0.0, 0.0
        out[lags], counted, squared_means = 0.0, 0, 0.0
        for chain in range(x.shape[1]):
            row, centre = unstrided(x[scalar, chain]), origin[scalar, chain, 0]
            for t in range(length):
                y[t] = _less(row[at(length - 1 - t)], centre)
            held, new, added = sums[scalar, chain], length - lags, 0.0
            for t in range(0, new - 3, 4):
                a, b, c, d = sign * y[t], sign * y[t + 1], sign * y[t + 2], sign * y[t + 3]
                ya, yb, yc, yd = y[t:], y[t + 1 :], y[t + 2 :], y[t + 3 :]
                for k in range(lags + 1):
                    held[k] += a * ya[k] + b * yb[k] + c * yc[k] + d * yd[k]
                added += a + b + c + d
            for t in range(new - new % 4, new):
                a, ya = sign * y[t], y[t:]
                for k in range(lags + 1):
                    held[k] += a * ya[k]
                added += a
            total[scalar, chain] += added
            mean = total[scalar, chain] / draws
            squares = held[0] - total[scalar, chain] * mean
            if flat[scalar, chain] or squares <= 0:
                continue
            weight = 1 / squares if squares < np.inf else np.nan
            first, last = head[scalar, chain], y[0 if forwards else new :]
            for k in range(lags + 1):
                out[k] += weight * held[k]
            for k in range(lags):
                ends[k] += weight * mean * (first[k] + last[k])
            counted += 1
            squared_means += weight * mean * mean
        running = 0.0
        for k in range(lags + 1):
            out[k] = (out[k] + running - (draws + k) * squared_means) / counted
            running += ends[min(k, lags - 1)]
