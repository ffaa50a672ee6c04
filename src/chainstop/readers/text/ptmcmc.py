"""PTMCMCSampler's chains: the parameters, and then four columns of its own."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.readers.columns import Cells, check_distinct, from_columns
from chainstop.readers.non_mcmc import tempered
from chainstop.readers.text.grid import Grid, is_short, numbered_rows
from chainstop.readers.text.layout import TableLayout, headerless, is_content, number
from chainstop.readers.text.lines import first_lines, lines_of

_NAME = re.compile(r"chain_(hot|\d+(\.\d+)?(e\+\d+)?)\.txt(\.\w+)?", re.IGNORECASE)
_STATISTICS = ("lp", "log_likelihood", "acceptance_rate", "swap_acceptance_rate")
#: Rows looked at to recognise a chain. By default the sampler writes 100 at a time.
_ROWS = 500


def temperature_in(path: Path) -> float:
    """Read the temperature from the name. A whole number there is more likely to count runs."""
    match = _NAME.fullmatch(path.name)
    if not match or match[1].isdecimal():
        return 1
    return number(match[1]) or np.inf


def _names(path: Path) -> list[str]:
    lines = lines_of(source) if (source := path.with_name("pars.txt")).is_file() else ()
    return [line.strip() for line in lines if is_content(line)]


def recognises(path: Path, _head: bytes) -> bool:
    lines = first_lines(path) if _NAME.fullmatch(path.name) else []
    layout = headerless(lines)
    if not layout or (width := len(layout.names)) <= len(_STATISTICS):
        return False
    if (names := _names(path)) and (len(names) + len(_STATISTICS) == width or len(lines) == 1):
        return True
    rows = [row[-4:] for _, row in islice(numbered_rows(path, layout), _ROWS) if len(row) == width]
    ends = [[number(cell, decimal_comma=True) for cell in row] for row in rows[:-1]]
    return len(ends) >= 10 and _are_statistics(*np.array(ends, float).T)


def _are_statistics(lp: Cells, _likelihood: Cells, rate: Cells, swaps: Cells) -> bool:
    """Whether a table's last columns behave as the sampler's own do, and not as parameters."""
    if not ((np.minimum(rate, swaps) >= 0) & (np.maximum(rate, swaps) <= 1)).all():
        return False
    steps = np.abs(np.diff(rate))
    # It may be a running average from zero, which row i can move by no more than 1/i.
    if rate[0] == 0 and 0 < (steps * np.arange(1, len(rate))).max() <= 1.01:
        return True
    # Usually all the rows of one write share the rate at that time, while the chain moves.
    changes = np.flatnonzero(steps)
    gaps = np.diff(changes)
    regular = 2 * np.bincount(gaps, minlength=1).max() >= len(gaps)
    batched = regular and 2 * len(changes) < np.count_nonzero(np.diff(lp))
    return bool(batched and 0 < np.median(rate) < 1 and (len(changes) or (swaps == 1).all()))


def read(path: Path, _files: int) -> Draws:
    layout = headerless(lines_of(path)) or TableLayout(None, [], 0)
    names = _names(path) or [f"var_{at}" for at in range(len(layout.names) - len(_STATISTICS))]
    check_distinct(names)
    grid = Grid(path, replace(layout, names=[*names, *_STATISTICS]), is_cut=is_short)
    columns = dict(zip(names, grid.values.T[:, None], strict=False))
    stats = dict(zip(_STATISTICS, grid.values.T[len(names) :, None], strict=True))
    draws = from_columns(columns, stats, auto_burn=True, notes=tuple(grid.notes))
    return tempered(draws, temperature_in(path))
