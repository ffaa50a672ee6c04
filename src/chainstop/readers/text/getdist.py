"""Chains in which a row's weight is how many times the sampler stayed there.

Cobaya names the columns in a header. GetDist, CosmoMC and MontePython name them in another file.
"""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

from chainstop.draws import Draws
from chainstop.draws.names import split_statistics
from chainstop.errors import InputError
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.joining import each_file, grouped
from chainstop.readers.non_mcmc import temperature_of, tempered
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader, naming
from chainstop.readers.text.grid import Grid, is_short, numbered_rows, read_grid
from chainstop.readers.text.layout import TableLayout, headerless, is_content, number
from chainstop.readers.text.lines import first_lines, lines_of
from chainstop.readers.weights import are_counts, check_repeats

#: The header is among this many lines that are not blank.
_OPENING = 10

_TEMPERATURE = re.compile(r"\s*temperature\s*[:=]\s*([0-9.eE+-]+)\s*")
#: MontePython's ``data.parameters['h'] = [mean, min, max, sigma, scale, 'role']``.
_DECLARED = re.compile(r"""\s*data\.parameters\[['"](.+?)['"]\]\s*=\s*\[(.+?)\]""")


def _header(line: str) -> list[str]:
    """Return the names of the columns, if `line` is Cobaya's header."""
    names = line.strip().removeprefix("#").split()
    return names if names[:2] == ["weight", "minuslogpost"] else []


def _is_cobaya(path: Path, head: bytes) -> bool:
    found = any(map(_header, first_lines(path, head)[:_OPENING]))
    if found and path.name.endswith((".minimum.txt", ".bestfit.txt")):
        raise NotAChain("This is Cobaya's best fit, not a chain. Leave it out.")
    return found


def _read_cobaya(path: Path, _files: int) -> Draws:
    lines = enumerate(lines_of(path), start=1)
    layout = next(TableLayout(None, names, at) for at, line in lines if (names := _header(line)))
    grid = _counted_rows(path, layout)
    if again := [comment.line for comment in grid.comments if _header(comment.text)]:
        raise InputError(f"Line {again[0]:,} starts a second chain. Give each its own file.")
    root = path.with_name(re.sub(r"(\.\d+)?\.txt(\.\w+)?$", "", path.name) or path.name)
    return _weighted_chain(grid, layout, root)


def _names_file(path: Path) -> Path | None:
    """Find run.paramnames for run.txt, run_1.txt or run.1.txt, or else MontePython's log.param."""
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


def _is_getdist(path: Path, head: bytes) -> bool:
    return bool(head and _names_file(path) and headerless(first_lines(path, head)))


def _read_getdist(path: Path, _files: int) -> Draws:
    source = _names_file(path) or path
    found = headerless(lines_of(path)) or TableLayout(None, [], 0)
    width = len(found.names)
    layout = replace(found, names=["weight", "minuslogpost", *_names(source)])
    if width != len(layout.names) and next(filter(is_content, lines_of(path))).endswith("\n"):
        raise InputError(
            f"It has {width} columns, but a weight, the log posterior and the names in "
            f"{source.name} make {len(layout.names)}. Are they from one run?"
        )
    grid = _counted_rows(path, layout)
    if updates := [c.rows_before for c in grid.comments if "update proposal" in c.text]:
        if updates[-1] == len(grid):
            raise NoDrawsYet("There are no draws yet since the proposal was last updated.")
        note = (
            "The rows before MontePython last updated its proposal are not a Markov chain, and "
            "were left out."
        )
        grid = replace(grid.after(updates[-1]), notes=(*grid.notes, note))
    return _weighted_chain(grid, layout, source.with_suffix(""))


def _counted_rows(path: Path, layout: TableLayout) -> Grid:
    """Read rows that each begin with a count of repeats."""
    check_distinct(layout.names)
    grid = read_grid(path, layout, is_cut=is_short)
    if not (counts := are_counts(grid.columns[0])).all():
        line, cells = next(islice(numbered_rows(path, layout), int(counts.argmin()), None))
        raise InputError(
            f"Line {line:,} has the weight {cells[0]}, which is not a count of repeats. Reweighted "
            "or nested samples are not a Markov chain: check the original run."
        )
    return grid


def _weighted_chain(grid: Grid, layout: TableLayout, root: Path) -> Draws:
    """Build a chain from a weight, minus the log posterior, and then the parameters."""
    columns = dict(zip(layout.names, grid.columns, strict=True))
    if not (weights := columns.pop("weight")).any():
        raise NoDrawsYet("There are no draws yet.")
    check_repeats(sum(weights.tolist()), len(layout.names))
    repeated = {name: column.repeat(weights.astype(int))[None] for name, column in columns.items()}
    draws = from_columns(split_statistics(repeated)[0], {"lp": -repeated["minuslogpost"]})
    draws = replace(draws, auto_burn=True, notes=grid.notes)
    return tempered(draws, temperature_of(columns) or _stated_temperature(root))


def _stated_temperature(root: Path) -> float:
    """Read the temperature from Cobaya's or CosmoMC's settings for the run called `root`."""
    for suffix in (".updated.yaml", ".input.yaml", ".properties.ini", ".inputparams"):
        if (path := root.with_name(root.name + suffix)).is_file():
            with naming(path):
                for match in filter(None, map(_TEMPERATURE.fullmatch, lines_of(path))):
                    return number(match[1]) or 1
    return 1


COBAYA = Reader("Cobaya", _is_cobaya, each_file(_read_cobaya), runs=grouped, strict=True)
GETDIST = Reader("GetDist", _is_getdist, each_file(_read_getdist), runs=grouped, strict=True)
