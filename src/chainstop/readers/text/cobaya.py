"""Cobaya's chains, in which a row's weight is how many times the sampler stayed there."""

from __future__ import annotations

import re
from pathlib import Path

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers.file_names import grouped
from chainstop.readers.joining import each_file
from chainstop.readers.reader import NotAChain, Reader
from chainstop.readers.text.getdist import stated_temperature
from chainstop.readers.text.grid import read_grid
from chainstop.readers.text.layout import TableLayout
from chainstop.readers.text.lines import first_lines, lines_of
from chainstop.readers.text.weights import is_cut, weighted_chain

#: The header is among this many lines that are not blank.
_OPENING = 10


def _names(line: str) -> list[str]:
    """The columns, if `line` is Cobaya's header."""
    names = line.strip().removeprefix("#").split()
    return names if names[:2] == ["weight", "minuslogpost"] else []


def _recognises(path: Path, head: bytes) -> bool:
    found = any(map(_names, first_lines(path, head)[:_OPENING]))
    if found and path.name.endswith((".minimum.txt", ".bestfit.txt")):
        raise NotAChain("This is Cobaya's best fit, not a chain. Leave it out.")
    return found


def _read_chain(path: Path) -> Draws:
    lines = enumerate(lines_of(path), start=1)
    layout = next(TableLayout(None, names, at) for at, line in lines if (names := _names(line)))
    grid = read_grid(path, layout, is_cut=is_cut)
    if again := [comment.line for comment in grid.comments if _names(comment.text)]:
        raise InputError(f"Line {again[0]:,} starts a second chain. Give each its own file.")
    root = path.with_name(re.sub(r"(\.\d+)?\.txt(\.\w+)?$", "", path.name) or path.name)
    return weighted_chain(grid, layout, stated_temperature(root))


COBAYA = Reader("Cobaya", _recognises, each_file(_read_chain), runs=grouped, strict=True)
