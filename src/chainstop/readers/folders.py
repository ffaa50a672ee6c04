"""Which files make up a run."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

from chainstop.draws.scalars import listing
from chainstop.errors import ChainstopError, InputError
from chainstop.readers.cmdstan import CMDSTAN, settings_at
from chainstop.readers.formats import claimants
from chainstop.readers.reader import NoDrawsYet, Reader, naming

#: Stan's settings that all chains of a run share.
_SHARED = ("model", "method", "num_samples", "num_warmup", "save_warmup", "thin", "file")


def runs(paths: Sequence[Path], readers: Sequence[Reader]) -> list[list[Path]]:
    """`paths` grouped into runs, each of which `load` takes, in order of first appearance.

    A folder is a run, and so are CODA's index and chains, Cobaya's numbered chains, and the
    chains of one CmdStan run. Any other path stands alone, even if it cannot be read.
    """
    groups: dict[Hashable, list[Path]] = {}
    for path in dict.fromkeys(paths):
        try:
            key = _run_of(path, next(claimants(path, readers, []), None))
        except ChainstopError:
            key = None
        groups.setdefault(path if key is None else (path.absolute().parent, key), []).append(path)
    return list(groups.values())


def _run_of(path: Path, reader: Reader | None) -> Hashable:
    if reader is CMDSTAN:
        settings = settings_at(path)
        return (_without_number(path.name), *map(settings.get, _SHARED[:-1]))
    return None


def _without_number(name: str) -> str:
    return re.sub(r"\d+(?=\D*$)", "", name)


def in_order(paths: Sequence[Path]) -> list[Path]:
    """Sorted with chain 2 before chain 10."""
    return sorted(paths, key=lambda p: re.sub(r"[0-9]+", lambda n: n[0].zfill(20), p.name))


def files_in(path: Path, readers: Sequence[Reader], notes: list[str]) -> list[Path]:
    """The chain files in a folder. A file, or a folder that a reader takes whole, is itself."""
    with naming(path):
        if not path.exists():
            raise InputError("No such file or folder.")
        if not path.is_dir() or next(claimants(path, readers, []), None):
            return [path]
        found = [p for p in in_order(list(path.iterdir())) if next(claimants(p, readers, []), None)]
        if not found:
            raise NoDrawsYet("This folder holds no chain files.")
        return found
