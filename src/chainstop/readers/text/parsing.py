"""Lines of a table as numbers, and what is wrong with those that are not."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import InputError
from chainstop.readers.text.cells import number, split
from chainstop.readers.text.layout import TableLayout

_POINT = re.compile(r"[-+]?(\d*\.\d+|[\d.]*,[\d,]*\.[\d.,]+|[\d.]*\.\d*,[\d.,]+)([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+]?[\d.]*\d,\d[\d.,]*([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: "12%" or "1 234.5" is a number that we cannot read, and must not be passed over as text.
_NEARLY_A_NUMBER = re.compile(r"\W*\d[\d.,' ]*(e[-+]?\d+)?\W*")
#: Of a block's distinct labels, this many are examined for numbers.
_EXAMINED = 200


class Parser:
    """Reads one table's blocks in turn. NumPy takes every column that it can.

    Attributes:
        odd: The columns in which NumPy has met something that it does not read.
        empty: The columns with nothing in any cell so far.
    """

    def __init__(self, layout: TableLayout, *, labels: bool) -> None:
        self._names, self._delimiter, self._allows_labels = layout.names, layout.delimiter, labels
        self.odd: set[int] = set()
        self.empty = set(range(len(layout.names)))
        self._rows = 0
        #: By column: each block's first row and labels, and the first text with its line.
        self._labels: dict[int, list[tuple[int, NDArray[Any]]]] = {}
        self._first_text: dict[int, tuple[int, str]] = {}
        #: The first number with each decimal mark, and its line.
        self._marks: dict[re.Pattern[str], tuple[int, str]] = {}
        self._quoted_commas: set[int] = set()

    def values(self, numbers: Sequence[int], lines: list[str]) -> NDArray[Any]:
        """``(row, column)`` for the next `lines`, whose line numbers are `numbers`."""
        if self._delimiter != ",":
            lines = self._with_points(numbers, lines)
        values, cells = self._by_numpy(lines)
        if values is None:
            values, cells = self._by_cell(numbers, lines)
        self.empty &= {at for at, found in cells.items() if not any(map(str.strip, found))}
        for at, found in cells.items():
            codes = values[:, at].astype(int)
            values[:, at] = self._decoded(at, [cell.strip() for cell in found], codes, numbers)
        self._rows += len(values)
        return values

    def labels(self, values: NDArray[Any]) -> dict[int, NDArray[Any]]:
        """The columns of text, given all the blocks' `values`."""
        labels = {}
        for at, pieces in self._labels.items():
            if not np.isnan(values[:, at]).all():
                raise self._not_a_number(at)
            labels[at] = np.full(len(values), "", object)
            for start, piece in pieces:
                labels[at][start : start + len(piece)] = piece
        return labels

    def _numbering(self) -> dict[int, defaultdict[str, int]]:
        """For each odd column, a table that gives every new cell the next number."""
        return {at: defaultdict(count().__next__) for at in sorted(self.odd)}

    def _by_numpy(self, lines: list[str]) -> tuple[Any, dict[int, defaultdict[str, int]]]:
        cells = self._numbering()
        with suppress(ValueError):
            values = np.loadtxt(
                lines,
                delimiter=self._delimiter,
                comments=None,
                quotechar='"',
                ndmin=2,
                converters={at: found.__getitem__ for at, found in cells.items()},
                encoding=None,
            )
            # NumPy sees no quotation mark that follows a space.
            quoted = any('"' in "".join(found) for found in cells.values())
            if values.shape == (len(lines), len(self._names)) and not quoted:
                return values, cells
        return None, cells

    def _by_cell(
        self, numbers: Sequence[int], lines: list[str]
    ) -> tuple[NDArray[Any], dict[int, defaultdict[str, int]]]:
        """Read what NumPy does not, and learn which columns it stumbles on."""
        width, table = len(self._names), [split(line, self._delimiter) for line in lines]
        for at, row in zip(numbers, table, strict=True):
            while len(row) > width and not row[-1]:
                row.pop()
            if len(row) != width:
                hint = (
                    " Are there decimal commas?" if self._delimiter == "," and row[width:] else ""
                )
                raise InputError(
                    f"Line {at:,} should have {width} columns but has {len(row)}.{hint}"
                )
        values, columns = np.empty((len(lines), width)), list(zip(*table, strict=True))
        for at, column in enumerate(columns):
            try:
                values[:, at] = list(map(float, column))
            except ValueError:
                self.odd.add(at)
            if "_" in "".join(column):
                self.odd.add(at)
        cells = self._numbering()
        for at, found in cells.items():
            values[:, at] = list(map(found.__getitem__, columns[at]))
        return values, cells

    def _decoded(
        self, at: int, cells: list[str], codes: NDArray[Any], numbers: Sequence[int]
    ) -> NDArray[Any]:
        """The numbers that `codes` stand for among a column's distinct `cells`. Text is kept."""
        values = [number(cell) for cell in cells[:_EXAMINED]]
        if values.count(None) < _EXAMINED - 1 or number(cells[0], decimal_comma=True) is not None:
            values += [number(cell) for cell in cells[_EXAMINED:]]
            if None not in values:
                return np.array(values)[codes]
            # Quoted numbers with decimal commas, in a file that commas also separate.
            with_commas = [None if "." in c else number(c, decimal_comma=True) for c in cells]
            if None not in with_commas:
                if not all(_THOUSANDS.fullmatch(cell) for cell in cells if "," in cell):
                    self._quoted_commas.add(at)
                if at in self._quoted_commas:
                    return np.array(with_commas)[codes]
        first = values.index(None)
        self._first_text.setdefault(at, (numbers[int((codes == first).argmax())], cells[first]))
        numeric = any(value is not None and value == value for value in values)
        if not self._allows_labels or numeric or _NEARLY_A_NUMBER.fullmatch(cells[first]):
            raise self._not_a_number(at)
        labels = np.array(cells, object)
        labels[[i for i, value in enumerate(values) if value is not None]] = ""  # they are missing
        self._labels.setdefault(at, []).append((self._rows, labels[codes]))
        return np.full(len(codes), np.nan)

    def _not_a_number(self, at: int) -> InputError:
        line, cell = self._first_text[at]
        if cell == self._names[at]:
            return InputError(
                f"Line {line:,} has {cell!r} again, so it belongs to a second chain. Give each its "
                "own file."
            )
        return InputError(
            f"Line {line:,} has {cell[:40]!r} in column {self._names[at] or at + 1!r}, which is "
            "not a plain number."
        )

    def _with_points(self, numbers: Sequence[int], lines: list[str]) -> list[str]:
        """Commas are decimal marks, unless some numbers have points too."""
        text = "\n".join(lines)
        # The commas of a label such as b[1,2] are neither.
        bare = re.sub(r"\[[^]\n]*\]", "", text) if "[" in text else text
        for mark, pattern in ((".", _POINT), (",", _COMMA)):
            if pattern not in self._marks and mark in bare:
                found = (
                    (at, cell)
                    for at, line in zip(numbers, lines, strict=True)
                    if mark in line
                    for cell in split(line, self._delimiter)
                    if pattern.fullmatch(cell)
                )
                if first := next(found, None):
                    self._marks[pattern] = first
        if _COMMA not in self._marks:
            return lines
        if _POINT in self._marks:
            (line, cell), (other, _) = self._marks[_POINT], self._marks[_COMMA]
            raise InputError(
                f"Line {line:,} has a point in {cell!r} and line {other:,} has a comma in a "
                "number, so the decimal mark is ambiguous. Save the table with one decimal mark "
                "and no thousands separators."
            )
        text = re.sub(r",(?![^][\n]*\])", ".", text) if "[" in text else text.replace(",", ".")
        return text.split("\n")
