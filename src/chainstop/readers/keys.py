"""Columns that label or count rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.names import folded

#: One column: floats, or text as objects.
Cells = NDArray[Any]


def find(columns: Mapping[str, Cells], names: Sequence[str]) -> list[str]:
    """The columns that go by one of the folded `names`, in their order."""
    found = [column for column in columns if folded(column) in names]
    return sorted(found, key=lambda column: names.index(folded(column)))


def is_whole(column: Cells) -> bool:
    """Whether there is no fraction in `column`, so that it may label or count."""
    if column.dtype.kind == "O":
        return True
    return not any((part > np.floor(part)).any() for part in (column[:10], column))


def levels_of(column: Cells) -> tuple[Cells, Cells]:
    """The distinct values in order, and each row's position among them."""
    if column.dtype.kind != "O":
        return np.unique(column, return_inverse=True)
    levels = sorted(set(column))  # far quicker than sorting every row's text
    position = {level: at for at, level in enumerate(levels)}
    return np.array(levels, object), np.fromiter(map(position.get, column), int, len(column))


def codes_of(columns: Sequence[Cells]) -> Cells:
    """A number from 0 for each combination of values in `columns`, by row."""
    codes = levels_of(columns[0])[1]
    for column in columns[1:]:
        levels, own = levels_of(column)
        codes = levels_of(codes * len(levels) + own)[1]
    return codes


def occurrence(values: Cells) -> Cells:
    """How many times each value has appeared before."""
    order = values.argsort(kind="stable")
    seen = np.empty(len(values), dtype=int)
    seen[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return seen
