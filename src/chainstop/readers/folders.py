"""Which files make up a run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from pathlib import Path

from chainstop.draws.scalars import listing
from chainstop.errors import ChainstopError, InputError
from chainstop.readers import cmdstan, coda
from chainstop.readers.cobaya import COBAYA
from chainstop.readers.file_names import family, in_order
from chainstop.readers.formats import claimants
from chainstop.readers.npy import NUMPY
from chainstop.readers.reader import NoDrawsYet, NotAChain, Reader, naming
from chainstop.readers.table import TABLE
from chainstop.readers.text import lines_at

#: Stan's settings that all chains of a run share.
_SHARED = ("model", "method", "num_samples", "num_warmup", "save_warmup", "thin")


def runs(paths: Sequence[Path], readers: Sequence[Reader]) -> list[list[Path]]:
    """`paths` grouped into runs, each of which `load` takes, in order of first appearance.

    A folder is a run, and so are CODA's index and chains, Cobaya's numbered chains, and the
    chains of one CmdStan run. Any other path stands alone, even if it cannot be read.
    """
    keys: dict[Path, Hashable] = {}
    empty = []
    for path in paths:
        try:
            keys[path] = _run_of(path, next(claimants(path, readers, []), None))
        except NoDrawsYet:
            keys[path] = None
            empty.append(path)
        except (ChainstopError, OSError):
            keys[path] = None
    # A chain that has written nothing yet still belongs to its run, which must not pass without it.
    by_name = {(path.parent, family(path)): key for path, key in keys.items() if key}
    keys |= {path: by_name.get((path.parent, family(path))) for path in empty}
    groups: dict[Hashable, list[Path]] = {}
    for path, key in keys.items():
        groups.setdefault((path.absolute().parent, key) if key else path, []).append(path)
    return [run for group in groups.values() for run in _by_data(group)]


def _run_of(path: Path, reader: Reader | None) -> Hashable:
    if reader is cmdstan.CMDSTAN:
        settings = cmdstan.settings_of(lines_at(path))
        return (family(path), *map(settings.get, _SHARED))
    if reader is coda.CODA:
        index = coda.index_of(path)
        return index and index.name
    return family(path) if reader is COBAYA else None


def _by_data(group: list[Path]) -> list[list[Path]]:
    """Split Stan's files that are numbered like chains but were fitted to different data."""
    if len(group) == 1:
        return [group]
    settings = [cmdstan.settings_of(lines_at(path)) for path in group]
    if len({own.get("id") for own in settings}) == len(group):
        return [group]
    by_data: dict[str | None, list[Path]] = {}
    for path, own in zip(group, settings, strict=True):
        by_data.setdefault(own.get("file"), []).append(path)
    return [group] if None in by_data else list(by_data.values())


def files_in(path: Path, readers: Sequence[Reader], notes: list[str]) -> list[Path]:
    """The chain files in a folder. A file, or a folder that a reader takes whole, is itself."""
    with naming(path):
        if not path.exists():
            raise InputError("No such file or folder.")
        if not path.is_dir() or next(claimants(path, readers, notes), None):
            return [path]
        entries = [entry for entry in in_order(path.iterdir()) if not entry.name.startswith(".")]
        found = _formats(entries, readers, notes)
        # Samplers leave tables of their own beside their chains: progress, covariances, data.
        # A bare array says no more of itself than a table does, so it does not outrank them.
        chains = [entry for entry, reader in found.items() if reader is not TABLE]
        if all(found[entry] is NUMPY for entry in chains):
            chains += _tables([entry for entry in found if entry not in chains])
        if not chains:
            kind = InputError if any(entry.is_dir() for entry in entries) else NoDrawsYet
            raise kind("This folder holds no chain files. Folders inside it are not searched.")
        families = dict.fromkeys(family(p) for p in chains if found[p] is COBAYA)
        if len(families) > 1:
            raise InputError(f"This folder holds several runs ({listing(list(families))}).")
    # A file named like the chains is one of them, and if it cannot be read that must be said.
    names = {family(chain) for chain in chains}
    chains = [entry for entry in entries if entry in chains or family(entry) in names]
    if others := [entry.name for entry in found if entry not in chains]:
        notes.append(f"Not read as chains, though in the same folder: {listing(others)}.")
    return chains


def _formats(
    entries: Sequence[Path], readers: Sequence[Reader], notes: list[str]
) -> dict[Path, Reader]:
    found = {}
    for entry in entries:
        if entry.is_dir() or (entry.is_file() and entry.stat().st_size):
            try:
                reader = next(claimants(entry, readers, notes), None)
            except NotAChain:
                continue
            if reader:
                found[entry] = reader
    return found


def _tables(paths: Sequence[Path]) -> list[Path]:
    """The tables that are numbered like chains, or all of them if none is."""
    names = [family(path) for path in paths]
    numbered = [path for path, name in zip(paths, names, strict=True) if names.count(name) > 1]
    headers = {lines_at(path)[0] for path in numbered}
    return [p for p in paths if not numbered or p in numbered or lines_at(p)[0] in headers]
