"""CODA, from JAGS and BUGS: an index of row ranges, and a file of two columns for each chain."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.file_names import grouped, in_order
from chainstop.readers.joining import each_file
from chainstop.readers.lengths import noted
from chainstop.readers.reader import NoDrawsYet, Reader, naming
from chainstop.readers.text.grid import read_grid
from chainstop.readers.text.layout import TableLayout
from chainstop.readers.text.lines import first_lines, lines_at, lines_of

_ENTRY = re.compile(r'"?([^\W\d][^"]*?)"?\s+([0-9]+)\s+([0-9]+)')
_DRAW = re.compile(r"[0-9]+\s+\S+")

#: A variable's first and last row in a chain file, counted from 1.
_Ranges = dict[str, tuple[int, int]]


def _is_index(lines: Sequence[str]) -> bool:
    entries = [_ENTRY.fullmatch(line.strip()) for line in lines[:20]]
    return bool(entries and entries[0] and entries[0][2] == "1" and all(entries))


def _is_chain(lines: Sequence[str]) -> bool:
    return bool(lines) and all(_DRAW.fullmatch(line.strip()) for line in lines[:5])


def _stem(path: Path) -> str:
    """What the names of one run's files share: CODAindex.txt, CODAchain1.txt; a.ind, a1.out."""
    name = re.sub(r"\.\w+(\.(gz|bz2|xz|zip))?$", "", path.name.lower())
    return re.sub(r"[\W_]*(index|chain[\W_]*\d*|\d+)$", "", name)


def _beside(path: Path) -> dict[Path, list[str]]:
    """The first lines of each file in the same folder."""
    found = {}
    for other in in_order(list(path.parent.iterdir())):
        if other.is_file() and not other.name.startswith(".") and not other.name.endswith("~"):
            with suppress(InputError):
                found[other] = lines_at(other)[:20]
    return found


def _index_among(chain: Path, indexes: Sequence[Path]) -> Path | None:
    named = [i for i in indexes if _stem(i) == _stem(chain) or i.stem == chain.stem] or indexes
    return named[0] if len(named) == 1 else None


def _index_of(path: Path) -> Path | None:
    """The index that a file belongs to, which may be the file itself."""
    if _is_index(lines_at(path)):
        return path
    return _index_among(path, [p for p, lines in _beside(path).items() if _is_index(lines)])


def _chains_of(index: Path) -> list[Path]:
    files = _beside(index)
    indexes = [path for path, lines in files.items() if _is_index(lines)]
    # An empty or damaged chain is kept, so that it is reported rather than lost.
    chains = [
        path
        for path, lines in files.items()
        if (_is_chain(lines) or re.fullmatch(r".*chain\d+\.txt", path.name))
        and _index_among(path, indexes) == index
    ]
    named = [path for path in chains if _stem(path) == _stem(index)]
    return named or [path for path in chains if _is_chain(files[path])]


def _recognises(path: Path, head: bytes) -> bool:
    lines = first_lines(path, head)
    if _is_index(lines):
        return True
    return _is_chain(lines) and ("coda" in path.name.lower() or _index_of(path) is not None)


def _runs(paths: Sequence[Path]) -> list[list[Path]]:
    return grouped(paths, lambda path: (_index_of(path) or path).name)


def _read(paths: Sequence[Path]) -> Draws:
    indexes = [path for path in paths if _is_index(lines_at(path))]
    chains = [path for path in paths if path not in indexes]
    if not indexes:
        indexes = list(dict.fromkeys(filter(None, map(_index_of, chains))))
    if not indexes:
        raise InputError("This CODA chain has no index file beside it. Give the index too.")
    with naming(indexes[-1]):
        if len(indexes) > 1:
            raise InputError(f"This is a second CODA index, after {indexes[0]}: give one run.")
        ranges = _ranges(indexes[0])
        if len(paths) == 1:
            siblings = _chains_of(indexes[0])
            chains = siblings if set(chains) <= set(siblings) else chains
        if not chains:
            raise InputError("This CODA index has no chain files beside it. Give them too.")
    return each_file(partial(_read_chain, ranges))(chains)


def _ranges(index: Path) -> _Ranges:
    entries = []
    for at, line in enumerate(lines_of(index), start=1):
        if line.strip():
            match = _ENTRY.fullmatch(line.strip())
            if not match or not 1 <= int(match[2]) <= int(match[3]):
                raise InputError(f"Line {at:,} is not a name, a first row and a last row.")
            entries.append((match[1], (int(match[2]), int(match[3]))))
    check_distinct([name for name, _ in entries])
    return dict(entries)


def _read_chain(ranges: _Ranges, path: Path) -> Draws:
    rows = read_grid(path, TableLayout(None, ["iteration", "value"], 0)).values
    if not len(rows):
        raise NoDrawsYet("The file is empty.")
    expected = max(last for _, last in ranges.values())
    if len(rows) != expected:
        raise InputError(
            f"It has {len(rows):,} rows but its index lists {expected:,}, so one of them is "
            "truncated or from another run."
        )
    iterations, values = rows.T
    spans = {name: slice(first - 1, last) for name, (first, last) in ranges.items()}
    for name, span in spans.items():
        if not (np.diff(iterations[span]) > 0).all():
            raise InputError(f"The iterations of {name!r} go back, so the index does not fit.")
    shared = reduce(np.intersect1d, (iterations[span] for span in spans.values()))
    if not len(shared):
        raise InputError("Its variables were monitored over different iterations, sharing none.")
    columns = {n: values[s][np.isin(iterations[s], shared)][None] for n, s in spans.items()}
    stats = {}
    if "deviance" in columns and len(columns) > 1:
        stats["deviance"] = columns.pop("deviance")
    draws = from_columns(columns, stats)
    if any(span.stop - span.start > len(shared) for span in spans.values()):
        return noted(draws, f"Only the {len(shared):,} iterations that all monitors share count.")
    return draws


CODA = Reader("CODA", _recognises, _read, runs=_runs, strict=True)
