"""What the names of a run's files say about them."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted by name, with chain 2 before chain 10."""
    return sorted(paths, key=lambda p: re.sub(r"[0-9]+", lambda n: n[0].zfill(20), p.name))


def family(path: Path) -> str:
    """The name with ``#`` for its last number, which is taken to count chains."""
    name = re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)
    # CmdStanPy once wrote model-date-chain-random.csv.
    name = re.sub(r"(-[0-9]{12,14}-[0-9]+)-\w{8}(?=\.csv$)", r"\1", name)
    stem, suffix = re.sub(r"\.[A-Za-z]\w*$", "", name), Path(name).suffix
    # CmdStanR writes model-date-chain-run.csv.
    stem, marked = re.subn(r"(-[0-9]{12})-[0-9]+(-[0-9a-f]{6})$", r"\1-#\2", stem)
    numbered = stem if marked else re.sub(r"[0-9]+(?=[^0-9]*$)", "#", stem)
    return numbered + (suffix if stem != name else "")


def grouped(paths: Iterable[Path], key: Callable[[Path], Hashable] = family) -> list[list[Path]]:
    """`paths` in groups that share a `key`."""
    groups: dict[Hashable, list[Path]] = {}
    for path in paths:
        groups.setdefault(key(path), []).append(path)
    return list(groups.values())
