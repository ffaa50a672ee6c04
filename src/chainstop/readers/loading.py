"""Deciding which files make up a run, and reading them, or draws in memory, into `Draws`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import ChainstopError, InputError
from chainstop.readers import formats
from chainstop.readers.formats import COBAYA, GETDIST, PTMCMC, TABLE, claimant, head_of
from chainstop.readers.joining import family, grouped, in_order
from chainstop.readers.lengths import noted
from chainstop.readers.memory import files_of, from_memory
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader, about, naming
from chainstop.readers.text.lines import first_lines
from chainstop.readers.text.ptmcmc import temperature_in
from chainstop.wording import listing

#: Formats that say nothing of who wrote them, so that a sampler's own outranks them.
_BARE = (TABLE, formats.NUMPY, formats.PARQUET, formats.FEATHER)


def draws_in(data: Any, readers: Sequence[Reader]) -> Draws:
    """Read the run that `data` holds, or whose files it names."""
    if isinstance(data, Iterator):  # such as Path.glob
        data = list(data)
    return load(paths, readers) if (paths := files_of(data)) else from_memory(data)


def load(paths: Sequence[Path], readers: Sequence[Reader]) -> Draws:
    """Read the files or folders of one run with the first of `readers` that recognises them.

    Raises:
        NoDrawsYet: If trying again later may work.
        InputError: For any other fault, on one line that names the file.
    """
    if not paths:
        raise InputError("There are no files to judge.")
    notes: list[str] = []
    files = [file for path in paths for file in _files_in(path, readers, notes)]
    same = grouped(files, lambda f: (s.st_dev, s.st_ino) if (s := f.stat()).st_ino else f.resolve())
    for first, again, *_ in (names for names in same if len(names) > 1):
        also = "" if first == again else f" (also as {first})"
        raise about(again, f"The same file is given twice{also}, and a chain agrees with itself.")
    problems: list[str] = []
    while True:
        reader = _reader_of(files, readers, problems)
        with naming(files[0]):
            if (draws := _read(reader, files, problems)) is not None:
                return noted(draws, *dict.fromkeys([*notes, *problems]))
        readers = [other for other in readers if other is not reader]


def _read(reader: Reader, files: Sequence[Path], problems: list[str]) -> Draws | None:
    """Read `files`. If a plugin's reader breaks, add that to `problems` and return None."""
    returned = False
    try:
        data, returned = reader.read(list(files)), True
        return from_memory(data)
    except (Exception, SystemExit) as error:
        early = isinstance(error, NoDrawsYet)
        if reader.strict or (returned and early):
            raise
        if isinstance(error, ChainstopError) and not returned:
            kind = NoDrawsYet if early else InputError
            raise kind(f"{error} (reader {reader.name!r})") from error
        problems.append(formats.failure(reader, error))
    return None


def _reader_of(files: Sequence[Path], readers: Sequence[Reader], problems: list[str]) -> Reader:
    found: list[Reader] = []
    for file in files:
        with naming(file):
            if (reader := claimant(file, readers, problems)) is None:
                error = formats.refusal(file, readers)
                raise type(error)(" ".join([str(error), *dict.fromkeys(problems)]))
            if found and reader is not found[0]:
                raise InputError(
                    f"Its format is {reader.name}, but that of {files[0]} is {found[0].name}. The "
                    "files of one run must share a format."
                )
        found.append(reader)
    return found[0]


def runs(paths: Sequence[Path], readers: Sequence[Reader]) -> list[list[Path]]:
    """Group `paths` into runs, each of which `load` takes, in order of first appearance.

    Readers group the files of one folder. Any other path stands alone, even if it cannot be read.
    """
    paths = list(dict.fromkeys(paths))
    found: dict[Path, Reader] = {}
    empty: list[Path] = []
    for path in paths:
        try:
            if (reader := claimant(path, readers, [])) and reader.runs:
                found[path] = reader
        except (ChainstopError, OSError) as error:
            empty += [path] if isinstance(error, NoDrawsYet) else []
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
    """Ask `reader` for the runs in `paths`. If it fails or loses a file, each stands alone."""
    with suppress(Exception, SystemExit):
        found = [list(run) for run in reader.runs(list(paths))] if reader.runs else []
        if sorted(path for run in found for path in run) == sorted(paths):
            return found
    return [[path] for path in paths]


def _files_in(path: Path, readers: Sequence[Reader], notes: list[str]) -> list[Path]:
    """Find a folder's chain files. A file, or a folder that a reader takes whole, is itself."""
    with suppress(RuntimeError, OSError):  # a name that merely starts with a tilde
        path = path if path.exists() else path.expanduser()
    with naming(path):
        if path.is_file() or claimant(path, readers, notes):
            return [path]
        entries = [entry for entry in in_order(path.iterdir()) if not entry.name.startswith(".")]
        filled = [e for e in entries if e.is_dir() or (e.is_file() and e.stat().st_size)]
        found: dict[Path, Reader] = {}
        for entry in filled:
            with suppress(NotAChain):
                found |= {entry: reader} if (reader := claimant(entry, readers, notes)) else {}
        # Samplers leave tables of their own beside their chains: progress, covariances, data.
        chains = [entry for entry, reader in found.items() if reader not in _BARE]
        if not chains:
            tables = [entry for entry, reader in found.items() if reader is TABLE]
            chains = [entry for entry in found if entry not in tables] + _tables(tables)
        if not chains:
            for entry in filled:
                if "pointer" in (foreign := formats.foreign_kind(entry, head_of(entry)) or ""):
                    raise about(entry, f"This is {foreign}.")
            kind = InputError if any(entry.is_dir() for entry in entries) else NoDrawsYet
            raise kind("This folder holds no chain files. Folders inside it are not searched.")
        families = dict.fromkeys(family(p) for p in chains if found[p] in (COBAYA, GETDIST))
        if len(families) > 1:
            several = listing(list(families))
            raise InputError(f"This folder holds several runs ({several}). Give the files of one.")
    # A file named like the chains is one of them, and if it cannot be read that must be said.
    names = {family(chain) for chain in chains}
    chains = [entry for entry in entries if entry in chains or family(entry) in names]
    chains = [c for c in chains if found.get(c) is not PTMCMC or temperature_in(c) == 1] or chains
    if others := [entry.name for entry in found if entry not in chains]:
        notes.append(f"Not read as chains, though in the same folder: {listing(others)}.")
    return chains


def _tables(paths: Sequence[Path]) -> list[Path]:
    """The tables that are numbered like chains, or all of them if none is."""
    names = [family(path) for path in paths]
    numbered = [path for path, name in zip(paths, names, strict=True) if names.count(name) > 1]
    headers = {first_lines(path)[0] for path in numbered}
    return [p for p in paths if not numbered or p in numbered or first_lines(p)[0] in headers]
