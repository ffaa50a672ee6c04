"""Reading the cells of a line, and finding a table's delimiter, header and first row."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from chainstop.draws.names import CHAIN, DRAW, folded
from chainstop.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "#num!", "#div/0!"}
_WORDS = {"true": 1.0, "false": 0.0, "nan(ind)": math.nan, "-nan(ind)": math.nan}
_SPREADSHEET_ERROR = re.compile(r'"?#(N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)')
#: Fortran writes D for E, and no letter at all before an exponent of three digits.
_FORTRAN = re.compile(r"([-+]?[0-9.]+)(?:d|(?<=\d{5})(?=[-+][1-3]\d\d$))([-+]?[0-9]+)")
_DELIMITERS = ("\t", ";", ",", "|", None)
#: Lines that are looked at, and the most that may stand above the first row.
_SAMPLE, _TITLES = 40, 20
_SPACED = re.compile(r"[\d.e+]+  +-?\d[-\d.e+]*\t")


def is_content(line: str) -> bool:
    """Whether `line` is neither an empty row nor a comment."""
    start = line.lstrip()
    if start.startswith(("#", '"#')):
        return bool(_SPREADSHEET_ERROR.match(start))
    return bool(start.lstrip(" \t,;|"))


def split(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells. A `delimiter` of None stands for any run of spaces and tabs."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        line, delimiter = line.replace("\t", " ").strip(), " "
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def number(cell: str, *, decimal_comma: bool = False) -> float | None:
    """Read a cell, as NaN if it is missing and as None if it is not a number."""
    if decimal_comma:
        cell = cell.replace(",", ".")
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        cell = cell.lower()
    if fortran := _FORTRAN.fullmatch(cell):
        return number(f"{fortran[1]}e{fortran[2]}")
    return math.nan if cell in _MISSING else _WORDS.get(cell)


@dataclass(frozen=True)
class TableLayout:
    """How a table is written.

    Attributes:
        delimiter: None for any run of spaces.
        names: One for each column, empty where there is none.
        start: The position of the first row of numbers.
    """

    delimiter: str | None
    names: list[str]
    start: int

    def is_cut(self, line: str) -> bool:
        """Whether `line` cannot be a whole row."""
        cells = split(line, self.delimiter)
        return len(cells) < len(self.names) or bool(re.fullmatch(r"-|[-\d.,]+[eE][-+]?", cells[-1]))


def layout_of(text: Iterable[str]) -> TableLayout | None:
    """Find the layout of the lines in `text`, or return None if they are not a table."""
    lines, positions = [], []
    for at, line in enumerate(text):
        lines.append(line.rstrip("\n"))
        if is_content(line):
            positions.append(at)
            if len(positions) == _SAMPLE:
                break
    if not positions or re.match(r'\s*([\[{]+\s*($|["{\d-])|<[!?])', lines[positions[0]]):
        return None  # JSON or markup
    sample = [lines[at] for at in positions]
    fits = [(fit, mark) for mark in _DELIMITERS if (fit := _fit(sample, mark))]
    if not fits:
        return _mostly_text(sample, positions)
    (_, first, width), delimiter = max(fits, key=lambda found: found[0][0])
    table = [split(line, delimiter) for line in sample]
    while first and _is_damaged_row(table, first - 1):
        first -= 1
    above, rows = table[:first], table[first : first + 3]
    headers = [cells for cells in above if _could_head(cells, width)]
    if not headers and _heads(rows):
        return TableLayout(delimiter, _padded(rows[0], width), positions[first + 1])
    if delimiter and width > 2 and _has_units_row(headers):
        raise InputError("There are two header rows. Keep only the one with the columns' names.")
    start = positions[first]
    if not headers:
        comments = [line for line in lines[:start] if line.lstrip().startswith("#")]
        # np.savetxt's header is the last comment, and CosmoSIS's the first.
        for line in comments[-1:] + (comments[:1] if delimiter == "\t" else []):
            if len(cells := split(line.lstrip().lstrip("#").strip(), delimiter)) == width:
                return TableLayout(delimiter, cells, start)
        if above and delimiter and sum(map(bool, above[-1])) > 1:
            raise InputError(
                f"The header has {len(above[-1])} columns but the rows have {width}."
                + (" Are there decimal commas?" if delimiter == "," else "")
            )
        return TableLayout(delimiter, [""] * width, start)
    header = headers[-1]
    if len(header) == width - 1:
        labels = [row[0] for row in rows]
        counted = all(map(str.isdecimal, labels)) and set(np.diff([*map(int, labels)])) <= {1}
        if counted or (width > 2 and all(number(label) is None for label in labels)):
            return TableLayout(delimiter, ["", *header], start)  # R's row names have no heading
        if delimiter == "," and width == 2:
            return TableLayout(";", header, start)  # one column, with decimal commas
        if not rows[0][-1]:
            return TableLayout(delimiter, header, start)
        raise InputError(f"The header has {len(header)} columns but the rows have {width}.")
    return TableLayout(delimiter, _padded(header, width), start)


def _fit(sample: Sequence[str], mark: str | None) -> tuple[tuple[bool, float], int, int] | None:
    """Score how well `mark` splits `sample` into numbers, and find the first row and its width."""
    if mark == "\t" and any(map(_SPACED.match, sample)):
        return None  # MontePython puts spaces after the weight, and tabs elsewhere
    table = [split(line, mark) for line in sample]
    shares = [_numeric_share(cells) for cells in table]
    widths = Counter(len(cells) for cells, share in zip(table, shares, strict=True) if share >= 0.5)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    numeric = [
        # A title such as "Run 2" is half a number too.
        share > 0.5 or (share == 0.5 and share >= shares[-1] and len(cells) == width)
        for cells, share in zip(table, shares, strict=True)
    ]
    first = numeric.index(True) if True in numeric else _SAMPLE
    if first > _TITLES or sum(numeric) < 0.6 * (len(sample) - first) or sum(numeric) < first / 4:
        return None
    return (width > 1, round(sum(shares[first:]) / (len(sample) - first), 1)), first, width


def _mostly_text(sample: Sequence[str], positions: Sequence[int]) -> TableLayout | None:
    """Find a table with more labels than numbers, whose header shows that it holds draws."""
    for mark in _DELIMITERS:
        names, *rows = (split(line, mark) for line in sample)
        headed = len(names) > 1 and any(folded(name) in (*CHAIN, *DRAW) for name in names)
        if headed and rows and len(rows[0]) == len(names) and _numeric_share(rows[0]):
            return TableLayout(mark, names, positions[1])
    return None


def _numeric_share(cells: Sequence[str]) -> float:
    filled = [cell for cell in cells[:200] if cell]
    found = sum(number(cell, decimal_comma=True) is not None for cell in filled)
    return found / len(filled) if filled else 0.0


def _could_head(cells: Sequence[str], width: int) -> bool:
    named = sum(map(bool, cells))
    if not named or cells[0].lower().startswith("sep="):
        return False
    return width - 1 <= len(cells) and named <= width and (named > 1 or width <= 2)


def _is_damaged_row(table: Sequence[Sequence[str]], at: int) -> bool:
    """Whether a line with too few numbers to count as a row still has cells as the rows do."""
    line, *rows = table[at:]
    if not at:  # nothing is above it, so it is more likely to be the header
        fractions = all(re.search(r"\d\.\d", cell) for cell in line)
        return fractions and len(line) == len(rows[-1]) and _numeric_share(line) > 0
    return len(table[at - 1]) == len(line) == len(rows[-1]) and any(
        cell and (cell in column or None not in (number(cell), number(column[0])))
        for cell, column in zip(line, zip(*rows, strict=False), strict=False)
    )


def _has_units_row(headers: Sequence[Sequence[str]]) -> bool:
    """Whether the line above the last is names too, rather than a title with commas in it."""
    if len(headers) < 2 or len(headers[-2]) != len(headers[-1]):
        return False
    return not any(" " in cell for cell in headers[-2])


def _heads(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first of `rows`, though mostly numbers, names the columns of the others."""
    if len(rows) < 2:
        return False
    first, second = ([number(cell, decimal_comma=True) for cell in row] for row in rows[:2])
    texts = [
        c for c, a, b in zip(rows[0], first, second, strict=False) if a is None and b is not None
    ]
    if not all(re.search(r"\d\.\d", cell) for cell in texts):  # or else they are damaged numbers
        return True
    names = [cell for cell in rows[0] if cell]
    fractional = any(v is not None and math.isfinite(v) and v != round(v) for v in second)
    return fractional and names == [str(column) for column in range(len(names))]


def _padded(names: Sequence[str], width: int) -> list[str]:
    return [*names, *[""] * width][:width]


def headerless(lines: Iterable[str]) -> TableLayout | None:
    """Find the layout of a table that has no header, whatever its comments say."""
    with suppress(InputError):
        layout = layout_of(line if is_content(line) else "" for line in lines)
        if layout and not any(layout.names):
            return layout
    return None
