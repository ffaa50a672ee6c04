"""Rows of text as columns of numbers."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import InputError

#: A line's number in its file, and its text.
Row = tuple[int, str]

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "#num!", "#div/0!"}
_WORDS = {"true": 1.0, "false": 0.0, "nan(ind)": np.nan, "-nan(ind)": np.nan}
_SPREADSHEET_ERROR = re.compile(r'"?#(N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)')
_FORTRAN = re.compile(r"([-+]?[0-9.]+)d([-+]?[0-9]+)")


def is_content(line: str) -> bool:
    """Whether `line` is neither an empty row nor a comment."""
    start = line.lstrip()
    if start.startswith(("#", '"#')):
        return bool(_SPREADSHEET_ERROR.match(start))
    return bool(start.lstrip(" \t,;|"))


def split(line: str, delimiter: str | None) -> list[str]:
    """A line's cells. A `delimiter` of None stands for any run of spaces and tabs."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        line, delimiter = line.replace("\t", " ").strip(), " "
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def number(cell: str, *, decimal_comma: bool = False) -> float | None:
    """A cell's value: NaN if it is missing, and None if it is not a number."""
    if decimal_comma:
        cell = cell.replace(",", ".")
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        cell = cell.lower()
    if fortran := _FORTRAN.fullmatch(cell):
        return number(f"{fortran[1]}e{fortran[2]}")
    return np.nan if cell in _MISSING else _WORDS.get(cell)


def columns_of(
    rows: Sequence[Row], names: Sequence[str], delimiter: str | None, *, labels: bool = False
) -> list[NDArray[Any]]:
    """One array for each of `names`. With `labels`, a column may hold text instead of numbers."""
    lines = [line for _, line in rows]
    if delimiter != "," and any("," in line for line in lines):
        _check_decimal_commas(rows, delimiter)
        lines = [line.replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if values.shape == (len(rows), len(names)):
            return list(values.T)
    except ValueError:
        pass  # go cell by cell, to read what NumPy does not or to say what is wrong
    table = [split(line, delimiter) for line in lines]
    for (at, _), cells in zip(rows, table, strict=True):
        while len(cells) > len(names) and not cells[-1]:
            cells.pop()
        if len(cells) != len(names):
            hint = " Are there decimal commas?" if delimiter == "," and cells[len(names) :] else ""
            raise InputError(
                f"Line {at:,} should have {len(names)} columns but has {len(cells)}.{hint}"
            )
    return [
        _column(name, cells, rows, labels=labels)
        for name, cells in zip(names, zip(*table, strict=True), strict=True)
    ]


def _check_decimal_commas(rows: Sequence[Row], delimiter: str | None) -> None:
    """Commas are decimal marks, unless some numbers have points too."""
    commas = next((row for row in rows if re.search(r"\d,\d", row[1])), None)
    if commas is None:
        return
    for at, line in rows:
        if "." in line:
            for cell in split(line, delimiter):
                if re.fullmatch(r"[-+]?[\d,]*\.[\d.,]+([eE][-+]?\d+)?", cell) and (
                    "," in cell or cell.count(".") == 1
                ):
                    raise InputError(
                        f"Line {at:,} has a point in {cell!r} and line {commas[0]:,} has a comma "
                        "in a number, so the decimal mark is ambiguous. Save the table with one "
                        "decimal mark and no thousands separators."
                    )


def _column(name: str, cells: Sequence[str], rows: Sequence[Row], *, labels: bool) -> NDArray[Any]:
    values = [number(cell) for cell in cells]
    if None not in values:
        return np.array(values, dtype=float)
    # Quoted numbers with decimal commas, in a file that commas also separate.
    with_commas = [None if "." in cell else number(cell, decimal_comma=True) for cell in cells]
    if None not in with_commas and not all(
        re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in cells if "," in cell
    ):
        return np.array(with_commas, dtype=float)
    first = values.index(None)
    numeric = any(value is not None and value == value for value in values)
    # "12%" or "1 234.5" is a number that we cannot read, and must not be passed over as text.
    if labels and not numeric and not re.fullmatch(r"\W*\d[\d.,' ]*(e[-+]?\d+)?\W*", cells[first]):
        return np.array(cells, dtype=object)
    raise InputError(
        f"Line {rows[first][0]:,} has {cells[first][:40]!r} in column {name!r}, which is not a "
        "plain number."
    )
