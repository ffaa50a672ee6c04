"""Plain tables: a row for each draw and a column for each parameter."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import CHAIN, DRAW, VALUE, folded
from chainstop.errors import InputError
from chainstop.readers.columns import Cells, check_distinct
from chainstop.readers.lengths import noted
from chainstop.readers.reader import NoDrawsYet, NotAChain
from chainstop.readers.rows import from_rows
from chainstop.readers.text.grid import Grid
from chainstop.readers.text.layout import TableLayout, is_content, layout_of, number, split
from chainstop.readers.text.lines import first_lines, lines_of

_DIAGNOSTIC = re.compile(r"rhat(rank)?|neff|ess(bulk|tail)|(bulk|tail)ess|mcse(mean)?|semean")
_MOMENT = re.compile(r"mean|median|sd|std|stddev|(hdi|q|eti)?[\d.]+%")
_SUMMARY = (
    "This is a summary, with a row for each parameter, not a chain of draws. Leave it out and "
    "give the chains themselves."
)


def recognises(path: Path, _head: bytes) -> bool:
    lines = first_lines(path)
    if lines and lines[0].startswith("Inference for Stan model"):
        raise NotAChain(_SUMMARY)
    try:
        layout = layout_of(lines)
    except InputError:
        return True  # reading it will say what is wrong
    if layout is None:
        return False
    content = list(filter(is_content, lines[layout.start :]))
    rows = [split(line, layout.delimiter) for line in content[:40]]
    if _is_summary(layout, [row[0] for row in rows]):
        raise NotAChain(_SUMMARY)
    return _could_be_draws(layout, rows)


def _could_be_draws(layout: TableLayout, rows: Sequence[Sequence[str]]) -> bool:
    """Whether there is more to a table than the few numbers that any message or log has."""
    if any(folded(name) in (*CHAIN, *DRAW, *VALUE) for name in layout.names):
        return True
    cells = [number(cell, decimal_comma=True) for row in rows for cell in row[:200] if cell]
    numbers = [cell for cell in cells if cell is not None]
    signs = (
        layout.delimiter is not None and sum(map(bool, layout.names)) > 1,
        len(numbers) == len(cells),
        len(numbers) >= 10 and 2 * len(numbers) > len(cells),
        not all(value.is_integer() for value in numbers),
    )
    return sum(signs) >= 2


def _is_summary(layout: TableLayout, firsts: Sequence[str]) -> bool:
    names = [folded(name) for name in layout.names]
    diagnostics = sum(bool(_DIAGNOSTIC.fullmatch(name)) for name in names)
    moments = sum(bool(_MOMENT.fullmatch(name)) for name in names)
    named_rows = names[0] not in CHAIN and number(firsts[0]) is None
    if named_rows and firsts[:3] == ["count", "mean", "std"]:
        return True  # pandas' describe
    # A model may well have parameters called mean and sd, or Neff.
    return diagnostics + moments >= 2 and (named_rows or diagnostics >= 2 or "rhat" in names)


def read(path: Path, files: int) -> Draws:
    layout = layout_of(lines_of(path))
    if layout is None:
        raise InputError("There are no rows of numbers.")
    grid = Grid(path, layout, is_cut=lambda last, _: layout.is_cut(last), labels=True)
    if not len(grid):
        raise NoDrawsYet("There are no draws yet.")
    notes, table = list(grid.notes), _named(layout.names, grid)
    if unwritten := _unwritten(table):
        table = {name: column[:-unwritten] for name, column in table.items()}
        notes.append(f"The last {unwritten:,} rows hold only zeros or NaN and are not draws.")
    return noted(from_rows(table, alone=files == 1), *notes)


def _named(names: Sequence[str], grid: Grid) -> dict[str, Cells]:
    """Name the columns. One without a name is an index if it is the first and whole."""
    margins = {at for at in grid.empty if not names[at]}
    if not any(names):  # between others, it is a parameter whose values are missing
        filled = set(range(len(names))) - margins
        margins -= set(range(min(filled, default=0), max(filled, default=0)))
    pairs = [(names[at], column) for at, column in enumerate(grid.columns) if at not in margins]
    indexed = bool(pairs) and not pairs[0][0] and any(names)
    if indexed and pairs[0][1].dtype.kind == "f":
        indexed = bool((pairs[0][1] == pairs[0][1].round()).all())
    labels = [name or f"var_{at}" for at, (name, _) in enumerate(pairs)]
    if indexed:
        labels[0] = ""
    check_distinct(labels)
    return {label: column for label, (_, column) in zip(labels, pairs, strict=True)}


def _unwritten(table: dict[str, Cells]) -> int:
    """Count the trailing rows that are blank even in the column that counts draws."""
    counted = any(folded(name) in DRAW for name in table)
    if not counted or any(column.dtype.kind == "O" for column in table.values()):
        return 0
    zero = np.logical_and.reduce([column == 0 for column in table.values()])
    missing = np.logical_and.reduce([np.isnan(column) for column in table.values()])
    return int((zero | missing)[::-1].argmin())
