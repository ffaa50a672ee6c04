"""Sorting a table's rows into chains, and its columns into parameters and bookkeeping."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws import names as known
from chainstop.draws.names import folded, split_statistics
from chainstop.draws.scalars import listing
from chainstop.errors import InputError
from chainstop.readers import interleaving
from chainstop.readers.columns import from_columns
from chainstop.readers.lengths import noted, shortened, trimming_note, without_padding
from chainstop.readers.reader import NoDrawsYet

Column = NDArray[Any]

#: Rows needed before a column that goes up in equal steps is taken for a counter.
_LEAST_COUNTED = 10

_ONE_CHAIN = (
    "The table has no chain column, so its rows were taken as successive draws of one chain. If "
    "they are several chains or walkers, or were shuffled, they look better mixed than they are."
)
_FLAT_EXPORT = (
    "This looks like RadVel's flat export, which does not say which walker a row came from. Read "
    "as one chain, walkers look better mixed than they are, so it cannot show convergence. Check "
    "RadVel's HDF5 file (save=True) instead, or add a walker column."
)


def from_rows(table: Mapping[str, Column], *, alone: bool) -> Draws:
    """The run in a table's columns. `alone` says that no other file holds more chains."""
    columns = _without_warmup(dict(table))
    notes: list[str] = []
    keys, walkers = _take_chain_columns(columns)
    order, by = _take_order(columns, keys)
    columns, stats = split_statistics(columns)
    if counters := [name for name, column in columns.items() if _is_counter(column)]:
        notes.append(f"Not judged, as they only count rows: {listing(counters)}.")
    if texts := [name for name, column in columns.items() if column.dtype.kind == "O"]:
        notes.append(f"Not judged, as they hold text: {listing(texts)}.")
    columns = {n: c for n, c in columns.items() if n not in {*counters, *texts}}
    if weights := [name for name in columns if folded(name) in {"weight", "weights", "logweight"}]:
        notes.append(f"{listing(weights)} was judged as a parameter: rows are not weighted.")
    labels, doubt = None, None
    if keys:
        labels, chain = _numbered(keys)
    elif len(np.unique(order)) < len(order):
        chain = _occurrence(order)
        notes.append(f"{by} repeats, so each repetition was taken as another chain.")
    elif (count := interleaving.period([c[order.argsort()] for c in columns.values()])) > 1:
        chain, walkers = order.argsort().argsort() % count, True
        notes.append(
            f"The table has no chain column, but each row is most like the one {count} rows "
            f"before it, so it was read as {count} interleaved walkers."
        )
    else:
        chain = np.zeros(len(order), dtype=int)
        if "lnprobability" in table:
            doubt = _FLAT_EXPORT
        elif alone:
            notes.append(_ONE_CHAIN)
    rows, ends = _rows_by_chain(chain, order, by)
    draws = from_columns(
        {name: column[rows] for name, column in columns.items()},
        {name: column[rows] for name, column in stats.items()},
        dotted="lp__" in table,
    )
    if labels is not None:
        draws = replace(draws, coords={**draws.coords, "chain": labels})
    if walkers:
        ensemble = keys[0][rows[:, 0]] if len(keys) > 1 else np.zeros(len(rows))
        draws = replace(draws, ensemble=np.unique(ensemble, return_inverse=True)[1], auto_burn=True)
    draws = noted(shortened(draws, ends, int(ends.min())), *notes, *trimming_note(ends.tolist()))
    return without_padding(replace(draws, doubt=doubt))


def _find(columns: Mapping[str, Column], names: Sequence[str]) -> list[str]:
    return [column for name in names for column in columns if folded(column) == name]


def _is_whole(column: Column) -> bool:
    """Whether there is no fraction in `column`, so that it may label or count."""
    return column.dtype.kind == "O" or not (np.abs(column - column.round()) > 0).any()


def _is_counter(column: Column) -> bool:
    if column.dtype.kind != "f" or len(column) < _LEAST_COUNTED or not np.isfinite(column).all():
        return False
    steps = np.diff(column)
    return bool(steps[0] > 0 and (steps == steps[0]).all() and _is_whole(column))


def _without_warmup(columns: dict[str, Column]) -> dict[str, Column]:
    for name in _find(columns, known.WARMUP):
        if columns[name].dtype.kind == "f" and np.isin(columns[name], (0, 1)).all():
            kept = columns.pop(name) == 0
            if not kept.any():
                raise NoDrawsYet("There are no draws yet, only warm-up.")
            columns = {other: column[kept] for other, column in columns.items()}
    return columns


def _take_chain_columns(columns: dict[str, Column]) -> tuple[list[Column], bool]:
    """Remove the columns that tell chains apart, outermost first. Also, are they walkers?"""
    walkers = [name for name in _find(columns, known.WALKER) if _is_whole(columns[name])]
    outer = [name for name in _find(columns, known.CHAIN) if _is_whole(columns[name])]
    if walkers or outer:
        outer[:0] = [name for name in _find(columns, ("ensemble",)) if _is_whole(columns[name])]
        walkers += outer[1:2] if outer and folded(outer[0]) == "ensemble" and not walkers else []
    names = list(dict.fromkeys([*outer, *walkers]))
    for name in names:
        column = columns[name]
        if (column == "").any() if column.dtype.kind == "O" else not np.isfinite(column).all():
            raise InputError(f"Some rows have nothing in the column {name!r}.")
    return [columns.pop(name) for name in names], bool(walkers)


def _take_order(columns: dict[str, Column], keys: Sequence[Column]) -> tuple[Column, str]:
    """Remove the columns that count draws. Returns the one that orders rows, and its name."""
    size = len(next(iter((*columns.values(), *keys)), ()))
    chain = _numbered(keys)[1] if keys else np.zeros(size, dtype=int)
    found = []
    for name in _find(columns, (*known.DRAW, *known.MAYBE_DRAW)):
        column, certain = columns[name], folded(name) in known.DRAW
        if column.dtype.kind == "O":
            del columns[name]
        elif _is_whole(column) and (certain or _could_count(column, chain)):
            if not np.isfinite(column).all():
                raise InputError(f"Some rows have nothing in the column {name!r}.")
            found.append((columns.pop(name), f"The column {name!r}" if name else "The index"))
    return found[0] if found else (np.arange(size), "")


def _could_count(column: Column, chain: Column) -> bool:
    """Whether `column` never repeats in a chain, or else counts up and starts again."""
    if not np.isfinite(column).all():
        return False
    if len(np.unique(np.stack([chain, column]), axis=1).T) == len(column):
        return True
    steps = np.diff(column)
    rises = np.unique(steps[steps > 0])
    restarts = (column[1:][steps < 0] == column[0]).all()
    return bool(not chain.any() and len(rises) == 1 and restarts and np.ptp(column) >= 10)


def _numbered(keys: Sequence[Column]) -> tuple[Column | None, Column]:
    """The chains' labels, if one column gives them, and each row's chain."""
    labels, chain = None, np.zeros(len(keys[0]), dtype=int)
    for key in keys:
        labels, own = np.unique(key, return_inverse=True)
        chain = np.unique(chain * len(labels) + own, return_inverse=True)[1]
    if len(keys) > 1 or labels is None:
        return None, chain
    return (labels.astype(int) if labels.dtype.kind == "f" else labels), chain


def _occurrence(values: Column) -> Column:
    """How many times each value has appeared before."""
    order = values.argsort(kind="stable")
    seen = np.empty(len(values), dtype=int)
    seen[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return seen


def _rows_by_chain(chain: Column, order: Column, by: str) -> tuple[Column, Column]:
    """The row of each ``(chain, draw)``, a short chain repeating its last; and their lengths."""
    rows = np.lexsort((order, chain))
    repeated = (np.diff(chain[rows]) == 0) & (np.diff(order[rows]) == 0)
    if repeated.any():
        raise InputError(
            f"{by} has {order[rows][repeated.argmax()]:.0f} more than once in a chain. A table "
            "needs one row for each draw and one column for each parameter."
        )
    ends = np.bincount(chain)
    if len(ends) * int(ends.max()) > 100 * len(chain):
        raise InputError(
            f"The rows fall into {len(ends):,} chains of {ends.min():,} to {ends.max():,} draws, "
            "which cannot be one run."
        )
    starts = ends.cumsum() - ends
    return rows[starts[:, None] + np.minimum(np.arange(ends.max()), ends[:, None] - 1)], ends
