"""Lagged products, sixteen lags at a time."""

from __future__ import annotations

from chainstop.arrays import Floats
from chainstop.stats.compiled.jit import jit

LAGS = 16
#: Zeros that `add_products` needs before a series, and after it besides one for each draw of lag.
MARGIN = 64

_Four = tuple[float, float, float, float]


@jit(vector=True)
def _added(sums: _Four, a: _Four, b: float) -> _Four:
    return sums[0] + a[0] * b, sums[1] + a[1] * b, sums[2] + a[2] * b, sums[3] + a[3] * b


@jit(vector=True)
def add_products(a: Floats, b: Floats, draws: int, first: int, step: int, sums: Floats) -> None:
    """Add Σₜ a[t]·b[t + step·k] to ``sums[k]``, for the `LAGS` values of k from `first`.

    Four shifts of each series give sixteen products for eight loads.
    """
    a0, a1, a2, a3 = a[MARGIN:], a[MARGIN - step :], a[MARGIN - 2 * step :], a[MARGIN - 3 * step :]
    b0 = b[MARGIN + first * step :]
    b1, b2, b3 = b0[4 * step :], b0[8 * step :], b0[12 * step :]
    s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, 0.0)
    for t in range((max(draws - first * step, 0) + 15) // 16 * 16):
        four = a0[t], a1[t], a2[t], a3[t]
        s0, s1 = _added(s0, four, b0[t]), _added(s1, four, b1[t])
        s2, s3 = _added(s2, four, b2[t]), _added(s3, four, b3[t])
    found = s0 + s1 + s2 + s3
    for k in range(LAGS):
        sums[first + k] += found[k]
