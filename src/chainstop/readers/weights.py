"""Weights: how many times a Metropolis sampler stayed at a row."""

from __future__ import annotations

import numpy as np

from chainstop.draws import names as known
from chainstop.readers import limits
from chainstop.readers.columns import Cells, find

#: A parameter is seldom this far below its largest value, as nested sampling's weights are.
_WIDE = 1e-8


def check_repeats(rows: float, width: int) -> None:
    limits.check_memory(8 * rows * width, "Repeated by their weights, the rows take")


def take_repeats(columns: dict[str, Cells], notes: list[str]) -> Cells | None:
    """Remove and return the column that counts how often each row repeats, if there is one."""
    for name in find(columns, known.WEIGHT):
        column = columns[name]
        if column.dtype.kind != "f" or not are_counts(column).all():
            continue
        # A parameter may be called weight too, but it seldom counts up from one.
        beside_density = len(columns) > 2 and find(columns, known.MINUS_LOG_DENSITY)
        if beside_density or (len(columns) > 1 and 1 in column and column.max() > 1):
            notes.append(f"Each row was repeated as many times as its {name!r} says.")
            return columns.pop(name)
    return None


def headerless_warning(first: Cells) -> list[str]:
    """Warn if the first column of a table without names looks like weights."""
    if first.dtype.kind != "f" or not len(first) or not (first >= 0).all() or not first.any():
        return []
    if are_counts(first).all():
        if len(first) > 2 and (np.diff(first) > 0).all():
            return []  # it counts the rows
    else:
        normalised = first.max() == 1 or np.isclose([first.sum(), first.mean()], 1, 1e-3).any()
        if not normalised and np.quantile(first[first > 0], 0.1) > _WIDE * first.max():
            return []
    return [
        "The table has no header and its first column looks like weights, but it was judged as a "
        "parameter and no row was repeated. If they are weights, this verdict is void: put the "
        "run's .paramnames file beside it, or head the columns 'weight minuslogpost ...'."
    ]


def are_counts(weights: Cells) -> Cells:
    return np.asarray(np.isfinite(weights) & (weights >= 0) & (weights == weights.round()))
