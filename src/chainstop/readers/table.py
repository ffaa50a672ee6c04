"""Plain tables: a row for each draw and a column for each parameter."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import CHAIN, DRAW, folded
from chainstop.errors import InputError
from chainstop.readers.cells import columns_of, is_content, number, split
from chainstop.readers.columns import check_distinct
from chainstop.readers.joining import each_file
from chainstop.readers.layout import Layout, layout_of
from chainstop.readers.lengths import noted
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader
from chainstop.readers.rows import Column, from_rows
from chainstop.readers.text import first_lines, read_text

_DIAGNOSTIC = re.compile(r"rhat(rank)?|neff|ess(bulk|tail)|(bulk|tail)ess|mcse(mean)?|semean")
_MOMENT = re.compile(r"mean|median|sd|std|stddev|(hdi|q|eti)?[\d.]+%")
_SUMMARY = (
    "This is a summary, with a row for each parameter, not a chain of draws. Leave it out and "
    "give the chains themselves."
)


def _recognises(path: Path, head: bytes) -> bool:
    lines = first_lines(path, head)
    if lines and lines[0].startswith("Inference for Stan model"):
        raise NotAChain(_SUMMARY)
    try:
        layout = layout_of(lines)
    except InputError:
        return True  # reading it will say what is wrong
    if layout and _is_summary(layout, lines):
        raise NotAChain(_SUMMARY)
    return layout is not None


def _is_summary(layout: Layout, lines: Sequence[str]) -> bool:
    names = [folded(name) for name in layout.names]
    diagnostics = sum(bool(_DIAGNOSTIC.fullmatch(name)) for name in names)
    moments = sum(bool(_MOMENT.fullmatch(name)) for name in names)
    firsts = [split(line, layout.delimiter)[0] for line in lines[layout.start :][:5]]
    named_rows = names[0] not in CHAIN and number(firsts[0]) is None
    if named_rows and firsts[:3] == ["count", "mean", "std"]:
        return True  # pandas' describe
    # A model may well have parameters called mean and sd, or Neff.
    return diagnostics + moments >= 2 and (named_rows or diagnostics >= 2 or "rhat" in names)


def _read_file(path: Path, *, alone: bool) -> Draws:
    text = read_text(path)
    layout = layout_of(text.lines)
    if layout is None:
        raise InputError("There are no rows of numbers.")
    notes = list(text.notes)
    numbered = list(enumerate(text.lines, start=1))[layout.start :]
    rows = [row for row in numbered if is_content(row[1])]
    if not text.ended and rows[-1] == numbered[-1] and _is_cut(rows[-1][1], layout):
        rows.pop()
        notes.append(f"The unfinished last line of {path.name} was left out.")
    if not rows:
        raise NoDrawsYet("There are no draws yet.")
    values = columns_of(rows, layout.names, layout.delimiter, labels=True)
    table = _named(layout.names, values)
    unwritten = _unwritten(table)
    if unwritten:
        table = {name: column[:-unwritten] for name, column in table.items()}
        notes.append(f"The last {unwritten:,} rows hold only zeros or NaN and are not draws.")
    return noted(from_rows(table, alone=alone), *notes)


def _is_cut(line: str, layout: Layout) -> bool:
    cells = split(line, layout.delimiter)
    return len(cells) < len(layout.names) or bool(re.fullmatch(r"-|[-\d.,]+[eE][-+]?", cells[-1]))


def _named(names: Sequence[str], values: Sequence[Column]) -> dict[str, Column]:
    """Columns by name. One without a name is an index if it is the first and whole, or a margin."""
    pairs = [
        (name, column)
        for name, column in zip(names, values, strict=True)
        if name or column.dtype.kind == "O" or not np.isnan(column).all()
    ]
    indexed = bool(pairs) and not pairs[0][0] and any(names)
    if indexed and pairs[0][1].dtype.kind == "f":
        indexed = bool((pairs[0][1] == pairs[0][1].round()).all())
    labels = [name or f"var_{at}" for at, (name, _) in enumerate(pairs)]
    if indexed:
        labels[0] = ""
    check_distinct(labels)
    return {label: column for label, (_, column) in zip(labels, pairs, strict=True)}


def _unwritten(table: dict[str, Column]) -> int:
    """How many trailing rows are blank even in the column that counts draws."""
    counted = any(folded(name) in DRAW for name in table)
    if not counted or any(column.dtype.kind == "O" for column in table.values()):
        return 0
    zero = np.logical_and.reduce([column == 0 for column in table.values()])
    missing = np.logical_and.reduce([np.isnan(column) for column in table.values()])
    return int((zero | missing)[::-1].argmin())


def _read(paths: Sequence[Path]) -> Draws:
    return each_file(lambda path: _read_file(path, alone=len(paths) == 1))(paths)


TABLE = Reader("plain table", _recognises, _read)
