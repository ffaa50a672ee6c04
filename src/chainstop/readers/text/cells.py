"""The cells of one line, and the number in one cell."""

from __future__ import annotations

import csv
import math
import re

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "#num!", "#div/0!"}
_WORDS = {"true": 1.0, "false": 0.0, "nan(ind)": math.nan, "-nan(ind)": math.nan}
_SPREADSHEET_ERROR = re.compile(r'"?#(N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)')
#: Fortran writes D for E, and no letter at all before an exponent of three digits.
_FORTRAN = re.compile(r"([-+]?[0-9.]+)(?:d|(?<=\d{5})(?=[-+][1-3]\d\d$))([-+]?[0-9]+)")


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
    return math.nan if cell in _MISSING else _WORDS.get(cell)
