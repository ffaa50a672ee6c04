"""One move of a band of lagged sums. `running_tau._Band` gives the formula."""

from __future__ import annotations

import numba
import numpy as np

from chainstop.stats.compiled.jit import array, jit
from chainstop.stats.layout import Bools, Floats


@jit(
    array("float64", 3, given=True),
    array("boolean", 2, given=True),
    *(array("float64", rank) for rank in (3, 2, 3, 3, 2)),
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
    draws: int,
    forwards: bool,
) -> None:
    """Add (or take away) the draws of `x` after its first `lags`, and fill in `correlation`."""
    lags, length = head.shape[2], x.shape[2]
    sign = 1.0 if forwards else -1.0
    # Newest first, so that lag k of every new draw is a forward stride.
    y, ends = np.empty(length), np.empty(lags)
    for scalar in range(x.shape[0]):
        out = correlation[scalar]
        for k in range(lags):
            out[k], ends[k] = 0.0, 0.0
        out[lags], counted, squared_means = 0.0, 0, 0.0
        for chain in range(x.shape[1]):
            for t in range(length):
                y[t] = x[scalar, chain, length - 1 - t] - origin[scalar, chain, 0]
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
