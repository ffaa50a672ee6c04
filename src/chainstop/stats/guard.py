"""The one guard against draws that a statistic cannot take as they are.

Too few draws, NaN and infinity give NaN. Draws so large or so small that their squares would
overflow or vanish are first divided by a power of two, which changes none of their digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.stats.arrays import Floats
from chainstop.stats.lagged import dot

#: A sum of squares between these has lost nothing, and leaves room to multiply it by another.
SMALLEST, LARGEST = 1e-120, 1e120
#: Exponents are multiples of this, so that ordinary draws have 0 and a run seldom changes its own.
_STEP = 256

Exponents = NDArray[np.intc]
Kernel = Callable[[Floats], Floats]


def exponent_of(x: Floats) -> Exponents:
    """The power of two to take out of each scalar of ``(scalar, ...)``, by its finite draws."""
    size = np.abs(x).max(axis=tuple(range(1, x.ndim)), initial=0, where=np.isfinite(x))
    return (np.frexp(size)[1] + _STEP // 2) // _STEP * _STEP


def scaled(x: Floats, exponent: Exponents) -> Floats:
    """``(scalar, ...)`` over two to each scalar's `exponent`: `x` itself if those are all 0."""
    return np.ldexp(x, -exponent.reshape(-1, *(1,) * (x.ndim - 1))) if exponent.any() else x


def guarded(
    kernel: Kernel, rows: int = 0, *, least: int = 1, power: Any = 0, must_vary: bool = False
) -> Kernel:
    """`kernel` of ``(scalar, chain, draw)``, giving NaN for each scalar that it cannot judge.

    Args:
        rows: The length of the result's first axis, if it has one before the scalars'.
        least: The fewest draws that the kernel can take.
        power: The power of the draws' unit that the result is in, or that each of its rows is.
        must_vary: Whether a constant gives NaN too. ArviZ counts all its draws as effective.
    """

    def safely(x: Floats) -> Floats:
        if x.shape[-1] < least:
            return np.full((rows, len(x)) if rows else len(x), np.nan)
        # One quick pass clears nearly every scalar.
        with np.errstate(all="ignore"):
            squares = dot(x, x).sum(axis=1)
        odd = ~((squares > SMALLEST) & (squares < LARGEST))
        if not (must_vary or odd.any()):
            return kernel(x)
        unfit = x.min(axis=(1, 2)) == x.max(axis=(1, 2)) if must_vary else np.zeros(len(x), bool)
        unfit[odd] |= ~np.isfinite(x[odd]).all(axis=(1, 2))
        exponent = np.zeros(len(x), np.intc)
        exponent[odd] = exponent_of(x[odd])
        found = np.ldexp(kernel(scaled(x, exponent)), np.multiply.outer(np.intc(power), exponent))
        return np.where(unfit, np.nan, found)

    return safely
