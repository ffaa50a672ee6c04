"""The rows of a text file as one array, a block of lines at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chainstop.readers import limits
from chainstop.readers.text.cells import is_content
from chainstop.readers.text.layout import TableLayout
from chainstop.readers.text.lines import blocks
from chainstop.readers.text.parsing import Parser

#: Characters read at a time.
_BLOCK = 1 << 20
#: A smaller file does not repay importing pandas.
_LARGE = 8 << 20
#: Any number will do. A block that happens to hold it is left to NumPy.
_END_OF_ROW = -918273645
#: A line that starts with anything else is a row.
_DOUBTFUL_STARTS = {"", *' \t#",;|'}


class Comment(NamedTuple):
    line: int
    rows_before: int
    text: str


@dataclass(frozen=True)
class Grid:
    """A table's cells.

    Attributes:
        values: ``(row, column)``, with NaN for text.
        labels: The columns that hold text, by position.
        empty: The columns with nothing in any cell.
        comments: The lines below the header that are not rows.
        lines: The line number of each row, in pieces.
        notes: What had to be assumed.
    """

    values: NDArray[Any]
    labels: dict[int, NDArray[Any]]
    empty: set[int]
    comments: list[Comment]
    lines: list[Sequence[int]]
    notes: tuple[str, ...]

    def columns(self) -> list[NDArray[Any]]:
        return [self.labels.get(at, column) for at, column in enumerate(self.values.T)]

    def line_of(self, row: int) -> int:
        dropped = sum(map(len, self.lines)) - len(self.values)
        return next(islice(chain.from_iterable(self.lines), dropped + row, None))

    def after(self, rows: int) -> Grid:
        """Without the first `rows` rows."""
        labels = {at: column[rows:] for at, column in self.labels.items()}
        return replace(self, values=self.values[rows:], labels=labels)

    def stacker(self, names: Sequence[str]) -> Callable[[list[str]], NDArray[Any]]:
        """`from_columns`' ``stack`` for one chain. It reorders neighbouring columns in place."""
        position = {name: at for at, name in enumerate(names)}

        def stack(wanted: list[str]) -> NDArray[Any]:
            found = [position[name] for name in wanted]
            span = slice(min(found), max(found) + 1)
            if span.stop - span.start > len(found):
                return self.values[None, :, found]
            if found != sorted(found):
                step = _BLOCK // (8 * len(found)) + 1
                for start in range(0, len(self.values), step):
                    rows = self.values[start : start + step]
                    rows[:, span] = rows.take(found, axis=1)
            return self.values[None, :, span]

        return stack


def read_grid(
    path: Path,
    layout: TableLayout,
    *,
    is_cut: Callable[[str, str], bool] = lambda *_: False,
    labels: bool = False,
    exact: bool = True,
) -> Grid:
    """The rows of `path`.

    Args:
        path: The file.
        layout: How it is written.
        is_cut: Given a last line that has no end, and the row before, says if it is unfinished.
        labels: Whether a column may hold text instead of numbers.
        exact: If not, large files go to pandas, which is up to four times as fast as NumPy but
            may round the sixteenth digit differently.
    """
    width, parser = len(layout.names), Parser(layout, labels=labels)
    notes: list[str] = []
    comments: list[Comment] = []
    numbered: list[Sequence[int]] = []
    # It grows in place, where a list of blocks would have to be copied once more.
    held = bytearray()
    done, before = 0, ""

    def keep(values: NDArray[Any], numbers: Sequence[int]) -> None:
        limits.check_memory(len(held) + values.nbytes, "The table takes at least")
        held.extend(np.ascontiguousarray(values).data)
        numbered.append(numbers)

    exact = exact or path.stat().st_size < _LARGE
    if not exact:
        # Once glibc has freed this much at once, it keeps pandas' buffers from block to block,
        # instead of giving them back to the system. That saves a third of the time.
        np.empty(16 * _BLOCK, np.uint8)
    for block in blocks(path, _BLOCK, notes):
        if not block.endswith("\n") and done >= layout.start and is_content(block):
            if is_cut(block, before):
                notes.append(f"The unfinished last line of {path.name} was left out.")
                break
        elif not exact and done >= layout.start and not parser.odd:
            end = block.rfind("\n", 0, at) + 1 if (at := block.find("#")) >= 0 else len(block)
            if end and (values := _by_pandas(block[:end], layout)) is not None:
                keep(values, range(done + 1, done + 1 + len(values)))
                block, done = block[end:], done + len(values)  # noqa: PLW2901
        lines = block.split("\n")
        if not lines[-1]:
            lines.pop()
        above = max(0, layout.start - done)
        numbers: Sequence[int] = range(done + 1 + above, done + 1 + len(lines))
        lines, done = lines[above:], done + len(lines)
        if not _DOUBTFUL_STARTS.isdisjoint(map(itemgetter(slice(1)), lines)):
            numbers, lines = _rows(numbers, lines, len(held) // (8 * width), comments)
        if lines:
            keep(parser.values(numbers, lines), numbers)
            before = lines[-1]
    values = np.frombuffer(held).reshape(-1, width)
    found = parser.labels(values)
    return Grid(values, found, parser.empty, comments, numbered, tuple(dict.fromkeys(notes)))


def is_short(last: str, before: str) -> bool:
    """Whether a last line without an end is short of a row, when numbers have a fixed format."""
    ours, theirs = last.split(), before.split()
    if len(ours) != len(theirs):
        return True
    return len(last) != len(before) and len(ours[-1].lstrip("-")) < len(theirs[-1].lstrip("-"))


def _rows(
    numbers: Sequence[int], lines: list[str], rows_before: int, comments: list[Comment]
) -> tuple[Sequence[int], list[str]]:
    """Those of `lines` that are rows, and their numbers. Comments are added to `comments`."""
    kept, rows = [], []
    for at, line in zip(numbers, lines, strict=True):
        if is_content(line):
            kept.append(at)
            rows.append(line)
        elif "#" in line:
            comments.append(Comment(at, rows_before + len(rows), line))
    return (numbers if len(rows) == len(lines) else kept), rows


def _by_pandas(text: str, layout: TableLayout) -> NDArray[Any] | None:
    """None unless every line of `text` is a full row of plain numbers.

    pandas spends much on each column, so it is given the cells as one, with a mark after each row.
    """
    import pandas as pd

    delimiter = layout.delimiter or " "
    cells = text.encode().replace(b"\n", f"{delimiter}{_END_OF_ROW}{delimiter}".encode())
    with suppress(ValueError):
        frame = pd.read_csv(
            io.BytesIO(cells),
            sep="|",
            lineterminator=delimiter,
            quoting=csv.QUOTE_NONE,
            header=None,
            dtype=float,
            na_filter=b"n" in cells or b"N" in cells,
            skip_blank_lines=False,
            low_memory=False,
        )
        values = frame.to_numpy().reshape(-1, len(layout.names) + 1)
        marks = values == _END_OF_ROW
        if frame.shape[1] == 1 and marks[:, -1].all() and np.count_nonzero(marks) == len(values):
            return np.asarray(values[:, :-1])
    return None
