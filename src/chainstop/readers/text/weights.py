"""Weights: how many times a Metropolis sampler stayed at a row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chainstop.draws import Draws
from chainstop.draws import names as known
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.doubts import doubted, temperature_of, tempered
from chainstop.readers.keys import Column, find
from chainstop.readers.reader import NoDrawsYet
from chainstop.readers.text.grid import Grid
from chainstop.readers.text.layout import TableLayout

#: A parameter is seldom this far below its largest value, as nested sampling's weights are.
_WIDE = 1e-8


def weighted_chain(grid: Grid, layout: TableLayout, stated_temperature: float) -> Draws:
    """A chain whose columns are a weight, minus the log posterior, and then parameters."""
    check_distinct(layout.names)
    weights = grid.values[:, 0]
    if not (counts := _are_counts(weights)).all():
        first = int(counts.argmin())
        raise InputError(
            f"Line {grid.line_of(first):,} has the weight {weights[first]:g}, which is not a count "
            "of repeats. Reweighted or nested samples are not a Markov chain: check the original "
            "run."
        )
    if not weights.any():
        raise NoDrawsYet("There are no draws yet.")
    check_repeats(sum(weights.tolist()), len(layout.names))
    temperature = temperature_of(dict(zip(layout.names, grid.values.T, strict=True)))
    values = grid.values.repeat(weights.astype(int), axis=0).T[1:, None]
    parameters, _ = known.split_statistics(dict(zip(layout.names[1:], values, strict=True)))
    draws = replace(from_columns(parameters, {"lp": -values[0]}), auto_burn=True, notes=grid.notes)
    return doubted(draws, tempered(temperature or stated_temperature))


def is_cut(last: str, before: str) -> bool:
    """Whether a last line without an end is short of a row, when numbers have a fixed format."""
    ours, theirs = last.split(), before.split()
    if len(ours) != len(theirs):
        return True
    return len(last) != len(before) and len(ours[-1].lstrip("-")) < len(theirs[-1].lstrip("-"))


def check_repeats(rows: float, width: int) -> None:
    limits.check_memory(8 * rows * width, "Repeated by their weights, the rows take")


def take_repeats(columns: dict[str, Column], notes: list[str]) -> Column | None:
    """Remove and return the column that counts how often each row repeats, if there is one."""
    for name in find(columns, known.WEIGHT):
        column = columns[name]
        if column.dtype.kind != "f" or not _are_counts(column).all():
            continue
        # A parameter may be called weight too, but it seldom counts up from one.
        beside_density = len(columns) > 2 and find(columns, known.MINUS_LOG_DENSITY)
        if beside_density or (len(columns) > 1 and 1 in column and column.max() > 1):
            notes.append(f"Each row was repeated as many times as its {name!r} says.")
            return columns.pop(name)
    return None


def headerless_warning(first: Column) -> list[str]:
    """What to say if the first column of a table without names looks like weights."""
    if first.dtype.kind != "f" or not len(first) or not (first >= 0).all() or not first.any():
        return []
    if _are_counts(first).all():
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


def _are_counts(weights: Column) -> Column:
    return np.asarray(np.isfinite(weights) & (weights >= 0) & (weights == weights.round()))
