"""PTMCMCSampler's chains: the parameters, and then four columns of its own."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.joining import each_file
from chainstop.readers.non_mcmc import tempered
from chainstop.readers.reader import Reader
from chainstop.readers.text.cells import is_content, number, split
from chainstop.readers.text.grid import is_short, read_grid
from chainstop.readers.text.layout import TableLayout, headerless
from chainstop.readers.text.lines import first_lines, lines_of

_NAME = re.compile(r"chain_(hot|\d+(\.\d+)?(e\+\d+)?)\.txt(\.\w+)?", re.IGNORECASE)
_STATISTICS = ("lp", "log_likelihood", "acceptance_rate", "swap_acceptance_rate")


def is_hot(path: Path) -> bool:
    return _temperature(path) != 1


def _temperature(path: Path) -> float:
    """It is in the name. A whole number there is more likely to count independent runs."""
    match = _NAME.fullmatch(path.name)
    if not match or match[1].isdecimal():
        return 1
    return number(match[1]) or np.inf


def _names(path: Path) -> list[str]:
    source = path.with_name("pars.txt")
    return (
        [line.strip() for line in lines_of(source) if is_content(line)] if source.is_file() else []
    )


def _recognises(path: Path, head: bytes) -> bool:
    lines = first_lines(path, head) if _NAME.fullmatch(path.name) else []
    layout = headerless(lines)
    if not layout or (width := len(layout.names)) <= len(_STATISTICS):
        return False
    if (names := _names(path)) and (len(names) + len(_STATISTICS) == width or len(lines) == 1):
        return True
    rows = (split(line, layout.delimiter) for line in lines[layout.start : -1])
    rates = np.array([list(map(number, row[-2:])) for row in rows if len(row) == width], float)
    if len(rates) < 10 or not ((rates >= 0) & (rates <= 1)).all():
        return False
    # A running average from zero, which row i can move by no more than 1/i.
    steps = np.abs(np.diff(rates[:, 0])) * np.arange(1, len(rates))
    return bool(rates[0, 0] == 0 and 0 < steps.max() <= 1.01)


def _read_chain(path: Path) -> Draws:
    layout = headerless(lines_of(path)) or TableLayout(None, [], 0)
    names = _names(path) or [f"var_{at}" for at in range(len(layout.names) - len(_STATISTICS))]
    check_distinct(names)
    grid = read_grid(path, replace(layout, names=[*names, *_STATISTICS]), is_cut=is_short)
    columns = grid.values.T[:, None]
    draws = from_columns(
        dict(zip(names, columns, strict=False)),
        dict(zip(_STATISTICS, columns[len(names) :], strict=True)),
    )
    return tempered(replace(draws, auto_burn=True, notes=grid.notes), _temperature(path))


PTMCMC = Reader("PTMCMCSampler", _recognises, each_file(_read_chain), strict=True)
