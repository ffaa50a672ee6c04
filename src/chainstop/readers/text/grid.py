"""Reading the rows of a text file into one array, a block of lines at a time."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.columns import Cells, check_distinct
from chainstop.readers.text.layout import TableLayout, is_content, number, split
from chainstop.readers.text.lines import blocks, lines_of

#: Characters read at a time.
_BLOCK = 1 << 19
#: A smaller file does not repay importing pandas.
_LARGE = 8 << 20
#: Any number will do. A block that happens to hold it is left to NumPy.
_END_OF_ROW = -918273645

#: A cell that is a number with each decimal mark.
_MARKS = {
    ".": re.compile(r"[-+]?(\d*\.\d+|[\d.]*,[\d,]*\.[\d.,]+|[\d.]*\.\d*,[\d.,]+)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?[\d.]*\d,\d[\d.,]*([eE][-+]?\d+)?"),
}
_QUOTED_COMMA = re.compile(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"')
_THOUSANDS = re.compile(r'"[-+]?[1-9]\d{0,2},\d{3}"')
#: "12%" or "1 234.5" is a number that we cannot read, and must not be passed over as text.
_NEARLY_A_NUMBER = re.compile(r"\W*\d[\d.,' ]*(e[-+]?\d+)?\W*")


class Comment(NamedTuple):
    line: int
    rows_before: int
    text: str


class Grid:
    """The cells of a text file. NumPy reads every column that it can.

    Args:
        is_cut: Given a last line that has no end, and the row before, says if it is unfinished.
        labels: Whether a column may hold text instead of numbers.
        exact: If not, large files go to pandas, which is nearly twice as fast as NumPy but may
            round the sixteenth digit differently.

    Attributes:
        values: The numbers as ``(row, column)``.
        columns: Each is a view of `values`, or text as objects.
        empty: The positions of the columns with nothing in any cell.
        comments: The lines below the header that are not rows.
        notes: What had to be assumed.
    """

    def __init__(
        self,
        path: Path,
        layout: TableLayout,
        *,
        is_cut: Callable[[str, str], bool] = lambda *_: False,
        labels: bool = False,
        exact: bool = True,
    ) -> None:
        self._path, self._layout, self._width = path, layout, len(layout.names)
        self._odd: dict[int, _OddColumn] = {}
        # It grows in place, where a list of blocks would have to be copied once more.
        self._held, self._rows = bytearray(), 0
        #: The first number that was seen with each decimal mark.
        self._marks: dict[str, str] = {}
        self.comments: list[Comment] = []
        self.notes: list[str] = []
        self._read(is_cut, quick=not exact and path.stat().st_size >= _LARGE)
        self.empty = {at for at, cells in self._odd.items() if not (cells.since or cells.filled)}
        self.values = np.frombuffer(self._held).reshape(-1, self._width)
        self.columns = list(self.values.T)
        for at, cells in sorted(self._odd.items()):
            if cells.texts:
                numeric = cells.numeric or not np.isnan(self.values[: cells.since, at]).all()
                if numeric or not labels or _NEARLY_A_NUMBER.fullmatch(cells.texts[0]):
                    raise self._not_a_number(at, cells.texts[0])
                codes = np.nan_to_num(self.columns[at], nan=-1).astype(int)
                self.columns[at] = np.array([*cells.texts, ""], object)[codes]
                self.values[:, at] = np.nan

    def __len__(self) -> int:
        return len(self.values)

    def drop_first(self, rows: int) -> None:
        self.values, self.columns = self.values[rows:], [c[rows:] for c in self.columns]

    def by_name(self) -> dict[str, Cells]:
        """Give each column as one chain, with a shape of ``(1, row)``."""
        check_distinct(self._layout.names)
        return {n: column[None] for n, column in zip(self._layout.names, self.columns, strict=True)}

    def stack(self, positions: list[int]) -> Cells:
        """Give some columns as ``(1, row, column)``. Neighbours are put in order without a copy."""
        span = slice(min(positions), max(positions) + 1)
        if span.stop - span.start > len(positions):
            return self.values[None, :, positions]
        if positions != sorted(positions):
            for rows in np.array_split(self.values, self.values.nbytes // _BLOCK + 1):
                rows[:, span] = rows.take(positions, axis=1)
        return self.values[None, :, span]

    def _read(self, is_cut: Callable[[str, str], bool], *, quick: bool) -> None:
        if quick:
            # Once glibc has freed this much at once, it keeps pandas' buffers from block to block,
            # instead of giving them back to the system. That saves a third of the time.
            np.empty(16 * _BLOCK, np.uint8)
        done, before, start = 0, "", self._layout.start
        for block in blocks(self._path, _BLOCK, self.notes):
            rows = []
            for line in block.removesuffix("\n").split("\n"):
                done += 1
                if done > start and is_content(line):
                    rows.append(line)
                elif done > start and "#" in line:
                    self.comments.append(Comment(done, self._rows + len(rows), line))
            if rows and not block.endswith("\n") and is_cut(block, before):
                self.notes.append(f"The unfinished last line of {self._path.name} was left out.")
            elif rows:
                self._add(rows, quick=quick)
                before = rows[-1]

    def _add(self, lines: list[str], *, quick: bool) -> None:
        text = self._with_points(lines)
        values = _by_pandas(text, self._layout) if quick and not self._odd else None
        # NumPy misses a quotation mark that follows a space.
        if values is None and not ('"' in text and re.search(r'[,;|\t] +"', text)):
            with suppress(ValueError):
                values = np.loadtxt(
                    text.split("\n"),
                    delimiter=self._layout.delimiter,
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                    converters={at: cells.__getitem__ for at, cells in self._odd.items()},
                    encoding=None,
                )
        if values is None or values.shape != (len(lines), self._width):
            values = self._by_cell(text.split("\n"))
        limits.check_memory(len(self._held) + values.nbytes, "The table takes at least")
        self._held.extend(np.ascontiguousarray(values).data)
        self._rows += len(lines)

    def _by_cell(self, lines: list[str]) -> Cells:
        """Read what NumPy does not, and learn which columns it stumbles on."""
        table = [_cells(line, self._layout) for line in lines]
        if any(len(row) != self._width for row in table):
            line, row = self._find(lambda row: len(row) != self._width)
            commas = self._layout.delimiter == "," and len(row) > self._width
            raise InputError(
                f"Line {line:,} should have {self._width} columns but has {len(row)}."
                + (" Are there decimal commas?" if commas else "")
            )
        values = np.empty((len(lines), self._width))
        for at, column in enumerate(zip(*table, strict=True)):
            if at not in self._odd and "_" not in "".join(column):  # float takes 1_0 for 10
                with suppress(ValueError):
                    values[:, at] = list(map(float, column))
                    continue
            cells = self._odd.setdefault(at, _OddColumn(self._rows))
            values[:, at] = list(map(cells.__getitem__, column))
        return values

    def _with_points(self, lines: list[str]) -> str:
        """Join `lines`, with points in place of any decimal commas."""
        text, delimiter = "\n".join(lines), self._layout.delimiter
        if delimiter == ",":  # then only a quoted number has one, and "1,234" may be thousands
            if '"' in text and _QUOTED_COMMA.search(_THOUSANDS.sub("", text)):
                self._marks[","] = ""
            return _QUOTED_COMMA.sub(r"\1.\2", text) if self._marks else text
        # The commas of a label such as b[1,2] are not decimal marks.
        bare = re.sub(r"\[[^]\n]*\]", "", text) if "[" in text else text
        for mark, pattern in _MARKS.items():
            if mark not in self._marks and mark in bare:
                cells = (cell for line in lines if mark in line for cell in split(line, delimiter))
                if first := next(filter(pattern.fullmatch, cells), None):
                    self._marks[mark] = first
        if len(self._marks) > 1:
            point, comma = self._marks["."], self._marks[","]
            raise InputError(
                f"Line {self._find(lambda row: point in row)[0]:,} has a point in {point!r} and "
                f"line {self._find(lambda row: comma in row)[0]:,} has a comma in a number, so the "
                "decimal mark is ambiguous. Save the table with one decimal mark and no thousands "
                "separators."
            )
        if "," not in self._marks:
            return text
        return re.sub(r",(?![^][\n]*\])", ".", text) if "[" in text else text.replace(",", ".")

    def _not_a_number(self, at: int, text: str) -> InputError:
        line, row = self._find(lambda row: row[at].replace(",", ".") == text.replace(",", "."))
        name, found = self._layout.names[at], f"Line {line:,} has {row[at][:40]!r}"
        if text == name:
            cause = "again, so it belongs to a second chain. Give each its own file."
            return InputError(f"{found} {cause}")
        return InputError(f"{found} in column {name or at + 1!r}, which is not a plain number.")

    def _find(self, faulty: Callable[[list[str]], bool]) -> tuple[int, list[str]]:
        return next(found for found in numbered_rows(self._path, self._layout) if faulty(found[1]))


def is_short(last: str, before: str) -> bool:
    """Whether a last line without an end is short of a row, when numbers have a fixed format."""
    ours, theirs = last.split(), before.split()
    if len(ours) != len(theirs):
        return True
    return len(last) != len(before) and len(ours[-1].lstrip("-")) < len(theirs[-1].lstrip("-"))


def numbered_rows(path: Path, layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells. It is slow, and serves to find a fault again."""
    for at, line in enumerate(lines_of(path), start=1):
        if at > layout.start and is_content(line):
            yield at, _cells(line.rstrip("\n"), layout)


def _cells(line: str, layout: TableLayout) -> list[str]:
    cells = split(line, layout.delimiter)
    while len(cells) > len(layout.names) and not cells[-1]:
        cells.pop()
    return cells


def _by_pandas(text: str, layout: TableLayout) -> Cells | None:
    """Read `text`, or return None unless each of its lines is a full row of plain numbers.

    pandas spends much on each column, so it is given the cells as one, with a mark after each row.
    """
    import pandas as pd

    delimiter = layout.delimiter or " "
    cells = f"{text}\n".encode().replace(b"\n", f"{delimiter}{_END_OF_ROW}{delimiter}".encode())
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
            return values[:, :-1]
    return None


class _OddColumn(dict[str, float]):
    """Converts the cells of a column that NumPy could not read, from the row `since` on.

    A cell of text becomes its position in `texts`.
    """

    def __init__(self, since: int) -> None:
        self.since, self.filled, self.numeric = since, False, False
        self.texts: list[str] = []

    def __missing__(self, cell: str) -> float:
        value = number(text := cell.strip())
        self.filled |= bool(text)
        if value is None:
            value = self[cell] = len(self.texts)
            self.texts.append(text)
        else:
            self.numeric |= value == value
        return value
