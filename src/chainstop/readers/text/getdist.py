"""Chains in which a row's weight is how many times the sampler stayed there.

Cobaya names the columns in a header. GetDist, CosmoMC and MontePython name them in another file.
"""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import split_statistics
from chainstop.errors import InputError
from chainstop.readers.columns import are_counts, from_columns, repeated_rows
from chainstop.readers.non_mcmc import temperature_of, tempered
from chainstop.readers.reader import NoDrawsYet, NotAChain, naming
from chainstop.readers.text.grid import Grid, is_short, numbered_rows
from chainstop.readers.text.layout import TableLayout, headerless, is_content, number
from chainstop.readers.text.lines import first_lines, lines_of

#: The header is among this many lines that are not blank.
_OPENING = 10

_TEMPERATURE = re.compile(r"\s*temperature\s*[:=]\s*([0-9.eE+-]+)\s*")
#: MontePython's ``data.parameters['h'] = [mean, min, max, sigma, scale, 'role']``.
_DECLARED = re.compile(r"""\s*data\.parameters\[['"](.+?)['"]\]\s*=\s*\[(.+?)\]""")


def _header(line: str) -> list[str]:
    """Return the names of the columns, if `line` is Cobaya's header."""
    names = line.strip().removeprefix("#").split()
    return names if names[:2] == ["weight", "minuslogpost"] else []


def is_cobaya(path: Path, _head: bytes) -> bool:
    found = any(map(_header, first_lines(path)[:_OPENING]))
    if found and path.name.endswith((".minimum.txt", ".bestfit.txt")):
        raise NotAChain("This is Cobaya's best fit, not a chain. Leave it out.")
    return found


def read_cobaya(path: Path, _files: int) -> Draws:
    lines = enumerate(lines_of(path), start=1)
    layout = next(TableLayout(None, names, at) for at, line in lines if (names := _header(line)))
    grid = _counted_rows(path, layout)
    if again := [comment.line for comment in grid.comments if _header(comment.text)]:
        raise InputError(f"Line {again[0]:,} starts a second chain. Give each its own file.")
    root = path.with_name(re.sub(r"(\.\d+)?\.txt(\.\w+)?$", "", path.name) or path.name)
    return _weighted_chain(grid, root)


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
        return [n for n in declared if n not in derived and number(declared[n][3]) != 0] + derived


def recognises(path: Path, head: bytes) -> bool:
    return bool(head and _names_file(path) and headerless(first_lines(path)))


def read(path: Path, _files: int) -> Draws:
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
        grid.drop_first(updates[-1])
        grid.notes.append(
            "The rows before MontePython last updated its proposal are not a Markov chain, and "
            "were left out."
        )
    return _weighted_chain(grid, source.with_suffix(""))


def _counted_rows(path: Path, layout: TableLayout) -> Grid:
    """Read rows that each begin with a count of repeats."""
    grid = Grid(path, layout, is_cut=is_short)
    if not (counts := are_counts(grid.columns[0])).all():
        line, cells = next(islice(numbered_rows(path, layout), int(counts.argmin()), None))
        raise InputError(
            f"Line {line:,} has the weight {cells[0]}, which is not a count of repeats. Reweighted "
            "or nested samples are not a Markov chain: check the original run."
        )
    return grid


def _weighted_chain(grid: Grid, root: Path) -> Draws:
    """Build a chain from a weight, minus the log posterior, and then the parameters."""
    columns = grid.by_name()
    if not (weights := columns.pop("weight")[0]).any():
        raise NoDrawsYet("There are no draws yet.")
    (rows,) = repeated_rows([np.arange(len(grid))], weights, len(grid.columns))
    repeated = {name: column.take(rows, axis=1) for name, column in columns.items()}
    parameters, stats = split_statistics(repeated)[0], {"lp": -repeated["minuslogpost"]}
    draws = from_columns(parameters, stats, auto_burn=True, notes=tuple(grid.notes))
    return tempered(draws, temperature_of(columns) or _stated_temperature(root))


def _stated_temperature(root: Path) -> float:
    """Read the temperature from Cobaya's or CosmoMC's settings for the run called `root`."""
    for suffix in (".updated.yaml", ".input.yaml", ".properties.ini", ".inputparams"):
        if (path := root.with_name(root.name + suffix)).is_file():
            with naming(path):
                for match in filter(None, map(_TEMPERATURE.fullmatch, lines_of(path))):
                    return number(match[1]) or 1
    return 1
