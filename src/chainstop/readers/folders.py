"""Which files make up a run."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from chainstop.errors import ChainstopError, InputError
from chainstop.readers.binary.arrow import FEATHER, PARQUET
from chainstop.readers.binary.npy import NUMPY
from chainstop.readers.file_names import family, grouped, in_order
from chainstop.readers.formats import claimant
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader, naming
from chainstop.readers.text.getdist import COBAYA, GETDIST
from chainstop.readers.text.lines import lines_at
from chainstop.readers.text.ptmcmc import PTMCMC, is_hot
from chainstop.readers.text.table import TABLE
from chainstop.wording import listing

#: Formats that say nothing of who wrote them, so that a sampler's own outranks them.
_BARE = (TABLE, NUMPY, PARQUET, FEATHER)


def runs(paths: Sequence[Path], readers: Sequence[Reader]) -> list[list[Path]]:
    """`paths` grouped into runs, each of which `load` takes, in order of first appearance.

    Readers group the files of one folder. Any other path stands alone, even if it cannot be read.
    """
    paths = list(dict.fromkeys(paths))
    found: dict[Path, Reader] = {}
    empty = []
    for path in paths:
        try:
            if (reader := claimant(path, readers, [])) and reader.runs:
                found[path] = reader
        except NoDrawsYet:
            empty.append(path)
        except (ChainstopError, OSError):
            continue
    leader = {
        path: run[0]
        for alike in grouped(found, lambda path: (path.absolute().parent, id(found[path])))
        for run in _split(alike, found[alike[0]])
        for path in run
    }
    # A chain that has written nothing yet still belongs to its run, which must not pass without it.
    by_name = {(path.parent, family(path)): first for path, first in leader.items()}
    leader |= {path: by_name.get((path.parent, family(path)), path) for path in empty}
    return grouped(paths, lambda path: leader.get(path, path))


def _split(paths: list[Path], reader: Reader) -> list[list[Path]]:
    """The runs that `reader` finds in `paths`, or each file alone if it fails or loses one."""
    with suppress(Exception, SystemExit):
        found = [list(run) for run in reader.runs(list(paths))] if reader.runs else []
        if sorted(path for run in found for path in run) == sorted(paths):
            return found
    return [[path] for path in paths]


def files_in(path: Path, readers: Sequence[Reader], notes: list[str]) -> list[Path]:
    """The chain files in a folder. A file, or a folder that a reader takes whole, is itself."""
    with naming(path):
        if not path.exists():
            raise InputError("No such file or folder.")
        if not path.is_dir() or claimant(path, readers, notes):
            return [path]
        entries = [entry for entry in in_order(path.iterdir()) if not entry.name.startswith(".")]
        found = _formats(entries, readers, notes)
        # Samplers leave tables of their own beside their chains: progress, covariances, data.
        chains = [entry for entry, reader in found.items() if reader not in _BARE]
        if not chains:
            tables = [entry for entry, reader in found.items() if reader is TABLE]
            chains = [entry for entry in found if entry not in tables] + _tables(tables)
        if not chains:
            kind = InputError if any(entry.is_dir() for entry in entries) else NoDrawsYet
            raise kind("This folder holds no chain files. Folders inside it are not searched.")
        families = dict.fromkeys(family(p) for p in chains if found[p] in (COBAYA, GETDIST))
        if len(families) > 1:
            several = listing(list(families))
            raise InputError(f"This folder holds several runs ({several}). Give the files of one.")
    # A file named like the chains is one of them, and if it cannot be read that must be said.
    names = {family(chain) for chain in chains}
    chains = [entry for entry in entries if entry in chains or family(entry) in names]
    chains = [c for c in chains if found.get(c) is not PTMCMC or not is_hot(c)] or chains
    if others := [entry.name for entry in found if entry not in chains]:
        notes.append(f"Not read as chains, though in the same folder: {listing(others)}.")
    return chains


def _formats(
    entries: Sequence[Path], readers: Sequence[Reader], notes: list[str]
) -> dict[Path, Reader]:
    found = {}
    for entry in entries:
        if entry.is_dir() or (entry.is_file() and entry.stat().st_size):
            with suppress(NotAChain):
                if reader := claimant(entry, readers, notes):
                    found[entry] = reader
    return found


def _tables(paths: Sequence[Path]) -> list[Path]:
    """The tables that are numbered like chains, or all of them if none is."""
    names = [family(path) for path in paths]
    numbered = [path for path, name in zip(paths, names, strict=True) if names.count(name) > 1]
    headers = {lines_at(path)[0] for path in numbered}
    return [p for p in paths if not numbered or p in numbered or lines_at(p)[0] in headers]
