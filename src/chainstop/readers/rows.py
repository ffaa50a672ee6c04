"""Sorting a table's rows into chains, and its columns into parameters and bookkeeping."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws import names as known
from chainstop.draws.names import folded, split_statistics
from chainstop.draws.roles import Roles
from chainstop.errors import InputError
from chainstop.readers.columns import (
    Cells,
    are_counts,
    codes_of,
    find,
    from_columns,
    is_whole,
    levels_of,
    occurrence,
    repeated_rows,
)
from chainstop.readers.lengths import noted, shortened, trimming_note, without_padding
from chainstop.readers.long_format import widened
from chainstop.readers.non_mcmc import doubted, headerless_warning, with_table_origin
from chainstop.readers.reader import NoDrawsYet
from chainstop.wording import count, listing

#: Rows needed before a column that goes up in equal steps is taken for a counter.
_LEAST_COUNTED = 10

_GROUPED = re.compile(r"\('(\w+)', '([^']+)'[,)]")
_LABELLED = re.compile(r"\('([^']+\])', ")

ONE_CHAIN = (
    "The table has no chain column, so its rows were taken as successive draws of one chain. If "
    "they are several chains or walkers, or were shuffled, they look better mixed than they are."
)
_FLAT_EXPORT = (
    "This looks like RadVel's flat export, which does not say which walker a row came from. Read "
    "as one chain, walkers look better mixed than they are, so it cannot show convergence. Check "
    "RadVel's HDF5 file (save=True) instead, or add a walker column."
)
_MOST_ROWS, _MOST_COLUMNS = 100_000, 16
#: Each walker must have this many rows for its period to be believed.
_LEAST_STEPS = 5


def from_rows(table: Mapping[str, Cells], *, alone: bool) -> Draws:
    """Read the run in a table's columns. `alone` says that no other file holds more chains."""
    columns, notes = widened(_without_warmup(_ungrouped(table)))
    columns = _without_warmup(columns)  # a long table may have held it as a variable
    notes += headerless_warning(columns)
    keys, walkers = _take_chain_columns(columns)
    order, by = _take_order(columns, keys)
    if (stale := _written_again(columns, keys, order)).any():
        notes.append(
            f"{by} goes back, as when a run is restarted, so the earlier writing of "
            f"{count(stale.sum(), 'row')} was left out."
        )
        columns = {name: column[~stale] for name, column in columns.items()}
        keys, order = [key[~stale] for key in keys], order[~stale]
    repeats = _take_repeats(columns, notes)
    unsplit, doubt = columns, None
    columns, stats = split_statistics(columns)
    if texts := [name for name, column in columns.items() if column.dtype.kind == "O"]:
        notes.append(f"Not judged, as they hold text: {listing(texts)}.")
    counters = [n for n, column in columns.items() if n not in texts and _is_counter(column, n)]
    columns = {n: column for n, column in columns.items() if n not in texts and n not in counters}
    if keys:
        chain = codes_of(keys)
    elif len(np.unique(order)) < len(order):
        chain = occurrence(order)
        notes.append(f"{by} repeats, so each repetition was taken as another chain.")
    elif (period := interleaved([c[order.argsort()] for c in columns.values()])) > 1:
        chain, walkers = order.argsort().argsort() % period, True
        notes.append(
            f"The table has no chain column, but each row is most like the one {period} rows "
            f"before it, so it was read as {period} interleaved walkers."
        )
    else:
        chain = np.zeros(len(order), dtype=int)
        if "lnprobability" in table:
            doubt = _FLAT_EXPORT
        elif alone:
            notes.append(ONE_CHAIN)
    rows, ends = _rows_by_chain(chain, order, by)
    # Some start again in each chain.
    counters += [name for name, c in columns.items() if _counts_in_chains(c, name, rows, ends)]
    if counters:
        notes.append(f"Not judged, as they only count rows or time: {listing(counters)}.")
    if repeats is not None:
        rows, ends = _repeated(rows, ends, repeats, len(table))
    ensemble = keys[0][rows[:, 0]] if len(keys) > 1 else np.zeros(len(rows))
    draws = from_columns(
        {name: column[rows] for name, column in columns.items() if name not in counters},
        {name: column[rows] for name, column in stats.items()},
        dotted="lp__" in table,
        chains=_chain_labels(keys),
        ensemble=levels_of(ensemble)[1] if walkers else None,
        auto_burn=walkers or repeats is not None,
        roles=Roles(modelled={"lp__", "accept_stat__"} <= table.keys()),
    )
    draws = with_table_origin(doubted(draws, doubt), unsplit)
    draws = shortened(draws, ends, int(ends.min()))
    return without_padding(noted(draws, *notes, *trimming_note(ends.tolist())))


def _is_counter(column: Cells, name: str) -> bool:
    """Whether `column` rises in equal whole steps, or never falls and is named like a clock."""
    if len(column) < _LEAST_COUNTED or not column[0] < column[-1]:
        return False
    steps = np.diff(column)
    if folded(name) in known.CLOCK:
        return bool((steps >= 0).all() and np.count_nonzero(steps) >= _LEAST_COUNTED - 1)
    # The first and last step may be short, as in 1, 100, 200, ..., 950.
    return bool((steps > 0).all() and (steps[1:-1] == steps[1]).all() and is_whole(column))


def _counts_in_chains(column: Cells, name: str, rows: Cells, ends: Cells) -> bool:
    # The opening rows are enough to tell nearly every parameter from a counter.
    if not (np.diff(column[rows[0, :_LEAST_COUNTED]]) >= 0).all():
        return False
    return all(_is_counter(column[own[:end]], name) for own, end in zip(rows, ends, strict=True))


def _take_repeats(columns: dict[str, Cells], notes: list[str]) -> Cells | None:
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


def _repeated(rows: Cells, ends: Cells, repeats: Cells, width: int) -> tuple[Cells, Cells]:
    """Repeat each row of `_rows_by_chain`'s result as many times as `repeats` says."""
    chains = repeated_rows([own[:end] for own, end in zip(rows, ends, strict=True)], repeats, width)
    ends = np.array([len(own) for own in chains])
    if not ends.all():
        raise NoDrawsYet("There are no draws yet in a chain whose weights are all zero.")
    return np.array([np.pad(own, (0, ends.max() - len(own)), "edge") for own in chains]), ends


def _ungrouped(table: Mapping[str, Cells]) -> dict[str, Cells]:
    """Give plain names to the columns of ``InferenceData.to_dataframe``, which are tuples."""
    columns = {}
    for name, column in table.items():
        if match := _GROUPED.match(name):
            if match[1] == "sample_stats":
                columns[f"{match[2]}__"] = column
            elif match[1] == "posterior":
                columns[match[2]] = column
        elif match := _LABELLED.match(name):
            columns[match[1]] = column
        else:
            columns[name] = column
    return columns


def _without_warmup(columns: dict[str, Cells]) -> dict[str, Cells]:
    for name in find(columns, known.WARMUP):
        if columns[name].dtype.kind == "f" and np.isin(columns[name], (0, 1)).all():
            kept = columns.pop(name) == 0
            if not kept.any():
                raise NoDrawsYet("There are no draws yet, only warm-up.")
            columns = {other: column[kept] for other, column in columns.items()}
    return columns


def _take_chain_columns(columns: dict[str, Cells]) -> tuple[list[Cells], bool]:
    """Remove the columns that tell chains apart, outermost first, and say if they are walkers."""
    walkers = [name for name in find(columns, known.WALKER) if is_whole(columns[name])]
    outer = [name for name in find(columns, known.CHAIN) if is_whole(columns[name])]
    if walkers or outer:
        outer[:0] = [name for name in find(columns, ("ensemble",)) if is_whole(columns[name])]
        walkers += outer[1:2] if outer and folded(outer[0]) == "ensemble" and not walkers else []
    names = list(dict.fromkeys([*outer, *walkers]))
    for name in names:
        column = columns[name]
        if (column == "").any() if column.dtype.kind == "O" else not np.isfinite(column).all():
            raise InputError(f"Some rows have nothing in the column {name!r}.")
    return [columns.pop(name) for name in names], bool(walkers)


def _take_order(columns: dict[str, Cells], keys: Sequence[Cells]) -> tuple[Cells, str]:
    """Remove the columns that count draws. Returns the one that orders rows, and its name."""
    size = len(next(iter((*columns.values(), *keys)), ()))
    chain = codes_of(keys) if keys else np.zeros(size, dtype=int)
    found = []
    for name in find(columns, (*known.DRAW, *known.MAYBE_DRAW)):
        column, certain = columns[name], folded(name) in known.DRAW
        if column.dtype.kind == "O":
            del columns[name]
        elif is_whole(column) and (certain or _could_count(column, chain)):
            if not np.isfinite(column).all():
                raise InputError(f"Some rows have nothing in the column {name!r}.")
            found.append((columns.pop(name), f"The column {name!r}" if name else "The index"))
    return found[0] if found else (np.arange(size), "")


def _could_count(column: Cells, chain: Cells) -> bool:
    """Whether `column` never repeats in a chain, or else counts up and at times goes back."""
    if not np.isfinite(column).all():
        return False
    if codes_of([chain, column]).max() + 1 == len(column):
        return True
    steps = np.diff(column)
    rises = np.unique(steps[steps > 0])
    restarts = len(rises) == 1 and not chain.any() and (column[1:][steps < 0] == column[0]).all()
    steady = len(rises) and np.mean(steps == np.median(steps[steps > 0])) > 0.9
    return bool(np.ptp(column) >= 10 and (steady or restarts))


def _written_again(columns: Mapping[str, Cells], keys: Sequence[Cells], order: Cells) -> Cells:
    """Mark the rows whose draw was written again further down, as a restarted sampler does."""
    draw, rows = codes_of([*keys, order]), np.arange(len(order))
    last = len(draw) - 1 - np.unique(draw[::-1], return_index=True)[1][draw]
    stale = last > rows
    if not stale.any():
        return stale
    pairs = ((c[stale], c[last[stale]]) for n, c in columns.items() if folded(n) not in known.CLOCK)
    copied = all(((old == new) | ((old != old) & (new != new))).all() for old, new in pairs)
    # Without a chain column, new values may be another chain. They are not if they are few, or
    # if they take the run up in its middle and carry it further.
    resumed = (order == order.min()).sum() == (order == order.max()).sum() == 1
    replaced = not keys and order[-1] == order.max() and (resumed or stale.mean() < 0.1)
    return stale & (copied or replaced)


def _chain_labels(keys: Sequence[Cells]) -> Cells | None:
    """Return the chains' labels, if one column gives them."""
    labels = levels_of(keys[0])[0] if len(keys) == 1 else None
    return labels.astype(int) if labels is not None and labels.dtype.kind == "f" else labels


def _rows_by_chain(chain: Cells, order: Cells, by: str) -> tuple[Cells, Cells]:
    """Find the row of each ``(chain, draw)``, and the lengths. A short chain repeats its last."""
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


def interleaved(columns: Sequence[NDArray[Any]]) -> int:
    """Count the chains that take turns in the rows, which is 1 unless they show otherwise.

    In one Markov chain a row is most like its neighbours. Among w interleaved chains it is most
    like the row w further on.
    """
    spaced = columns[:: max(1, len(columns) // _MOST_COLUMNS)]
    votes = Counter(_period(column[-_MOST_ROWS:]) for column in spaced)
    del votes[1]
    return min(votes, key=lambda found: (-votes[found], found), default=1)


def _period(column: NDArray[Any]) -> int:
    n = len(column)
    if n < 10 * _LEAST_STEPS or not np.isfinite(column).all():
        return 1
    levels, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(levels) < 10 * _LEAST_STEPS:
        return 1  # a few rare values can line up by chance
    # Ranks, so that no outlier decides.
    ranks = (counts.cumsum() - counts / 2)[inverse]
    ranks = (ranks - ranks.mean()) / ranks.std()
    lags = np.arange(1, n // _LEAST_STEPS + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * n)) ** 2)[lags]
    squares = np.square(ranks).cumsum()
    # Half the mean squared difference at each lag, which a common drift leaves alone.
    distance = (squares[n - 1 - lags] + squares[-1] - squares[lags - 1] - 2 * products) / (
        2 * (n - lags)
    )
    best = int(distance.argmin())
    if not best:
        return 1
    margin = max(0.2, 6 / np.sqrt(n))
    # Chains that sit apart make every multiple of the period close, and any may be the closest.
    nearest_before = np.minimum.accumulate(distance)[:-1]
    drops = np.flatnonzero(distance[1 : best + 1] < (1 - margin) * nearest_before[:best]) + 2
    close = [lag for lag in drops if (best + 1) % lag == 0]
    found = int(close[-1]) if close else 1
    # NUTS can overshoot, which also makes lag 2 the closest, but that fades geometrically.
    fades = distance[8] - distance[9] < 1 and 1 - distance[1] < (1 - distance[0]) ** 2 + margin
    if found == 2 and fades:
        return 1
    return found
