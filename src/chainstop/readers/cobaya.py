"""Cobaya's chains, in which a row's weight is how many times the sampler stayed there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.cells import columns_of
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.joining import each_file
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader
from chainstop.readers.text import first_lines, read_text

_BOOKKEEPING = {"weight", "minuslogpost", "minuslogprior", "chi2"}


def _names(line: str) -> list[str]:
    """The columns, if `line` is Cobaya's header."""
    names = line.strip().removeprefix("#").split()
    return names if names[:2] == ["weight", "minuslogpost"] else []


def _recognises(path: Path, head: bytes) -> bool:
    found = any(map(_names, first_lines(path, head)[:10]))
    if found and path.name.endswith((".minimum.txt", ".bestfit.txt")):
        raise NotAChain("This is Cobaya's best fit, not a chain. Leave it out.")
    return found


def _rows(lines: Sequence[str]) -> tuple[list[str], list[tuple[int, str]]]:
    header = next(at for at, line in enumerate(lines) if _names(line))
    rows = list(enumerate(lines, start=1))[header + 1 :]
    for at, line in rows:
        if "weight" in line and _names(line):
            raise InputError(f"Line {at:,} starts a second chain. Give each its own file.")
    return _names(lines[header]), [row for row in rows if row[1].lstrip()[:1] not in {"", "#"}]


def _read_chain(path: Path) -> Draws:
    text = read_text(path)
    names, rows = _rows(text.lines)
    check_distinct(names)
    notes = list(text.notes)
    # Columns have a fixed width, so a whole row is as long as the one before it.
    if not text.ended and rows and (len(rows) < 2 or len(rows[-1][1]) < len(rows[-2][1])):
        rows.pop()
        notes.append(f"The unfinished last line of {path.name} was left out.")
    if not rows:
        raise NoDrawsYet("There are no draws yet.")
    columns = dict(zip(names, columns_of(rows, names, None), strict=True))
    weights = columns["weight"]
    counts = np.isfinite(weights) & (weights >= 0) & (weights == weights.round())
    if not counts.all():
        first = int(counts.argmin())
        raise InputError(
            f"Line {rows[first][0]:,} has the weight {weights[first]:g}, which is not a count of "
            "repeats. Reweighted or nested samples are not a Markov chain: check the original run."
        )
    total = sum(weights.tolist())
    limits.check_memory(8 * total * len(names), "Repeated by their weights, the rows take")
    repeats = weights.astype(int)
    parameters = {
        name: column.repeat(repeats)[None]
        for name, column in columns.items()
        if name.partition("__")[0] not in _BOOKKEEPING
    }
    draws = from_columns(parameters, {"lp": -columns["minuslogpost"].repeat(repeats)[None]})
    return replace(draws, auto_burn=True, notes=tuple(notes))


COBAYA = Reader("Cobaya", _recognises, each_file(_read_chain))
