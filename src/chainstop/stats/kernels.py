"""The numba kernels: the running sums of every check, and the inner loops of rank statistics.

Importing this module compiles them, or loads them from numba's cache. They share one file because
numba notices a change only to a kernel's own file. Each series that a kernel is given must be
contiguous, whatever the strides between the series.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

from chainstop.stats.arrays import Bools, Floats, Ints

_F = TypeVar("_F", bound=Callable[..., Any])

#: An unsigned index, which numba need not test for counting from the end.
at: Any = np.uint64


def array(dtype: str, rank: int, *, given: bool = False) -> Any:
    """An array type: contiguous, or read-only with any strides if it is `given` by the caller."""
    return numba.types.Array(getattr(numba, dtype), rank, "A" if given else "C", readonly=given)


def jit(*arguments: Any, vector: bool = False) -> Callable[[_F], _F]:
    """Compile a kernel now, for these argument types, or a part of one when it is first used.

    With `vector`, sums may be reordered. NaN and infinity always keep their meaning. A kernel
    cannot allocate: without reference counts, it compiles much sooner.
    """
    return numba.njit(
        *([arguments] if arguments else []),
        cache=bool(arguments),
        nogil=True,
        _nrt=False,
        error_model="numpy",
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not arguments,
        fastmath={"reassoc", "contract"} if vector else False,
    )


@intrinsic  # type: ignore[untyped-decorator]
def unstrided(_: Any, row: Any) -> Any:
    """A row that the caller knows to be contiguous, typed as such so that loops on it vectorise."""
    return row.copy(layout="C")(row), lambda _, __, ___, arguments: arguments[0]


@jit()
def _less(value: Any, origin: float) -> float:
    """A difference that is taken as written, even inside a sum that may be reordered."""
    return value - origin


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


@jit(*(array(dtype, 2) for dtype in ("intp", "float64")), array("float64", 1), array("float64", 1))
def assign_scores(order: Ints, ordered: Floats, table: Floats, out: Floats) -> None:
    """Give each run of equal values in `ordered` the score of its average rank."""
    for scalar in range(len(order)):
        values, places, first = ordered[scalar], order[scalar], 0
        for last in range(len(values)):
            out[at(places[last])] = table[at(first + last)]
            if last + 1 == len(values) or values[last + 1] != values[last]:
                for tied in range(first, last):
                    out[at(places[tied])] = table[at(first + last)]
                first = last + 1


@jit(*(array(dtype, 2) for dtype in ("intp", "float64") * 2))
def merge_ends(order: Ints, distance: Floats, new_order: Ints, rising: Floats) -> None:
    """Sort rows of `distance` that fall and then rise, by taking the larger end each time."""
    for scalar in range(len(order)):
        row, low, high = distance[scalar], 0, distance.shape[1] - 1
        for i in range(high, -1, -1):
            left = row[at(low)] > row[at(high)]
            taken = at(high + left * (low - high))
            new_order[scalar, at(i)], rising[scalar, at(i)] = order[scalar, taken], row[taken]
            low, high = low + left, high - 1 + left


@jit(array("float64", 3), array("float64", 2), vector=True)
def add_indicator_sums(y: Floats, sums: Floats) -> None:
    """Add the lagged sums of centred, two-valued series to their scalar's row of `sums`.

    With u the commoner value, Σyₜyₜ₊ₖ = Σ(yₜ - u)·yₜ₊ₖ - u·(sum of the first k), and most terms of
    the first sum are zero.
    """
    for scalar in range(y.shape[0]):
        out = sums[scalar]
        for chain in range(y.shape[1]):
            row, opening = y[scalar, chain], 0.0
            usual = row[0]
            for t in range(0, len(row), 16):
                usual = row[t] if abs(row[t]) < abs(usual) else usual
            for t in range(len(row)):
                if row[t] != usual:
                    jump, later = row[t] - usual, row[t:]
                    for k in range(min(len(out), len(later))):
                        out[k] += jump * later[k]
            for k in range(len(out)):
                out[k] -= usual * opening
                opening += row[k]
