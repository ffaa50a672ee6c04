"""Sorting many rows of draws."""

from __future__ import annotations

import numpy as np

from chainstop.arrays import Floats, Ints

#: Shorter rows are not worth the radix sort's extra calls.
_SHORT_ROW = 1000
_SWEEPS = 6


def sort_rows(rows: Floats) -> tuple[Ints, Floats]:
    """Each row's order, as indices into the flattened array, and the sorted rows.

    NumPy radix-sorts 16-bit keys, and two passes over the halves of a float32 key are several
    times quicker than its sort of float64. That leaves only near-equal draws out of order.
    """
    if rows.shape[1] < _SHORT_ROW:
        return merge_rows(rows)
    # Measured from a draw and scaled, so that neither an offset nor the units use up the key.
    spread = abs(rows[:, 1:64] - rows[:, :1]).max(axis=1, keepdims=True)
    scale = np.where(np.isfinite(spread) & (spread > 1e-300), 1 / spread, 1)
    shifted = rows - rows[:, :1]
    key = np.multiply(shifted, scale, out=np.empty(rows.shape, np.float32), casting="same_kind")
    bits = key.view(np.int32)
    bits ^= (bits >> 31) | np.int32(-(2**31))  # now ordered as unsigned integers
    order = _flat(bits.astype(np.uint16).argsort(axis=1, kind="stable"))
    high = (bits >> 16).astype(np.uint16).take(order)
    order = order.take(_flat(high.argsort(axis=1, kind="stable")))
    ordered = rows.take(order)

    size, values, places = rows.shape[1], ordered.ravel(), order.ravel()
    wrong = np.flatnonzero(values[1:] < values[:-1])
    for _ in range(_SWEEPS):
        wrong = wrong[(wrong + 1) % size != 0]
        if not len(wrong) and not np.isnan(key.max()):
            return order, ordered
        if not 0 < len(wrong) < len(values) // 50:
            break
        apart = wrong[np.diff(wrong, prepend=-2) > 1]
        for array in (values, places):
            array[apart], array[apart + 1] = array[apart + 1], array[apart]
        near = np.unique(np.clip([wrong - 1, wrong, wrong + 1], 0, len(values) - 2))
        wrong = near[values[near + 1] < values[near]]
    again, ordered = merge_rows(ordered)
    return order.take(again), ordered


def merge_rows(rows: Floats) -> tuple[Ints, Floats]:
    """`sort_rows` by a merge sort, which takes one pass over rows that are a few sorted runs."""
    order = _flat(rows.argsort(axis=1, kind="stable"))
    return order, rows.take(order)


def _flat(order: Ints) -> Ints:
    if len(order) > 1:
        order += np.arange(0, order.size, order.shape[1])[:, None]
    return order
