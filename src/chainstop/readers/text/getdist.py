"""GetDist's, CosmoMC's and MontePython's chains: Cobaya's columns, named in a file beside them."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers.file_names import grouped
from chainstop.readers.joining import each_file
from chainstop.readers.reader import NoDrawsYet, Reader, naming
from chainstop.readers.text.cells import is_content, number
from chainstop.readers.text.grid import read_grid
from chainstop.readers.text.layout import TableLayout, headerless
from chainstop.readers.text.lines import first_lines, lines_of
from chainstop.readers.text.weights import is_cut, weighted_chain

_TEMPERATURE = re.compile(r"\s*temperature\s*[:=]\s*([0-9.eE+-]+)\s*")
#: MontePython's ``data.parameters['h'] = [mean, min, max, sigma, scale, 'role']``.
_DECLARED = re.compile(r"""\s*data\.parameters\[['"](.+?)['"]\]\s*=\s*\[(.+?)\]""")


def stated_temperature(root: Path) -> float:
    """The temperature in Cobaya's or CosmoMC's settings for the run called `root`, or else 1."""
    for suffix in (".updated.yaml", ".input.yaml", ".properties.ini", ".inputparams"):
        if (path := root.with_name(root.name + suffix)).is_file():
            with naming(path):
                for match in filter(None, map(_TEMPERATURE.fullmatch, lines_of(path))):
                    return number(match[1]) or 1
    return 1


def _names_file(path: Path) -> Path | None:
    """run.paramnames for run.txt, run_1.txt or run.1.txt, or else MontePython's log.param."""
    stem, is_chain = re.subn(r"\.txt(\.(gz|bz2|xz|zip))?$", "", path.name, flags=re.IGNORECASE)
    names = [f"{root}.paramnames" for root in (stem, re.sub(r"[._]\d+$", "", stem))]
    if re.search(r"__\d+$", stem):
        names += [f"{stem.rpartition('__')[0]}.paramnames", "log.param"]
    return next((p for p in map(path.with_name, names) if is_chain and p.is_file()), None)


def _names(path: Path) -> list[str]:
    with naming(path):
        if path.name != "log.param":
            # A star marks a derived parameter, and the rest of a line is its label.
            return [line.split()[0].rstrip("*") for line in lines_of(path) if is_content(line)]
        declared = {m[1]: m[2].split(",") for m in map(_DECLARED.match, lines_of(path)) if m}
        derived = [name for name, fields in declared.items() if "derived" in fields[5]]
        varied = [
            n for n, fields in declared.items() if n not in derived and number(fields[3]) != 0
        ]
        return varied + derived


def _recognises(path: Path, head: bytes) -> bool:
    return bool(head and _names_file(path) and headerless(first_lines(path, head)))


def _read_chain(path: Path) -> Draws:
    source = _names_file(path) or path
    found = headerless(lines_of(path)) or TableLayout(None, [], 0)
    width = len(found.names)
    layout = replace(found, names=["weight", "minuslogpost", *_names(source)])
    if width != len(layout.names) and next(filter(is_content, lines_of(path))).endswith("\n"):
        raise InputError(
            f"It has {width} columns, but a weight, the log posterior and the names in "
            f"{source.name} make {len(layout.names)}. Are they from one run?"
        )
    grid = read_grid(path, layout, is_cut=is_cut)
    if updates := [c.rows_before for c in grid.comments if "update proposal" in c.text]:
        if updates[-1] == len(grid.values):
            raise NoDrawsYet("There are no draws yet since the proposal was last updated.")
        note = (
            "The rows before MontePython last updated its proposal are not a Markov chain, and "
            "were left out."
        )
        grid = replace(grid.after(updates[-1]), notes=(*grid.notes, note))
    return weighted_chain(grid, layout, stated_temperature(source.with_suffix("")))


GETDIST = Reader("GetDist", _recognises, each_file(_read_chain), runs=grouped, strict=True)
